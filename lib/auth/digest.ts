import { createHash } from "node:crypto";
import { encodeUtf8 } from "../util/bytes.ts";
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
  return sameDigest(sha256(a), sha256(b));
}

/** In constant time. False unless both have the length of a digest. */
export function sameDigest(a: Uint8Array, b: Uint8Array): boolean {
  let difference = (a.length ^ DIGEST_BYTES) | (b.length ^ DIGEST_BYTES);
  for (let at = 0; at < DIGEST_BYTES; at++) difference |= a[at] ^ b[at];
  return difference === 0;
}
