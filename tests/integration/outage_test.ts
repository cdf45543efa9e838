import assert from "node:assert/strict";
import { sharedPostgres, startPooler, startPostgres, startProxy, waitFor } from "../support/mod.ts";

Deno.test("a server that dies in connect_query counts as a failed login", async () => {
  await using pooler = await startPooler({}, {
    databases: { db: "connect_query='SELECT pg_terminate_backend(pg_backend_pid())'" },
  });
  await assert.rejects(pooler.connect(), { code: "57P01" });
});

Deno.test("a PostgreSQL restart under load costs only the requests in flight", async () => {
  await using postgres = await startPostgres();
  await postgres.query("CREATE TABLE t (id int PRIMARY KEY)");
  await using pooler = await startPooler({
    pool_mode: "transaction",
    default_pool_size: 3,
    client_connection_recovery: "recover",
    server_connect_retries: 30,
    server_down_timeout: 60,
  }, { postgres });
  const acknowledged = [];
  const errors = [];
  let next = 0;
  let running = true;
  const load = (await pooler.connect(20)).map(async (client) => {
    while (running) {
      const id = next++;
      await client.query(`INSERT INTO t VALUES (${id})`).then(
        () => acknowledged.push(id),
        (e) => errors.push(e),
      );
    }
  });
  const progress = (count = acknowledged.length + 50) =>
    waitFor("inserts", () => acknowledged.length >= count);
  await progress();
  await postgres.restart();
  await progress();
  running = false;
  await Promise.all(load);
  assert.ok(errors.length <= 3, `more errors than servers: ${errors.join("\n")}`);
  const found = await postgres.value(`SELECT count(*) FROM t WHERE id IN (${acknowledged})`);
  assert.equal(Number(found), acknowledged.length);
});

for (
  const limits of [
    "server_connect_retries=100 server_down_timeout=300ms",
    "server_connect_retries=1",
  ]
) {
  Deno.test(`with ${limits}, a dead database fails clients at once until a probe succeeds`, async () => {
    using proxy = await startProxy(await sharedPostgres());
    await using pooler = await startPooler({
      pool_mode: "transaction",
      client_connection_recovery: "recover",
    }, {
      databases: { db: `${proxy.entry} ${limits}` },
    });
    const client = await pooler.connect();
    proxy.down();
    await pooler.until({ sv_idle: 0 });
    const down = { code: "57P03", message: /database "db" is down: connect failed/ };
    await assert.rejects(client.query("SELECT 1"), down);
    await assert.rejects(client.query("SELECT 1"), down);
    await proxy.up();
    await pooler.waitForLog("is up again");
    assert.equal(await client.value("SELECT 1"), "1");
  });
}
