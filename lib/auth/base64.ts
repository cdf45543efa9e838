/** For SCRAM's short values, on which `btoa` and `atob` spend more time in the call than at work. */

const ALPHABET = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
const PAD = "=".charCodeAt(0);
const VALUES = Int8Array.from(
  { length: 128 },
  (_, code) => ALPHABET.indexOf(String.fromCharCode(code)),
);

export function toBase64(bytes: Uint8Array): string {
  let text = "";
  for (let at = 0; at < bytes.length; at += 3) {
    const left = bytes.length - at;
    const group = bytes[at] << 16 | (left > 1 ? bytes[at + 1] << 8 : 0) |
      (left > 2 ? bytes[at + 2] : 0);
    text += String.fromCharCode(
      ALPHABET.charCodeAt(group >> 18),
      ALPHABET.charCodeAt(group >> 12 & 63),
      left > 1 ? ALPHABET.charCodeAt(group >> 6 & 63) : PAD,
      left > 2 ? ALPHABET.charCodeAt(group & 63) : PAD,
    );
  }
  return text;
}

/** Null unless `text` is exactly padded base64. */
export function fromBase64(text: string): Uint8Array | null {
  if (text.length % 4 !== 0) return null;
  let digits = text.length;
  while (digits > 0 && digits > text.length - 2 && text.charCodeAt(digits - 1) === PAD) digits--;
  const bytes = new Uint8Array(Math.floor(digits * 3 / 4));
  for (let at = 0, to = 0, bits = 0; at < digits; at++) {
    const code = text.charCodeAt(at);
    const value = code < VALUES.length ? VALUES[code] : -1;
    if (value < 0) return null;
    bits = bits << 6 | value;
    // Each digit of a group but the first completes a byte.
    if (at % 4 !== 0) bytes[to++] = bits >> (6 - 2 * (at % 4));
  }
  return bytes;
}
