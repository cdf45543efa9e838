import assert from "node:assert/strict";
import { type Extras, type Settings, startPooler } from "./pooler.ts";

/** Asserts that the pooler declines to start, with this message and no stack trace. */
export async function assertRefused(settings: Settings, message: RegExp, extras: Extras = {}) {
  await using pooler = await startPooler(settings, { ...extras, ready: false });
  assert.equal((await pooler.exited()).code, 1);
  assert.match(pooler.log, message);
  assert.doesNotMatch(pooler.log, /^\s+at |internal error/m);
}
