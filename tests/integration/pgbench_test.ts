import assert from "node:assert/strict";
import { run, runOk, startPooler, testWith } from "../support/mod.ts";
import { assertBalanced, createBank } from "../support/pgbench.ts";

const settings = { pool_mode: "transaction", default_pool_size: 4 };

for (const mode of ["simple", "extended", "prepared"]) {
  testWith("pgbench", `pgbench transfers, 40 clients on 4 servers, ${mode} protocol`, async () => {
    await using pooler = await startPooler(settings, { postgres: "fresh" });
    await createBank(pooler.postgres);
    // A thread for each client, since pgbench blocks its whole thread while it prepares.
    const args = ["-n", "-M", mode, "-c", 40, "-j", 40, "-t", 15, pooler.url()];
    assert.match(await runOk("pgbench", args), /actually processed: 600\/600/);
    await assertBalanced(pooler.postgres, 600);
    await pooler.until({ sv_active: 0 });
    assert(pooler.logLines("new connection to server").length <= 4);
  });
}

testWith("pgbench", "pgbench loads its tables, then runs pipelines and reconnects", async () => {
  await using pooler = await startPooler(settings, {
    postgres: "fresh",
    files: { "script.sql": "\\startpipeline\nSELECT 1;\nSELECT 2;\nSELECT 3;\n\\endpipeline\n" },
  });
  await runOk("pgbench", ["-i", "-I", "dtg", pooler.url()]);
  assert.equal(await pooler.postgres.value("SELECT count(*) FROM pgbench_accounts"), "100000");
  const args = ["-n", "-C", "-M", "prepared", "-c", 8, "-j", 8, "-t", 10, pooler.url()];
  assert.match(await runOk("pgbench", ["-f", `${pooler.dir}/script.sql`, ...args]), /80\/80/);
});

testWith("psql", "psql runs a script with a transaction, COPY and an error", async () => {
  await using pooler = await startPooler(settings, { postgres: "fresh" });
  const input = `BEGIN; CREATE TABLE t (n int); COPY t FROM STDIN;\n1\n2\n\\.
    COMMIT; SELECT 1 / 0; SELECT sum(n) FROM t;`.replaceAll("; ", ";\n");
  const { stdout, stderr } = await run("psql", ["-XAtq", pooler.url()], { input });
  assert.equal(stdout, "3\n");
  assert.match(stderr, /division by zero/);
});
