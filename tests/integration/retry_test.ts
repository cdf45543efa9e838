import assert from "node:assert/strict";
import { closedGate, msg, startPooler } from "../support/mod.ts";

// `flaky(n)` fails with 40001 until it has been called n times. The count survives a rollback.
const SETUP = `CREATE TABLE t (i int); CREATE SEQUENCE calls;
  CREATE FUNCTION flaky(n int) RETURNS int LANGUAGE plpgsql AS $$BEGIN
    IF nextval('calls') < n THEN RAISE serialization_failure; END IF; RETURN n; END$$;
  CREATE PROCEDURE flaky_procedure() LANGUAGE sql AS 'SELECT flaky(2)';
  CREATE TABLE late (i int);
  CREATE FUNCTION at_commit() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM flaky(3); RETURN NULL; END';
  CREATE CONSTRAINT TRIGGER c AFTER INSERT ON late INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION at_commit()`;

async function start(pool_mode) {
  const pooler = await startPooler({ pool_mode, max_retries: 3 }, {
    postgres: "fresh",
    databases: { db: "retry_on_sqlstate=40001,57P01", plain: "" },
  });
  await pooler.postgres.query(SETUP);
  return pooler;
}

/** The replies to one write, and how often it ran. */
async function run(pooler, client, ...messages) {
  await pooler.postgres.query("ALTER SEQUENCE calls RESTART");
  client.send(...messages);
  const replies = await client.replies();
  return { replies, runs: Number(await pooler.postgres.value("SELECT last_value FROM calls")) };
}

for (const mode of ["transaction", "session"]) {
  Deno.test(`in ${mode} mode a lone statement is run again, and the client sees one answer`, async () => {
    await using pooler = await start(mode);
    const client = await pooler.connect();
    assert.deepEqual(
      await run(pooler, client, msg.query("INSERT INTO t SELECT flaky(3) RETURNING i")),
      {
        replies: [
          "RowDescription i:23:0",
          "DataRow 3",
          "CommandComplete INSERT 0 1",
          "ReadyForQuery I",
        ],
        runs: 3,
      },
    );
    const name = mode === "session" ? "" : "named";
    const insert = [
      msg.parse(name, "INSERT INTO late VALUES ($1)"),
      msg.bind(name, [1]),
      msg.execute(),
    ];
    assert.deepEqual(await run(pooler, client, insert, msg.sync()), {
      replies: ["ParseComplete", "BindComplete", "CommandComplete INSERT 0 1", "ReadyForQuery I"],
      runs: 3,
    });
    assert.equal(await client.value("SELECT (SELECT count(*) FROM t) + count(*) FROM late"), "2");

    const hopeless = await run(pooler, client, msg.query("SELECT flaky(99)"));
    assert.equal(hopeless.runs, 4);
    assert.equal(hopeless.replies.filter((line) => line.startsWith("ERROR 40001")).length, 1);
    const { retries, give_ups } = (await pooler.console("SHOW RECOVERY")).find((row) =>
      row.database === "db"
    );
    assert.deepEqual([retries, give_ups], ["7", "1"]);
  });
}

Deno.test("a request is not run again once the next one has begun to be sent", async () => {
  await using pooler = await start("transaction");
  const client = await pooler.connect();
  client.send(msg.parse("gone", "TABLE t"), msg.sync());
  await client.replies();
  await pooler.postgres.query("DROP TABLE t");
  await pooler.console("RECONNECT");
  client.send(
    msg.query("SELECT flaky(2)"),
    msg.bind("gone"),
    msg.execute(),
    msg.sync(),
    msg.query("SELECT 1"),
  );
  const replies = await client.replies("Z", 2);
  assert.deepEqual(replies.map((line) => line.slice(0, 11)), [
    ...["RowDescript", "ERROR 40001", "ReadyForQue"],
    ...["ERROR 42P01", "ReadyForQue"],
  ]);
});

Deno.test("a notification that arrives during a failed attempt is not lost with it", async () => {
  await using pooler = await start("session");
  await using gate = await closedGate(pooler.postgres);
  const client = await pooler.connect();
  await client.query("LISTEN news");
  client.send(msg.query(`SELECT flaky(2 + length(g::text)) FROM (${gate.sql}) AS s (g)`));
  await gate.reached();
  await pooler.postgres.query("NOTIFY news");
  await gate.open();
  const replies = await client.replies();
  assert.equal(replies.filter((line) => line.startsWith("Notification")).length, 1, `${replies}`);
});

Deno.test("nothing is run again that may have committed, been seen, or be part of more", async () => {
  await using pooler = await start("transaction");
  const client = await pooler.connect();
  const extended = (sql) => [msg.parse("", sql), msg.bind(), msg.execute()];
  const requests = {
    "two statements": [msg.query("SELECT 1; SELECT flaky(2)")],
    "two Executes": [extended("SELECT 1"), extended("SELECT flaky(2)"), msg.sync()],
    "a Flush": [extended("SELECT flaky(2)"), msg.flush(), msg.sync()],
    "CALL": [msg.query("CALL flaky_procedure()")],
    "DO": [msg.query("DO 'BEGIN PERFORM flaky(2); END'")],
    "COPY": [msg.query("COPY (SELECT flaky(2)) TO STDOUT")],
    "a long request": [msg.query(`SELECT flaky(2) -- ${"x".repeat(70_000)}`)],
    "a long result": [
      msg.query(
        "SELECT repeat('x', 999), CASE i WHEN 99 THEN flaky(2) END FROM generate_series(1, 99) i",
      ),
    ],
  };
  for (const [kind, messages] of Object.entries(requests)) {
    const { replies, runs } = await run(pooler, client, ...messages);
    assert.deepEqual([replies.at(-2).slice(0, 11), runs], ["ERROR 40001", 1], kind);
  }
  await client.query("BEGIN");
  assert.equal((await run(pooler, client, msg.query("SELECT flaky(2)"))).runs, 1);
  await client.query("ROLLBACK");
  const unlisted = await pooler.connect({ database: "plain" });
  assert.equal((await run(pooler, unlisted, msg.query("SELECT flaky(2)"))).runs, 1);

  // A server that dies leaves the outcome unknown, whatever its last words were.
  await pooler.postgres.query("ALTER SEQUENCE calls RESTART");
  await assert.rejects(client.query("SELECT flaky(0), pg_terminate_backend(pg_backend_pid())"), {
    code: "57P01",
  });
  assert.equal(await pooler.postgres.value("SELECT last_value FROM calls"), "1");
});
