import assert from "node:assert/strict";
import { findProgram, msg, sleep, startPooler, testWith, waitFor } from "../support/mod.ts";
import { cpuMicroseconds } from "../../scripts/bench/usage.ts";

testWith("prlimit", "out of descriptors, it says so, serves the rest and recovers", async () => {
  const wrapper = [findProgram("prlimit"), "--nofile=80"];
  await using pooler = await startPooler({ pool_mode: "transaction" }, { wrapper });
  const served = await pooler.connect();
  await served.query("SELECT 1");

  const crowd = [];
  for (let count = 0; count < 80; count++) {
    crowd.push(await pooler.open());
    crowd.at(-1).send(msg.startup({ user: "postgres", database: "db" }));
  }
  // Bun's own listener waits and tries again without a word.
  const reported = !/bun \S+ \(deno\)/.test(pooler.log);
  if (reported) await pooler.waitForLog("accept() failed: Too many open files");
  assert.equal(await served.value("SELECT 2"), "2");
  await waitFor("the pooler to come to rest", async () => {
    const beforeUs = cpuMicroseconds(pooler.pid);
    await sleep(300);
    return cpuMicroseconds(pooler.pid) - beforeUs < 15_000;
  });
  assert.ok(pooler.logLines("accept() failed").length <= 3, pooler.log);

  for (const client of crowd) client.kill();
  assert.equal(await (await pooler.connect()).value("SELECT 3"), "3");
});
