import assert from "node:assert/strict";
import { Ledger, Request } from "../../../lib/session/ledger.ts";

Deno.test("messages that are never answered cannot fill the memory", () => {
  const ledger = new Ledger();
  ledger.push(Request.Parse);
  assert.throws(() => {
    for (let i = 0; i < 5_000_000; i++) ledger.push(Request.CopyEnd);
  }, /too many unanswered messages/);
});
