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

export function hash(input: Input, digest = new Uint8Array(DIGEST_BYTES)): Uint8Array {
  begin();
  finish(input, 0);
  return copyState(digest);
}

export function hmac(
  key: Uint8Array,
  input: Input,
  digest = new Uint8Array(DIGEST_BYTES),
): Uint8Array {
  if (key.length > BLOCK_BYTES) key = hash(key);
  beginKeyed(key, 0x36363636);
  finish(input, BLOCK_BYTES);
  copyState(digest);
  beginKeyed(key, 0x5c5c5c5c);
  finish(digest, BLOCK_BYTES);
  return copyState(digest);
}

function copyState(digest: Uint8Array): Uint8Array {
  for (let at = 0; at < DIGEST_BYTES; at++) digest[at] = STATE[at >> 2] >>> (24 - 8 * (at & 3));
  return digest;
}

function begin(): void {
  for (let word = 0; word < 8; word++) STATE[word] = INITIAL[word];
}

function beginKeyed(key: Uint8Array, pad: number): void {
  begin();
  for (let word = 0; word < 16; word++) SCHEDULE[word] = pad;
  for (let at = 0; at < key.length; at++) SCHEDULE[at >> 2] ^= key[at] << (24 - 8 * (at & 3));
  compress();
}

/** Takes in `input` and the padding, after `before` bytes that were whole blocks. */
function finish(input: Input, before: number): void {
  const { length } = input;
  let word = 0;
  for (let at = 0; at < length; at++) {
    word = word << 8 | (typeof input === "string" ? input.charCodeAt(at) & 0xff : input[at]);
    if ((at & 3) !== 3) continue;
    SCHEDULE[at >> 2 & 15] = word;
    if ((at & BLOCK_BYTES - 1) === BLOCK_BYTES - 1) compress();
  }
  // A marker bit follows the input, and the length in bits takes the last two words of a block.
  let next = length >> 2 & 15;
  SCHEDULE[next++] = (word << 8 | 0x80) << (24 - 8 * (length & 3));
  if (next > 14) {
    if (next === 15) SCHEDULE[15] = 0;
    compress();
    next = 0;
  }
  while (next < 14) SCHEDULE[next++] = 0;
  SCHEDULE[14] = (before + length) / 2 ** 29;
  SCHEDULE[15] = (before + length) << 3;
  compress();
}

/**
 * Mixes the block in the first 16 words of the schedule into the state. The rotations are written
 * out because in a build by Bun a helper function makes this twice as slow.
 */
function compress(): void {
  const w = SCHEDULE, round = ROUND;
  for (let i = 16; i < 64; i++) {
    const x = w[i - 15], y = w[i - 2];
    const early = (x >>> 7 | x << 25) ^ (x >>> 18 | x << 14) ^ x >>> 3;
    const late = (y >>> 17 | y << 15) ^ (y >>> 19 | y << 13) ^ y >>> 10;
    w[i] = w[i - 16] + early + w[i - 7] + late;
  }
  let a = STATE[0], b = STATE[1], c = STATE[2], d = STATE[3];
  let e = STATE[4], f = STATE[5], g = STATE[6], h = STATE[7];
  for (let i = 0; i < 64; i++) {
    const turnedE = (e >>> 6 | e << 26) ^ (e >>> 11 | e << 21) ^ (e >>> 25 | e << 7);
    const turnedA = (a >>> 2 | a << 30) ^ (a >>> 13 | a << 19) ^ (a >>> 22 | a << 10);
    const choice = h + turnedE + (e & f ^ ~e & g) + round[i] + w[i] | 0;
    const majority = turnedA + (a & b ^ a & c ^ b & c) | 0;
    h = g, g = f, f = e, e = d + choice | 0;
    d = c, c = b, b = a, a = choice + majority | 0;
  }
  STATE[0] += a, STATE[1] += b, STATE[2] += c, STATE[3] += d;
  STATE[4] += e, STATE[5] += f, STATE[6] += g, STATE[7] += h;
}
