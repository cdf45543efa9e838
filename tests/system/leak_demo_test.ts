import assert from "node:assert/strict";
import { PoolerProcess, projectRoot } from "../support/mod.ts";
import { basic } from "../support/observed.ts";

Deno.test("the demo with --leak diagnoses an exhausted pool, on the console and the page", async () => {
  const command = [Deno.execPath(), "run", "-qA", `${projectRoot}/scripts/demo.ts`, "--leak"];
  await using demo = new PoolerProcess([], { command });
  await demo.waitForLog("KILL_CLIENT");
  const [address] = (await demo.waitForLog("http://")).match(/http:\/\/[\d.:]+\//);
  assert.equal(demo.log.match(/billing-job +idle in transaction +\d+ +5 .* = \? FOR/g).length, 10);
  assert.match(demo.log, /report +public.orders +\d+ +billing-job +idle in transaction/);
  const { stuck } = await (await fetch(`${address}state.json`, { headers: basic() })).json();
  assert.equal(stuck[0].stuck, "10 of 10 servers are held idle in a transaction by billing-job.");
  demo.signal("SIGINT");
  assert.equal((await demo.exited()).code, 0);
});
