import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { createHash, createHmac } from "node:crypto";
import { hash, hmac } from "../../../lib/auth/sha256.ts";

const hex = (bytes) => Buffer.from(bytes).toString("hex");
const sample = (length) =>
  createHash("shake256", { outputLength: length }).update(`${length}`).digest();

Deno.test("SHA-256 and HMAC agree with the runtime's at every length around the block size", () => {
  for (const length of [...Array(260).keys(), 10_000]) {
    const input = sample(length);
    const key = sample(length % 131);
    for (const form of [input, input.toString("latin1")]) {
      assert.equal(hex(hash(form)), createHash("sha256").update(input).digest("hex"));
      assert.equal(hex(hmac(key, form)), createHmac("sha256", key).update(input).digest("hex"));
    }
  }
});
