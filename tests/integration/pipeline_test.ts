import { Buffer } from "node:buffer";
import { batches, conversationTests, msg, sleep } from "../support/mod.ts";

const { bind, close, closePortal, describe, describePortal, execute, extended } = msg;
const { flush, functionCall, parse, query, sync } = msg;

const same = conversationTests({}, {
  modes: ["transaction", "transparent", "session"],
  setup: "CREATE TABLE IF NOT EXISTS t (n int UNIQUE DEFERRABLE INITIALLY DEFERRED); DELETE FROM t",
});

const INT4PL = 177;
const INT4DIV = 154;
const contents = query("SELECT n FROM t ORDER BY n");

// PostgreSQL finds each of these faults at a different message.
const FAILURES = {
  Parse: extended("SELEC 1"),
  Bind: extended("SELECT $1::int", ["one"]),
  Describe: describePortal("missing"),
  Execute: extended("SELECT 1 / n FROM generate_series(1, 0, -1) n"),
};

same(
  "three batches in one write, the middle one slow",
  batches(["1", "2 FROM pg_sleep(0.03)", "3"].flatMap((s) => [extended(`SELECT ${s}`), sync()])),
);

same("another client waits until the whole pipeline is answered", async (client, { connect }) => {
  const other = await connect();
  client.send(
    ["1", "2 FROM pg_sleep(0.03)", "3"].flatMap((s) => [extended(`SELECT ${s}`), sync()]),
  );
  await client.readUntil("Z");
  await Promise.all([other.query("SELECT 'other'"), client.readUntil("Z", 2)]);
});

same(
  "five hundred batches in one write",
  batches(Array.from({ length: 500 }, (_, n) => [extended("SELECT $1::int", [n]), sync()]).flat()),
);

same("a pipeline that arrives a byte at a time", async (client) => {
  const all = [parse("s", "SELECT $1"), bind("s", ["x"]), execute(), sync(), query("SELECT 2")];
  for (const byte of Buffer.concat(all)) {
    await client.write(Buffer.from([byte]));
    await sleep(0);
  }
  await client.readUntil("Z", 2);
});

same("the head of the next batch arrives with the last one", async (client, { connect }) => {
  const other = await connect();
  const next = Buffer.concat([extended("SELECT 'next'"), sync()]);
  for (const cut of [1, 4, 5, 9, next.length - 1]) {
    client.send(extended("SELECT 'first'"), sync(), next.subarray(0, cut));
    await client.readUntil("Z");
    other.send(query("SELECT 'other'"));
    client.send(next.subarray(cut));
    await Promise.all([client.readUntil("Z"), other.readUntil("Z")]);
  }
});

for (const [stage, failure] of Object.entries(FAILURES)) {
  same(`a batch fails at ${stage} with the next one's description on its way`, async (client) => {
    client.send(failure, sync(), parse("s", "SELECT $1::int + 1"), describe("s"), flush());
    await client.readUntil("Z");
    await client.readUntil("TE");
    await batches([bind("s", [41]), execute(), sync()])(client);
  });

  same(`a Query sent after a failed ${stage}, before Sync, is discarded`, async (client) => {
    client.send(failure, query("INSERT INTO t VALUES (1)"), functionCall(INT4PL, [1, 2]));
    await client.readUntil("E");
    client.send(query("INSERT INTO t VALUES (2)"));
    await batches([sync()], [contents])(client);
  });

  same(
    `a failure at ${stage} undoes its own batch and no other`,
    batches([
      [extended("INSERT INTO t VALUES (1)"), sync()],
      [extended("INSERT INTO t VALUES (2)"), failure, extended("INSERT INTO t VALUES (3)"), sync()],
      [extended("INSERT INTO t VALUES (4)"), sync(), contents],
    ].flat()),
  );
}

same(
  "a commit that fails at Sync",
  batches([extended("INSERT INTO t VALUES (1), (1)"), sync(), extended("SELECT 2"), sync()]),
);

for (
  const [name, batch] of Object.entries({
    "a Query, then a batch": [query("SELECT 1"), extended("SELECT 2"), sync()],
    "a batch, then a Query": [extended("SELECT 1"), sync(), query("SELECT 2")],
    "a Query inside a batch": [
      extended("SELECT 1"),
      query("SELECT 2"),
      extended("SELECT 3"),
      sync(),
    ],
    "a batch ended by a Query alone": [extended("INSERT INTO t VALUES (1)"), contents],
    "a failing Query, then a batch": [query("SELECT 1 / 0"), extended("SELECT 2"), sync()],
    "a failing Query inside a batch": [
      extended("INSERT INTO t VALUES (1)"),
      query("SELECT 1 / 0"),
      extended("SELECT count(*) FROM t"),
      sync(),
    ],
    "several Queries, some empty": [query("SELECT 1; SELECT 2"), query(""), query(";"), contents],
    "an empty statement": [parse("", ""), describe(), bind(), describePortal(), execute(), sync()],
    "nothing but Syncs": [sync(), sync(), sync()],
    "two transactions": "BEGIN;INSERT INTO t VALUES (1);COMMIT;BEGIN;DELETE FROM t;ROLLBACK;TABLE t"
      .split(";").map(query),
    "a notice among the replies": [extended("DO 'BEGIN RAISE NOTICE ''hello''; END'"), sync()],
    "function calls among Queries": [
      functionCall(INT4PL, [1, 2]),
      query("SELECT 1"),
      functionCall(INT4DIV, [1, 0]),
      functionCall(INT4PL, [null, 2]),
    ],
    "closing what does not exist": [close("none"), closePortal("none"), close(), sync()],
  })
) same(`one write with ${name}`, batches(batch));

same("replies to a Flush arrive without Sync, step by step", async (client) => {
  for (const name of ["", "named"]) {
    client.send(parse(name, "SELECT $1::text"), describe(name), flush());
    await client.readUntil("T");
    client.send(bind(name, ["x"]), flush());
    await client.readUntil("2");
    client.send(execute(), flush());
    await client.readUntil("C");
    client.send(close(name), flush());
    await client.readUntil("3");
    await batches([sync()])(client);
  }
});

same("a portal is read in pieces across Syncs, inside a transaction", async (client) => {
  await client.query("BEGIN");
  await batches(
    [parse("", "SELECT generate_series(1, 5)"), bind("", [], { portal: "p" }), sync()],
    [execute("p", 2), sync()],
    [execute("p", 2), execute("p", 2), closePortal("p"), sync()],
    [query("COMMIT")],
    [execute("p"), sync()],
  )(client);
});

for (
  const [name, before] of Object.entries({
    "as the first message": [],
    "after a finished batch": [extended("SELECT 1"), sync()],
    "after a Query": [query("SELECT 1")],
  })
) {
  same(`a lone Flush ${name} holds no server`, async (client, { connect }) => {
    await batches([...before, flush(), flush()])(client);
    await (await connect()).query("SELECT 'other'");
  });
}

same("an unfinished batch keeps its server from other clients", async (client, side) => {
  const other = await side.connect();
  client.send(extended("SELECT 1"), sync(), extended("INSERT INTO t VALUES (1)"), flush());
  await client.readUntil("C", 2);
  other.send(query("SELECT 'other'"));
  await side.pooler?.until({ cl_waiting: 1 });
  await batches([FAILURES.Execute, sync()], [contents])(client);
  await other.readUntil("Z");
}, { modes: ["transaction"] });
