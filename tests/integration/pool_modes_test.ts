import assert from "node:assert/strict";
import { sharedPostgres, startPooler, waitFor } from "../support/mod.ts";

const PID = "SELECT pg_backend_pid()";

Deno.test("session mode: a client keeps its server until it leaves, then it is reset", async () => {
  await using pooler = await startPooler({ default_pool_size: 1 });
  const [first, second] = await pooler.connect(2);
  const pid = await first.value(PID);
  await first.query("SET work_mem = '77MB'; CREATE TEMP TABLE mine (); PREPARE p AS SELECT 1");
  const answer = second.value(PID);
  await pooler.until({ cl_waiting: 1, sv_active: 1 });
  assert.equal(await first.value("SHOW work_mem"), "77MB");
  await first.close();
  assert.equal(await answer, pid);
  assert.equal(await second.value("SHOW work_mem"), "4MB");
  await assert.rejects(second.query("TABLE mine"), { code: "42P01" });
  await assert.rejects(second.query("EXECUTE p"), { code: "26000" });
});

Deno.test("session mode: a notification reaches an idle client, and not its successor", async () => {
  await using pooler = await startPooler({ default_pool_size: 1 }, { postgres: "fresh" });
  const [first, second] = await pooler.connect(2);
  await first.query("LISTEN news");
  await pooler.postgres.query("NOTIFY news, 'one'");
  assert.deepEqual(await first.replies("A"), ["Notification news one"]);
  await first.close();
  await second.query("SELECT 1");
  await second.query("NOTIFY news, 'two'");
  assert.deepEqual(second.notifications, []);
});

Deno.test("transaction mode: the server is held to the end of a transaction", async () => {
  await using pooler = await startPooler({ pool_mode: "transaction", default_pool_size: 1 });
  const [holder, waiter] = await pooler.connect(2);
  const pid = await holder.value(PID);
  for (const [inside, end] of [["SELECT 1", "COMMIT"], ["SELECT 1 / 0", "ROLLBACK"]]) {
    await holder.query("BEGIN");
    const answer = waiter.value(PID);
    await holder.query(inside).catch((error) => assert.equal(error.code, "22012"));
    await pooler.until({ cl_waiting: 1, sv_active: 1 });
    await holder.query(end);
    assert.equal(await answer, pid);
  }
  await pooler.until({ cl_active: 2, sv_active: 0, sv_idle: 1 });
});

Deno.test("statement mode: servers are shared, and an open transaction is refused", async () => {
  await using pooler = await startPooler({ pool_mode: "statement", default_pool_size: 1 }, {
    postgres: "fresh",
  });
  const [client, other] = await pooler.connect(2);
  assert.equal(await client.value(PID), await other.value(PID));
  await client.query("BEGIN; CREATE TABLE t (n int); COMMIT");
  await assert.rejects(client.query("BEGIN; INSERT INTO t VALUES (1)"), {
    severity: "FATAL",
    message: "transaction blocks not allowed in statement pooling mode",
  });
  assert.equal(await other.value("SELECT count(*) FROM t"), "0");
});

Deno.test("a user's mode beats the database's, which beats the global one", async () => {
  const { name: user } = await (await sharedPostgres()).createRole();
  await using pooler = await startPooler({ pool_mode: "statement" }, {
    databases: { own: "pool_mode=transaction" },
    users: { [user]: "pool_mode=session" },
    auth: { [user]: "" },
  });
  await assert.rejects((await pooler.connect()).query("BEGIN"), /statement pooling mode/);
  const client = await pooler.connect({ database: "own" });
  await client.query("BEGIN");
  await client.query("COMMIT");
  await pooler.until({ sv_active: 0, sv_idle: 1 }, "own");
  await (await pooler.connect({ database: "own", user })).query("SELECT 1");
  await pooler.until({ sv_active: 1, sv_idle: 1 }, "own");
});

Deno.test("each user has a pool of their own, unless the database forces one user", async () => {
  const { name: user } = await (await sharedPostgres()).createRole();
  await using pooler = await startPooler({ pool_mode: "transaction" }, {
    databases: { forced: `user=${user}` },
    auth: { [user]: "" },
  });
  const who = async (options) => {
    return (await (await pooler.connect(options)).query(`${PID} AS pid, current_user AS role`))[0];
  };
  assert.equal((await who({})).role, "postgres");
  assert.equal((await who({ user })).role, user);
  const forced = await who({ database: "forced" });
  assert.equal(forced.role, user);
  assert.deepEqual(await who({ database: "forced", user }), forced);
});

Deno.test("the * entry serves any database by its name, and forgets it when unused", async () => {
  const { host, port } = await sharedPostgres();
  await using pooler = await startPooler({ autodb_idle_timeout: 0.1, server_idle_timeout: 0.1 }, {
    postgres: "fresh",
    databases: { "*": `host=${host} port=${port}` },
  });
  const database = pooler.postgres.name;
  const listed = async () =>
    (await pooler.console("SHOW DATABASES")).some((d) => d.name === database);
  const client = await pooler.connect({ database });
  assert.equal(await client.value("SELECT current_database()"), database);
  assert(await listed());
  await client.close();
  await waitFor("the database to be forgotten", async () => !await listed());
  await assert.rejects(pooler.connect({ database: "absent" }), /database "absent" does not exist/);
});

Deno.test("idle servers are reused last in, first out, or in turn with server_round_robin", async () => {
  await using pooler = await startPooler({ pool_mode: "transaction" });
  const clients = await pooler.connect(3);
  const pids = [];
  for (const client of clients) pids.push(await client.value(`BEGIN; ${PID}`));
  for (const client of clients) await client.query("COMMIT");
  const nextSix = async () => {
    const seen = [];
    while (seen.length < 6) seen.push(await clients[0].value(PID));
    return seen;
  };
  assert.deepEqual(await nextSix(), Array(6).fill(pids[2]));
  await pooler.console("SET server_round_robin = 1");
  assert.deepEqual(new Set(await nextSix()), new Set(pids));
});
