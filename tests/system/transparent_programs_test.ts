// Programs written for a direct connection, run unchanged through transparent mode.
import assert from "node:assert/strict";
import { run as runWorker } from "graphile-worker";
import { runner as migrate } from "node-pg-migrate";
import pg from "pg";
import {
  findProgram,
  runOk,
  scratchDir,
  startPooler,
  startPostgres,
  testWith,
  waitFor,
} from "../support/mod.ts";

const start = (settings = {}, extras = {}) =>
  startPooler({ pool_mode: "transparent", ...settings }, { postgres: "fresh", ...extras });

testWith(
  ["pg_dump", "pg_restore", "initdb"],
  "pg_dump and pg_restore give what they give directly",
  async () => {
    // pg_dump refuses a server newer than itself, so the server is the one that came with it.
    await using postgres = await startPostgres({
      bin: Deno.realPathSync(findProgram("initdb")).replace(/\/initdb$/, ""),
    });
    await using copy = await postgres.createDatabase();
    await using pooler = await start({ default_pool_size: 3 }, {
      postgres,
      databases: { copy: copy.entry },
    });
    using dir = scratchDir();
    await postgres.query(`CREATE SCHEMA "Odd name"; CREATE TYPE mood AS ENUM ('ok', 'sad');
    CREATE TABLE "Odd name".t (id serial PRIMARY KEY, m mood, at timestamptz, note text);
    CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT 1; SELECT CASE WHEN true THEN 2 END; END;
    CREATE VIEW v AS SELECT f(), id FROM "Odd name".t;
    INSERT INTO "Odd name".t (m, at, note) SELECT 'ok', now(), 'é\\' || i FROM generate_series(1, 5000) i;
    SELECT lo_from_bytea(0, 'large')`);
    const dump = async (url) =>
      (await runOk("pg_dump", [url])).replace(/^\\(un)?restrict .*$/gm, "");
    const expected = await dump(postgres.url);
    assert.equal(await dump(pooler.url()), expected);
    await runOk("pg_dump", ["-Fd", "-j2", "-f", `${dir.path}/dump`, pooler.url()]);
    await runOk("pg_restore", [
      "-j2",
      "--exit-on-error",
      "-d",
      pooler.url("copy"),
      `${dir.path}/dump`,
    ]);
    assert.equal(await dump(copy.url), expected);
    assert.equal(await (await pooler.connect()).value("SHOW search_path"), '"$user", public');
  },
);

Deno.test("graphile-worker is woken by its notifications", async () => {
  await using pooler = await start({ default_pool_size: 2 });
  const done = [];
  const worker = await runWorker({
    connectionString: pooler.url(),
    concurrency: 4,
    noHandleSignals: true,
    // It would not look for work by itself within the test's time.
    pollInterval: 3_600_000,
    taskList: { note: (payload) => void done.push(payload.n) },
  });
  try {
    await pooler.postgres.until(
      `SELECT count(*) FROM pg_stat_activity WHERE datname = current_database()
      AND application_name = 'pgsluice listener' AND state = 'idle' AND query ~ 'LISTEN'`,
      1,
    );
    for (let n = 0; n < 10; n++) {
      await pooler.postgres.query(`SELECT graphile_worker.add_job('note', '{"n": ${n}}')`);
      await waitFor(`job ${n}`, () => done.includes(n));
    }
  } finally {
    await worker.stop();
  }
  assert.equal(done.length, 10);
});

Deno.test("node-pg-migrate's advisory lock keeps a second run out, and is given back", async () => {
  await using pooler = await start({ default_pool_size: 2 });
  using dir = scratchDir();
  Deno.writeTextFileSync(
    `${dir.path}/1700000000000_first.sql`,
    "SELECT pg_advisory_xact_lock(5); CREATE TABLE t (i int);",
  );
  await using gate = await pooler.postgres.connect();
  await gate.query("SELECT pg_advisory_lock(5)");
  const up = () =>
    migrate({
      databaseUrl: pooler.url(),
      dir: dir.path,
      direction: "up",
      migrationsTable: "done",
      log() {},
    });
  const first = up();
  await pooler.postgres.until("SELECT count(*) FROM pg_locks WHERE objid = 5 AND NOT granted", 1);
  await assert.rejects(up(), /Another migration is already running/);
  await gate.close();
  assert.equal((await first).length, 1);
  assert.deepEqual([await up(), await pooler.console("SHOW PINS")], [[], []]);
});

Deno.test("200 tenants on 5 servers never see a foreign row", async () => {
  await using pooler = await start({ default_pool_size: 5, max_client_conn: 300 });
  const role = await pooler.postgres.createRole();
  await pooler.postgres.query(
    `CREATE TABLE notes (tenant int, n int); GRANT ALL ON notes TO ${role.name};
    ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
    CREATE POLICY own ON notes USING (tenant = current_setting('app.tenant')::int)`,
  );
  const ways = [
    (client, id) => client.query(`SET app.tenant = ${id}`),
    (client, id) => client.query("SELECT set_config('app.tenant', $1, false)", [id]),
    (client, id) =>
      client.query({
        name: "set",
        text: "SELECT set_config($1, $2, false)",
        values: ["app.tenant", id],
      }),
  ];
  await Promise.all(Array.from({ length: 200 }, async (_, id) => {
    const client = new pg.Client(pooler.url());
    await client.connect();
    await client.query(`SET ROLE ${role.name}`);
    await ways[id % ways.length](client, id);
    for (let n = 1; n <= 5; n++) {
      await client.query("INSERT INTO notes VALUES ($1, $2)", [id, n]);
      const { rows } = await client.query({ name: "mine", text: "SELECT tenant FROM notes" });
      assert.deepEqual(rows, Array(n).fill({ tenant: id }));
    }
    await client.end();
  }));
  assert.ok((await pooler.console("SHOW SERVERS")).length <= 5);
});

Deno.test("1,000 listening clients use at most 3 server connections", async () => {
  await using pooler = await start({
    default_pool_size: 2,
    max_client_conn: 1100,
    log_connections: 0,
  });
  const clients = await pooler.connect(1000);
  await Promise.all(clients.map((client, i) => client.query(`LISTEN everyone; LISTEN c${i % 10}`)));
  await pooler.postgres.query("NOTIFY c3; NOTIFY everyone");
  for (const [i, client] of clients.entries()) {
    const expected = [...i % 10 === 3 ? ["Notification c3 "] : [], "Notification everyone "];
    assert.deepEqual(await client.replies("A", expected.length), expected);
  }
  assert.ok(pooler.logLines("new connection to server").length <= 3);
});
