import assert from "node:assert/strict";
import { closedGate, conversationTests, msg, startPooler } from "../support/mod.ts";

const { copyData, extended, flush, query, sync, terminate } = msg;

const same = conversationTests({}, {
  modes: ["transaction", "transparent", "session"],
  setup: "CREATE TABLE IF NOT EXISTS t (n int); DELETE FROM t",
});

const INSERT = "INSERT INTO t VALUES (1)";
const LOCKS = `SELECT count(*) FROM pg_locks WHERE relation = 't'::regclass
  AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`;

// What the client sends, and the last reply that it waits for.
const STATES = {
  "halfway through an extended batch": [[extended(INSERT), flush()], "C"],
  "with an Execute that it never flushed": [[extended(INSERT)]],
  "in the second batch of a pipeline": [[extended("SELECT 1"), sync(), extended(INSERT)], "Z"],
  "halfway through a message": [[extended(INSERT), query("COMMIT").subarray(0, 8)]],
  "halfway through Sync": [[extended(INSERT), sync().subarray(0, 4)]],
  "idle in a transaction": [[query(`BEGIN; ${INSERT}`)], "Z"],
  "during COPY in": [[query("COPY t FROM STDIN"), copyData("1\n")], "G"],
  "during extended COPY in": [[extended("COPY t FROM STDIN"), sync(), copyData("1\n")], "G"],
  "with rows unread": [
    [query(`BEGIN; ${INSERT}; SELECT repeat('x', 10000) FROM generate_series(1, 2000)`)],
    "T",
  ],
};

for (const [state, [messages, lastReply]] of Object.entries(STATES)) {
  for (const goodbye of state.includes("halfway through") ? [false] : [false, true]) {
    const name = `a client that ${goodbye ? "says Terminate" : "dies"} ${state} leaves nothing`;
    same(name, async (survivor, { connect, postgres }) => {
      const client = await connect();
      client.send(messages);
      if (lastReply) await client.readUntil(lastReply);
      await postgres.until(LOCKS, 1);
      if (goodbye) await client.write(terminate());
      client.kill();
      await postgres.until(LOCKS, 0);
      assert.equal(await survivor.value("SELECT count(*) FROM t"), "0");
    });
  }
}

same("a request sent together with Terminate is still carried out", async (_, side) => {
  const client = await side.connect();
  client.send(query(INSERT), terminate());
  await side.postgres.until("SELECT count(*) FROM t", 1);
  client.kill();
});

for (const [state, sql] of [["idle in a transaction", "BEGIN"], ["running a query", null]]) {
  same(`a client hears why its server ended while ${state}`, async (survivor, side) => {
    await using gate = await closedGate(side.postgres);
    const client = await side.connect({ parameters: { application_name: "doomed" } });
    client.send(query(sql ?? gate.sql));
    await (sql ? client.result() : gate.reached());
    await side.postgres.query(`SELECT pg_terminate_backend(pid) FROM pg_stat_activity
      WHERE application_name = 'doomed' AND datname = current_database()`);
    await client.readUntil("E");
    await client.closed();
    client.kill();
    await survivor.query("SELECT 1");
  }, { normalize: (line) => line.startsWith("FATAL 08P01") ? undefined : line });
}

Deno.test("a client that dies while queued loses its place, and its query never runs", async () => {
  await using pooler = await startPooler({ pool_mode: "transaction", default_pool_size: 1 }, {
    postgres: "fresh",
  });
  const [holder, quitter, waiter] = await pooler.connect(3);
  await holder.query("BEGIN; CREATE TABLE t (n int)");
  quitter.send(query(INSERT));
  await pooler.until({ cl_waiting: 1 });
  const count = waiter.value("SELECT count(*) FROM t");
  await pooler.until({ cl_waiting: 2 });
  quitter.kill();
  await pooler.until({ cl_waiting: 1 });
  await holder.query("COMMIT");
  assert.equal(await count, "0");
});

Deno.test("an idle server that PostgreSQL ends is dropped, and no client notices", async () => {
  await using pooler = await startPooler({ pool_mode: "transaction" });
  const client = await pooler.connect();
  const pid = await client.value("SELECT pg_backend_pid()");
  await pooler.postgres.query(`SELECT pg_terminate_backend(${pid})`);
  await pooler.until({ sv_idle: 0, sv_active: 0 });
  assert.notEqual(await client.value("SELECT pg_backend_pid()"), pid);
});
