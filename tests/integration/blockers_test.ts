import assert from "node:assert/strict";
import { msg, startPooler, startPostgres, waitFor } from "../support/mod.ts";
import { app, leaks } from "../support/observed.ts";

const ORDERS = `CREATE TABLE orders AS SELECT generate_series(1, 50) AS id, 0 AS amount;
  GRANT ALL ON orders TO PUBLIC`;
const LOCK = "BEGIN; SELECT * FROM orders WHERE id BETWEEN 1 AND 5 FOR UPDATE";
const UPDATE = "UPDATE orders SET amount = amount + 1 WHERE id <= 50";
const SETTINGS = { pool_mode: "transaction", leak_warning_timeout: "1ms" };

function blockers(pooler, count) {
  return waitFor(`${count} lock waits`, async () => {
    const rows = await pooler.console("SHOW BLOCKERS");
    return rows.length === count ? rows : null;
  });
}

Deno.test("a leaked row lock is traced to its client, while the pool is full", async () => {
  await using postgres = await startPostgres();
  await using pooler = await startPooler(
    { ...SETTINGS, default_pool_size: 2, max_db_connections: 2 },
    { postgres },
  );
  await postgres.query(ORDERS);
  const job = await pooler.connect(app("billing-job"));
  const [web, queued] = await pooler.connect(2, app("web"));
  await job.query(LOCK);
  const update = web.query(UPDATE);
  await pooler.until({ sv_active: 2 });
  queued.send(msg.query("SELECT 1"));
  await pooler.until({ cl_waiting: 1 });

  const [leak] = await leaks(pooler, 1);
  const [row] = await blockers(pooler, 1);
  const victim = (await pooler.console("SHOW CLIENTS"))
    .find(({ port }) => Number(port) === web.socket.localPort);
  assert.deepEqual(row, {
    server: `127.0.0.1:${postgres.port}`,
    database: "postgres",
    wait_seconds: row.wait_seconds.match(/^\d+$/)[0],
    lock: "ShareLock on transactionid",
    relation: "public.orders",
    blocked_id: victim.id,
    blocked_pid: await postgres.value("SELECT pid FROM pg_locks WHERE NOT granted"),
    blocked_user: "postgres",
    blocked_application_name: "web",
    blocked_addr: "127.0.0.1",
    blocked_state: "active",
    blocked_statement: "UPDATE orders SET amount = amount + ? WHERE id <= ?",
    blocking_id: leak.id,
    blocking_pid: leak.backend_pid,
    blocking_user: "postgres",
    blocking_application_name: "billing-job",
    blocking_addr: "127.0.0.1",
    blocking_state: "idle in transaction",
    blocking_statement: "BEGIN; SELECT * FROM orders WHERE id BETWEEN ? AND ? FOR UPDATE",
    error: null,
  });

  // A PAUSE that hangs on the leak is a likely time to ask.
  const pausing = (await pooler.admin()).query("PAUSE");
  await pooler.waitForLog("PAUSE command issued");
  for (let n = 0; n < 10; n++) assert.equal((await pooler.console("SHOW BLOCKERS")).length, 1);

  await pooler.console(`KILL_CLIENT ${row.blocking_id}`);
  await Promise.all([update, pausing]);
  await pooler.console("RESUME");
  const answers = await Promise.all([1, 2, 3].map(() => pooler.console("SHOW BLOCKERS")));
  assert.deepEqual(answers, [[], [], []]);
  await postgres.until(
    "SELECT count(*) FROM pg_stat_activity WHERE application_name LIKE 'pgsluice%'",
    "0",
  );
});

Deno.test("every host is asked, outsiders are named as far as the user may see, and a fault is told", async () => {
  await using first = await startPostgres();
  await using second = await startPostgres();
  for (const host of [first, second]) await host.query(`CREATE ROLE plain LOGIN; ${ORDERS}`);
  await using pooler = await startPooler(SETTINGS, {
    postgres: first,
    databases: { other: `${second.entry} user=plain` },
  });
  await using outsider = await first.connect(app("cron"));
  await using hidden = await second.connect(app("dba"));
  await Promise.all([outsider.query(LOCK), hidden.query(LOCK)]);
  for (const database of ["db", "other"]) {
    (await pooler.connect(app(database, { database }))).send(msg.query(UPDATE));
  }
  const seen = async () =>
    (await blockers(pooler, 2)).map((row) => [
      row.blocked_application_name,
      row.blocking_id,
      row.blocking_application_name,
      row.blocking_state,
      row.blocking_statement?.slice(-18),
      row.error,
    ]).sort();
  assert.deepEqual(await seen(), [
    ["db", null, "cron", "idle in transaction", "? AND ? FOR UPDATE", null],
    ["other", null, "dba", null, undefined, null],
  ]);

  await pooler.console("SET capture_statements = off");
  await second.query("ALTER ROLE plain NOLOGIN");
  assert.deepEqual(await seen(), [
    [null, null, null, null, undefined, 'role "plain" is not permitted to log in'],
    ["db", null, "cron", "idle in transaction", undefined, null],
  ]);

  await first.query("CREATE ROLE spare SUPERUSER LOGIN; ALTER ROLE postgres NOLOGIN");
  await assert.rejects(
    pooler.console("SHOW BLOCKERS"),
    /cannot ask .*; cannot ask .*not permitted/,
  );
});
