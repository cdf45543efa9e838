import { batches, conversationTests, msg } from "../support/mod.ts";

const { bind, copyData, copyDone, copyFail, execute, extended, flush, parse, query, sync } = msg;

const same = conversationTests({}, {
  modes: ["transaction", "transparent", "session"],
  setup: `CREATE TABLE IF NOT EXISTS t (n int UNIQUE DEFERRABLE INITIALLY DEFERRED); DELETE FROM t`,
});

const COPY = "COPY t FROM STDIN";
const contents = [query("SELECT count(*), sum(n) FROM t")];

// libpq sends a Sync behind Execute, which PostgreSQL ignores during the copy, and one at the end.
const STYLES = {
  "simple COPY": { start: [query(COPY)], end: [] },
  "extended COPY with both Syncs": { start: [extended(COPY), sync()], end: [sync()] },
  "extended COPY with one Sync": { start: [extended(COPY), flush()], end: [sync()] },
  "prepared COPY": { start: [parse("c", COPY), bind("c"), execute(), sync()], end: [sync()] },
};

const ENDINGS = {
  "that completes": [copyData("1\n2"), copyData("0\n"), copyDone()],
  "with no rows": [copyDone()],
  "that the client fails": [copyData("1\n"), copyFail("changed my mind")],
  "with Sync and Flush among the data": [copyData("1\n"), sync(), flush(), sync(), copyDone()],
  "with a bad last row": [copyData("1\nbad"), copyDone()],
  "with a bad row, then CopyFail": [copyData("bad\n"), copyData("2\n"), copyFail("too late")],
  "that fails at commit": [copyData("1\n1\n"), copyDone()],
};

for (const [style, { start, end }] of Object.entries(STYLES)) {
  for (const [name, ending] of Object.entries(ENDINGS)) {
    same(`${style} ${name}`, async (client, { connect }) => {
      client.send(start);
      await client.readUntil("G");
      client.send(ending, end);
      await client.readUntil("Z");
      await batches(contents)(await connect());
    });
  }

  same(`${style} sent twice in one write, with a Query behind`, async (client) => {
    const [first, second] = [1, 2].map((n) => [copyData(`${n}\n`), copyDone(), ...end]);
    client.send(start, first, msg.close("c"), start, second, contents);
    await client.readUntil("Z", 3);
  });

  same(`${style} fails early while the client goes on sending`, async (client, { connect }) => {
    const other = await connect();
    client.send(start);
    await client.readUntil("G");
    client.send(copyData("bad\n"));
    await client.readUntil("E");
    for (let n = 0; n < 20; n++) await client.write(copyData(`${n}\n`.repeat(5000)));
    client.send(copyDone(), end);
    await client.readUntil("Z");
    await batches(contents)(other);
  });

  same(`${style} fails inside a transaction`, async (client) => {
    await client.query("BEGIN");
    client.send(start, copyData("bad\n"), copyDone(), end);
    await client.readUntil("Z");
    await batches(contents, [query("ROLLBACK")], contents)(client);
  });
}

same("copy messages that come after the error hold no server", async (client, { connect }) => {
  const other = await connect();
  client.send(query(COPY), copyData("bad\n"));
  await client.readUntil("Z");
  for (
    const late of [copyData("1\n"), copyData("2\n".repeat(100_000)), copyDone(), copyFail("x")]
  ) {
    await client.write(late);
    await batches(contents)(other);
  }
});

same("a COPY that never starts answers both its Syncs", async (client) => {
  client.send(extended("COPY missing FROM STDIN"), sync(), copyData("1\n"), copyDone(), sync());
  await client.readUntil("Z", 2);
});

same("a Sync that follows the bad row is answered", async (client) => {
  client.send(extended(COPY), sync(), copyData("bad\n"), sync(), copyDone(), sync());
  await client.readUntil("Z", 2);
});

same("one Query with two COPYs", async (client) => {
  client.send(query(`${COPY}; SELECT 'between'; ${COPY}`));
  for (const row of ["1\n", "2\n"]) {
    await client.readUntil("G");
    client.send(copyData(row), copyDone());
  }
  await client.readUntil("Z");
});

same("a large COPY in, then out", async (client) => {
  const rows = Array.from({ length: 1500 }, (_, n) => `${n}\n`);
  client.send(query(COPY), rows.map(copyData), copyDone());
  await client.readUntil("Z");
  await batches([query("COPY (TABLE t ORDER BY n) TO STDOUT")])(client);
});

for (
  const [name, sql] of Object.entries({
    "that completes": "COPY (SELECT generate_series(1, 3)) TO STDOUT",
    "in binary": "COPY (SELECT 1, 'a') TO STDOUT (FORMAT binary)",
    "that fails midway": "COPY (SELECT 6 / n FROM generate_series(2, 0, -1) n) TO STDOUT",
  })
) {
  same(
    `COPY out ${name}, with more pipelined behind`,
    batches([query(sql), extended(sql), sync(), extended(sql), extended("SELECT 1"), sync()]),
  );
}
