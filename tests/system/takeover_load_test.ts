import assert from "node:assert/strict";
import {
  availableEngines,
  PoolerProcess,
  run,
  runOk,
  startPooler,
  testWith,
} from "../support/mod.ts";

const native = availableEngines().filter((name) => name !== "deno");
const LOADS = [["transaction", "prepared"], ["session", "extended"], [
  "transparent",
  "simple",
  "--connect",
]];

testWith(
  ["pgbench", { linux: native.length > 0 }],
  "-R under load loses no transaction",
  async () => {
    const databases = Object.fromEntries(
      LOADS.map(([mode]) => [mode, `pool_mode=${mode} pool_size=${mode === "session" ? 4 : 2}`]),
    );
    await using pooler = await startPooler({ io_engine: native[0] }, {
      postgres: "fresh",
      databases,
    });
    const { postgres } = pooler;
    await runOk("pgbench", ["-iq", postgres.url]);
    // All of them update one row, so most requests are waiting for a lock that another client holds.
    // Each client leaves, with the error "division by zero", once `stop` has a row.
    await postgres.query("CREATE TABLE stop ()");
    Deno.writeTextFileSync(`${pooler.dir}/stop.sql`, "SELECT 1 / (1 - count(*)) FROM stop");
    const loads = LOADS.map(([mode, protocol, ...flags]) =>
      run("pgbench", [
        ...["-n", "-M", protocol, "-c", 4, "-j", 4, "-T", 600, ...flags],
        ...["-b", "tpcb-like@9", "-f", `${pooler.dir}/stop.sql`, pooler.url(mode)],
      ], { timeoutMs: 600_000 })
    );
    const progress = async () => {
      const count = "SELECT count(*) FROM pgbench_history";
      await postgres.until(`SELECT (${count}) > ${await postgres.value(count)} + 30`);
    };

    await using processes = new AsyncDisposableStack();
    let current: PoolerProcess = pooler;
    for (let round = 1; round <= 3; round++) {
      await progress();
      pooler.rewrite({ io_engine: native[round % native.length] });
      const next = processes.use(new PoolerProcess(["-R", pooler.iniPath]));
      await next.waitForLog("process up");
      await current.exited();
      assert.doesNotMatch(current.log, /WARNING|ERROR/);
      current = next;
    }
    await progress();
    await postgres.query("INSERT INTO stop DEFAULT VALUES");

    let acknowledged = 0;
    for (const { stdout, stderr } of await Promise.all(loads)) {
      const aborts = stderr.split("\n").filter((line) => /client \d+/.test(line));
      assert.equal(aborts.filter((line) => /division by zero/.test(line)).length, 4, stderr);
      acknowledged += Number(/TPC-B[^]*?- (\d+) transactions/.exec(stdout)![1]);
    }
    const [books] = await postgres.query(`SELECT count(*),
    sum(delta) = (SELECT sum(abalance) FROM pgbench_accounts) AS even FROM pgbench_history`);
    assert.equal(books.even, "t");
    assert.equal(+books.count!, acknowledged);
  },
);
