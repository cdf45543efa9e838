import assert from "node:assert/strict";
import {
  ADMIN,
  findProgram,
  freePort,
  PoolerProcess,
  run,
  runOk,
  startPooler,
  startPostgres,
  testWith,
  waitFor,
} from "../support/mod.ts";

testWith("pgbench", "PAUSE, a PostgreSQL restart and RESUME lose no transaction", async () => {
  await using postgres = await startPostgres();
  await runOk("pgbench", ["-iq", postgres.url]);
  await using pooler = await startPooler({ pool_mode: "transaction", default_pool_size: 4 }, {
    postgres,
  });
  const count = "(SELECT count(*) FROM pgbench_history)";
  const load = run("pgbench", ["-n", "-M", "prepared", "-c", 8, "-j", 8, "-t", 100, pooler.url()]);
  await postgres.until(`SELECT ${count} > 0`);
  await pooler.console("PAUSE");
  await pooler.until({ cl_waiting: 8 });
  await postgres.restart();
  await pooler.console("RESUME");
  const { code, stderr } = await load;
  assert.equal(code, 0, stderr);
  const [books] = await postgres.query(`SELECT ${count},
    (SELECT sum(delta) FROM pgbench_history) = (SELECT sum(abalance) FROM pgbench_accounts) AS even`);
  assert.deepEqual(books, { count: "800", even: "t" });
});

const EXPORTER = "prometheus-pgbouncer-exporter";

// Its version 1.7 wants two columns that PgBouncer 1.25 no longer has, unless every database is left
// out. It then still runs all four of its commands, and reports SHOW LISTS.
testWith(EXPORTER, "Debian's exporter scrapes the console", async () => {
  await using pooler = await startPooler();
  await (await pooler.connect()).query("SELECT 1");
  const port = freePort();
  const options = {
    host: "127.0.0.1",
    port,
    database: "none",
    "pgbouncer-host": pooler.host,
    "pgbouncer-port": pooler.port,
    "pgbouncer-user": ADMIN.user,
  };
  await using exporter = new PoolerProcess(
    Object.entries(options).map(([name, value]) => `--${name}=${value}`),
    { command: [findProgram(EXPORTER)!] },
  );
  const metrics = await waitFor(
    () => `metrics:\n${exporter.log}`,
    () => fetch(`http://127.0.0.1:${port}/metrics`).then((response) => response.text(), () => ""),
  );
  assert.match(metrics, /^pgbouncer_used_servers 1/m);
  assert.doesNotMatch(exporter.log + pooler.log, /Traceback|error/i);
});

const linux = Deno.build.os === "linux";

testWith(
  ["psql", { linux }],
  "the process's own user needs no password on the socket",
  async () => {
    await using pooler = await startPooler({ auth_type: "scram-sha-256", io_engine: "epoll" });
    const psql = (host: string) =>
      run("psql", ["-XAtw", "-h", host, "-p", pooler.port, "-U", "pgbouncer", "-c", "RELOAD"]);
    assert.equal((await psql(pooler.dir)).stdout, "RELOAD\n");
    assert.notEqual((await psql(pooler.host)).code, 0);
  },
);
