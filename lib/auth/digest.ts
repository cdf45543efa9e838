import { createHash } from "node:crypto";
import { byteString, encodeUtf8, fromByteString } from "../util/bytes.ts";
import { DIGEST_BYTES, hash, hmac, type Input } from "./sha256.ts";

/** Text is taken as UTF-8. */
export type Data = Uint8Array | string;

function asInput(data: Data): Input {
  return typeof data === "string" ? encodeUtf8(data) : data;
}

export function sha256(data: Data): Uint8Array {
  return hash(asInput(data));
}

export function hmacSha256(key: Uint8Array, data: Data): Uint8Array {
  return hmac(key, asInput(data));
}

export function md5Hex(first: Data, second: Data): string {
  return createHash("md5").update(first).update(second).digest("hex");
}

/** Compares digests, so that the time taken shows neither the first difference nor the length. */
export function equalInConstantTime(a: Data, b: Data): boolean {
  const [first, second] = [sha256(a), sha256(b)];
  let difference = 0;
  for (let at = 0; at < DIGEST_BYTES; at++) difference |= first[at] ^ second[at];
  return difference === 0;
}

export function toBase64(bytes: Uint8Array): string {
  return btoa(byteString(bytes));
}

/** Null unless `text` is exactly padded base64: `atob` alone also takes spaces and no padding. */
export function fromBase64(text: string): Uint8Array | null {
  const valid = text.length % 4 === 0 && /^[A-Za-z0-9+/]*={0,2}$/.test(text);
  return valid ? fromByteString(atob(text)) : null;
}
