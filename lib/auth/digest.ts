import { Buffer } from "node:buffer";
import { createHash, createHmac, timingSafeEqual } from "node:crypto";

/** Text is taken as UTF-8. */
export type Data = Uint8Array | string;

export function sha256(data: Data): Buffer {
  return createHash("sha256").update(data).digest();
}

export function hmacSha256(key: Uint8Array, data: Data): Buffer {
  return createHmac("sha256", key).update(data).digest();
}

export function md5Hex(first: Data, second: Data): string {
  return createHash("md5").update(first).update(second).digest("hex");
}

/** Compares digests, so that the time taken shows neither the first difference nor the length. */
export function equalInConstantTime(a: Data, b: Data): boolean {
  return timingSafeEqual(sha256(a), sha256(b));
}

export function toBase64(bytes: Uint8Array): string {
  return Buffer.from(bytes).toString("base64");
}

/** Null unless `text` is exactly padded base64: `Buffer` alone skips what it cannot read. */
export function fromBase64(text: string): Buffer | null {
  const valid = text.length % 4 === 0 && /^[A-Za-z0-9+/]*={0,2}$/.test(text);
  return valid ? Buffer.from(text, "base64") : null;
}
