import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import * as fc from "fast-check";
import { fromBase64, toBase64 } from "../../../lib/auth/base64.ts";

Deno.test("base64 agrees with the runtime's, both ways", () => {
  fc.assert(
    fc.property(fc.uint8Array({ maxLength: 70 }), (bytes) => {
      const text = Buffer.from(bytes).toString("base64");
      assert.equal(toBase64(bytes), text);
      assert.deepEqual(fromBase64(text), bytes);
    }),
    { seed: 1, numRuns: 500 },
  );
});

Deno.test("only exactly padded base64 is read", () => {
  const text = fc.string({ unit: fc.constantFrom(..."Az9+/= -\nÁŁ"), maxLength: 8 });
  fc.assert(
    fc.property(text, (text) => {
      const valid = text.length % 4 === 0 && /^[A-Za-z0-9+/]*={0,2}$/.test(text);
      assert.deepEqual(
        fromBase64(text),
        valid ? new Uint8Array(Buffer.from(text, "base64")) : null,
      );
    }),
    { seed: 1, numRuns: 5000 },
  );
});
