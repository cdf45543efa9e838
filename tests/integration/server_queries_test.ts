// The queries that the pooler itself sends: on connect, on release, and before reuse.
import assert from "node:assert/strict";
import { batches, closedGate, msg, sharedPostgres, startPooler } from "../support/mod.ts";

const PID = "SELECT pg_backend_pid()";
const settings = { pool_mode: "transaction", default_pool_size: 1 };

Deno.test("connect_query runs once per server, unseen, and its failure is only logged", async () => {
  await using pooler = await startPooler(settings, {
    databases: {
      db: "connect_query='CREATE TEMP SEQUENCE s; SELECT nextval(''s'')'",
      failing: "connect_query='SELECT 1 / 0'",
    },
  });
  const [first, second] = await pooler.connect(2);
  assert.deepEqual(await first.query("SELECT nextval('s')"), [{ nextval: "2" }]);
  assert.equal(await second.value("SELECT nextval('s')"), "3");
  assert.equal(await (await pooler.connect({ database: "failing" })).value("SELECT 1"), "1");
  await pooler.waitForLog("division by zero");
});

Deno.test("server_reset_query runs in transaction mode only with server_reset_query_always", async () => {
  await using pooler = await startPooler(settings);
  const client = await pooler.connect({ parameters: { application_name: "mine" } });
  await client.query("SET work_mem = '77MB'");
  assert.equal(await client.value("SHOW work_mem"), "77MB");

  await pooler.console("SET server_reset_query_always = 1");
  await batches([msg.parse("s", "SELECT 'still prepared'"), msg.sync()])(client);
  assert.equal(await client.value("SHOW work_mem"), "4MB");
  assert.equal(await client.value("SHOW application_name"), "mine");
  client.send(msg.bind("s"), msg.execute(), msg.sync());
  assert.deepEqual(await client.result(), [{ 0: "still prepared" }]);
});

for (const [reset, workMem] of [["", "77MB"], ["SELECT 1; SET work_mem = '9MB'", "9MB"]]) {
  Deno.test(`server_reset_query = "${reset}" is all that runs between sessions`, async () => {
    await using pooler = await startPooler({ default_pool_size: 1, server_reset_query: reset });
    const [first, second] = await pooler.connect(2);
    await first.query("SET work_mem = '77MB'");
    await first.close();
    assert.deepEqual(await second.query("SHOW work_mem"), [{ work_mem: workMem }]);
  });
}

for (
  const [name, reset, logged] of [
    ["fails", "SELECT 1 / 0", "division by zero"],
    ["fails after a statement that works", "RESET ALL; SELEC", "syntax error"],
    ["leaves a transaction open", "BEGIN", /S-0x.* closing because/],
  ]
) {
  Deno.test(`a server whose reset query ${name} is closed, and that is logged`, async () => {
    await using pooler = await startPooler({ default_pool_size: 1, server_reset_query: reset });
    const [first, second] = await pooler.connect(2);
    const pid = await first.value(PID);
    const nextPid = second.value(PID);
    await pooler.until({ cl_waiting: 1 });
    await first.close();
    assert.notEqual(await nextPid, pid);
    assert.equal(second.status, "I");
    await pooler.waitForLog(logged);
  });
}

Deno.test("a server is not handed out before its reset has finished", async () => {
  await using gate = await closedGate(await sharedPostgres());
  await using pooler = await startPooler({ default_pool_size: 1, server_reset_query: gate.sql });
  const [first, second] = await pooler.connect(2);
  const pid = await first.value(PID);
  await first.close();
  const answer = second.query(`${PID} AS pid`);
  await pooler.until({ sv_tested: 1, cl_waiting: 1 });
  await gate.open();
  assert.deepEqual(await answer, [{ pid }]);
});

Deno.test("server_check_query tests a server that has been idle for server_check_delay", async () => {
  await using pooler = await startPooler({
    ...settings,
    server_check_query: "SELECT nextval('s')",
  });
  const client = await pooler.connect();
  const pid = await client.value(`CREATE TEMP SEQUENCE s; ${PID}`);
  assert.equal(await client.value("SELECT nextval('s')"), "1");

  await pooler.console("SET server_check_delay = 0");
  await pooler.until({ sv_used: 1 });
  assert.deepEqual(await client.query("SELECT nextval('s')"), [{ nextval: "3" }]);

  await pooler.console("SET server_check_query = '<empty>'");
  await pooler.until({ sv_used: 1 });
  assert.equal(await client.value(PID), pid);
});

Deno.test("a server that fails its check is replaced, and the client does not notice", async () => {
  await using pooler = await startPooler({
    ...settings,
    server_check_delay: 0,
    server_check_query: "SELECT 1 / (current_setting('work_mem') = '4MB')::int",
  });
  const client = await pooler.connect();
  const pid = await client.value(`SET work_mem = '77MB'; ${PID}`);
  await pooler.until({ sv_used: 1 });
  assert.notEqual(await client.value(PID), pid);
});

Deno.test("disable_pqexec refuses Query, but not the extended protocol", async () => {
  await using pooler = await startPooler({ ...settings, disable_pqexec: 1 });
  const client = await pooler.connect({ parameters: { application_name: "set by a Query" } });
  assert.equal(await client.value("SELECT $1::int", [1]), "1");
  await assert.rejects(client.query("SELECT 1"), { message: "PQexec disallowed" });
});
