import assert from "node:assert/strict";
import * as fc from "fast-check";
import { parseStatement } from "../../../lib/admin/syntax.ts";

const SEEDED = { seed: 1, numRuns: 1000 };

Deno.test("a command is a verb and at most one argument", () => {
  const command = (verb: string, argument: string | null) => ({ kind: "command", verb, argument });
  assert.deepEqual(parseStatement(" show\tPools ;; "), command("SHOW", "Pools"));
  assert.deepEqual(parseStatement('/* why */ PAUSE "a ""b"";" -- c'), command("PAUSE", 'a "b";'));
  assert.deepEqual(parseStatement("pause my-db.1"), command("PAUSE", "my-db.1"));
  assert.deepEqual(parseStatement("reload;"), command("RELOAD", null));
  for (const sql of ["", " ; ", "-- ping"]) {
    assert.deepEqual(parseStatement(sql), { kind: "empty" });
  }
  for (const sql of ["pause a b", "pause; reload", "pause 'a", "'pause'", "pause =", "; pause"]) {
    assert.equal(parseStatement(sql), null, sql);
  }
});

Deno.test("SET takes = or TO, and one value", () => {
  for (const sql of ["set a=b", "SET a TO 'b';", 'set "a" = "b"']) {
    assert.deepEqual(parseStatement(sql), { kind: "set", name: "a", value: "b" });
  }
  for (const sql of ["set a", "set a =", "set a b c", "set a = b c", "set a = ="]) {
    assert.equal(parseStatement(sql), null, sql);
  }
});

const piece = fc.oneof(
  fc.constantFrom("SET", "show", "TO", " ", " ", "=", ";", "'", '"', "--", "/*", "*/", "\n"),
  fc.string({ unit: "binary", maxLength: 3 }),
);
const text = fc.array(piece, { maxLength: 12, size: "max" }).map((pieces) => pieces.join(""));

Deno.test("any value survives quoting", async () => {
  await fc.assert(
    fc.property(text, (value) => {
      const sql = `SET a = '${value.replaceAll("'", "''")}';`;
      assert.deepEqual(parseStatement(sql), { kind: "set", name: "a", value });
    }),
    SEEDED,
  );
});

Deno.test("any text is read or refused, the same with a comment before it", async () => {
  await fc.assert(
    fc.property(
      text,
      (sql) => assert.deepEqual(parseStatement(`/**/ ${sql}`), parseStatement(sql)),
    ),
    SEEDED,
  );
});
