/**
 * SHA-256 (FIPS 180-4) and its HMAC (RFC 2104). A login hashes a few hundred bytes, and for so few the
 * runtime's crypto objects cost ten times the hashing. No branch or index depends on the data.
 */

const BLOCK_BYTES = 64;
export const DIGEST_BYTES = 32;

const PRIMES: number[] = [];
for (let n = 2; PRIMES.length < 64; n++) {
  if (PRIMES.every((prime) => n % prime !== 0)) PRIMES.push(n);
}
const fractionBits = (root: number) => (root % 1) * 2 ** 32;
const INITIAL = Int32Array.from(PRIMES.slice(0, 8), (prime) => fractionBits(Math.sqrt(prime)));
const ROUND = Int32Array.from(PRIMES, (prime) => fractionBits(Math.cbrt(prime)));

// Room to work in. Nothing in it outlives a call.
const STATE = new Int32Array(8);
const SCHEDULE = new Int32Array(64);

/** Bytes, or a string with one character for each byte. */
export type Input = Uint8Array | string;

export function hash(input: Input): Uint8Array {
  STATE.set(INITIAL);
  return finish(input, 0);
}

export function hmac(key: Uint8Array, input: Input): Uint8Array {
  if (key.length > BLOCK_BYTES) key = hash(key);
  beginKeyed(key, 0x36363636);
  const inner = finish(input, BLOCK_BYTES);
  beginKeyed(key, 0x5c5c5c5c);
  return finish(inner, BLOCK_BYTES);
}

function beginKeyed(key: Uint8Array, pad: number): void {
  STATE.set(INITIAL);
  for (let word = 0; word < 16; word++) SCHEDULE[word] = pad;
  for (let at = 0; at < key.length; at++) SCHEDULE[at >> 2] ^= key[at] << (24 - 8 * (at & 3));
  compress();
}

/** Takes in `input` and the padding, after `before` bytes that were whole blocks. */
function finish(input: Input, before: number): Uint8Array {
  const { length } = input;
  // A marker byte and the length in eight bytes must fit behind the input.
  const padded = (length + 9 + BLOCK_BYTES - 1) & -BLOCK_BYTES;
  for (let at = 0, word = 0; at < padded; at++) {
    const byte = at >= length
      ? at === length ? 0x80 : 0
      : typeof input === "string"
      ? input.charCodeAt(at) & 0xff
      : input[at];
    word = word << 8 | byte;
    if ((at & 3) === 3) SCHEDULE[at >> 2 & 15] = word;
    if (at === padded - 1) {
      SCHEDULE[14] = (before + length) / 2 ** 29;
      SCHEDULE[15] = (before + length) << 3;
    }
    if ((at & BLOCK_BYTES - 1) === BLOCK_BYTES - 1) compress();
  }
  const digest = new Uint8Array(DIGEST_BYTES);
  for (let at = 0; at < DIGEST_BYTES; at++) digest[at] = STATE[at >> 2] >>> (24 - 8 * (at & 3));
  return digest;
}

function rotate(word: number, by: number): number {
  return word >>> by | word << (32 - by);
}

/** Mixes the block in the first 16 words of the schedule into the state. */
function compress(): void {
  const w = SCHEDULE;
  for (let i = 16; i < 64; i++) {
    const early = rotate(w[i - 15], 7) ^ rotate(w[i - 15], 18) ^ w[i - 15] >>> 3;
    const late = rotate(w[i - 2], 17) ^ rotate(w[i - 2], 19) ^ w[i - 2] >>> 10;
    w[i] = w[i - 16] + early + w[i - 7] + late;
  }
  let a = STATE[0], b = STATE[1], c = STATE[2], d = STATE[3];
  let e = STATE[4], f = STATE[5], g = STATE[6], h = STATE[7];
  for (let i = 0; i < 64; i++) {
    const choice =
      h + (rotate(e, 6) ^ rotate(e, 11) ^ rotate(e, 25)) + (e & f ^ ~e & g) + ROUND[i] + w[i] | 0;
    const majority = (rotate(a, 2) ^ rotate(a, 13) ^ rotate(a, 22)) + (a & b ^ a & c ^ b & c) | 0;
    h = g, g = f, f = e, e = d + choice | 0;
    d = c, c = b, b = a, a = choice + majority | 0;
  }
  STATE[0] += a, STATE[1] += b, STATE[2] += c, STATE[3] += d;
  STATE[4] += e, STATE[5] += f, STATE[6] += g, STATE[7] += h;
}
