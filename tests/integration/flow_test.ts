import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { createHash, randomBytes } from "node:crypto";
import { closedGate, msg, sleep, startPooler, valuesOf, waitFor } from "../support/mod.ts";

const MIB = 1 << 20;
const md5 = (bytes) => createHash("md5").update(bytes).digest("hex");
const settings = { pool_mode: "transaction", default_pool_size: 2 };

/** Waits until a count has started and then stood still, which is what back-pressure looks like. */
async function plateau(read) {
  return await waitFor("progress to stall", async () => {
    const before = await read();
    await sleep(150);
    return before === await read() && before;
  });
}

for (
  const [name, wrap, type] of [
    ["result", (sql) => sql, "D"],
    ["COPY", (sql) => `COPY (${sql}) TO STDOUT`, "d"],
  ]
) {
  Deno.test(`a huge ${name} waits in the server for a slow reader, and arrives whole`, async () => {
    const rows = 1000;
    await using pooler = await startPooler(settings, { postgres: "fresh" });
    const [reader, other] = await pooler.connect(2);
    await other.query("CREATE SEQUENCE sent");
    reader.send(
      msg.query(
        wrap(`SELECT nextval('sent'), repeat('x', 50000) FROM generate_series(1, ${rows})`),
      ),
    );
    const sent = await plateau(async () => +await other.value("SELECT last_value - 1 FROM sent"));
    assert(sent < rows * 0.8, `${sent} of ${rows} rows left the server with nobody reading`);

    let received = 0;
    for (let message; (message = await reader.read()).type !== "Z";) {
      if (message.type !== type) continue;
      const [n, text] = type === "D" ? valuesOf(message) : String(message.body).trim().split("\t");
      assert.deepEqual([+n, text.length], [++received, 50000]);
    }
    assert.equal(received, rows);
  });
}

for (const obstacle of ["its server is busy", "it has no server yet"]) {
  Deno.test(`a client's flood is left in its own socket while ${obstacle}`, async () => {
    await using pooler = await startPooler({ ...settings, default_pool_size: 1 });
    await using gate = await closedGate(pooler.postgres);
    const [client, other] = await pooler.connect(2);
    const blocked = obstacle === "its server is busy" ? client : other;
    blocked.send(msg.query(gate.sql));
    await gate.reached();

    const total = 48;
    const batch = [msg.extended("SELECT length($1::text)", ["x".repeat(MIB)]), msg.sync()];
    let written = 0;
    const flood = (async () => {
      for (; written < total; written++) await client.write(batch);
    })();
    assert(await plateau(() => written + 1) < total * 0.8, `${written} MiB were swallowed`);
    await gate.open();
    await blocked.result();
    await flood;
    for (let n = 0; n < total; n++) assert.deepEqual(await client.result(), [{ 0: String(MIB) }]);
  });
}

Deno.test("large messages of each kind pass intact in both directions", async () => {
  await using pooler = await startPooler(settings, { postgres: "fresh" });
  const client = await pooler.connect();
  const bytes = randomBytes(2 * MIB + 1);
  const text = bytes.toString("base64");

  assert.equal(md5(await client.value(`SELECT '${text}'`)), md5(text), "Query and DataRow");
  assert.equal(await client.value(`SELECT md5('${text}')`, []), md5(text), "Parse");
  await assert.rejects(client.query(`SELECT '${text}'::int`), (e) => e.message.includes(text));

  client.send(
    msg.parse("s", "SELECT $1::bytea"),
    msg.bind("s", [bytes], { formats: [1], resultFormats: [1] }),
    msg.execute(),
    msg.sync(),
  );
  const row = (await client.readUntil("Z")).find(({ type }) => type === "D");
  assert.equal(md5(row.body.subarray(6)), md5(bytes), "named Bind");

  await client.query("CREATE TABLE t (v text)");
  client.send(msg.query("COPY t FROM STDIN"), msg.copyData(`${text}\n`), msg.copyDone());
  await client.result();
  assert.equal(await client.value("SELECT md5(v) FROM t"), md5(text), "CopyData");

  client.send(
    msg.functionCall(+await client.value("SELECT 'md5(text)'::regprocedure::oid"), [text]),
  );
  assert.deepEqual(await client.replies(), [
    `FunctionCallResponse ${md5(text)}`,
    "ReadyForQuery I",
  ]);
});

Deno.test("messages of every size around a buffer's edge keep their framing", async () => {
  await using pooler = await startPooler(settings);
  const client = await pooler.connect();
  client.send(msg.parse("echo", "SELECT $1::text"), msg.sync());
  await client.result();
  for (const edge of [4096, 16384, 65536]) {
    const sizes = Array.from({ length: 48 }, (_, n) => edge - 44 + n);
    for (const size of sizes) {
      client.send(msg.bind("echo", [Buffer.alloc(size, "y")]), msg.execute(), msg.sync());
      assert.equal((await client.result())[0][0], "y".repeat(size));
    }
  }
});

Deno.test("a client that pipelines without reading does not deadlock others", async () => {
  await using pooler = await startPooler(settings);
  const [client, other] = await pooler.connect(2);
  const count = 200;
  const batch = [msg.extended("SELECT $1::text", ["z".repeat(50_000)]), msg.sync()];
  client.send(Array(count).fill(batch).flat());
  assert.equal(await other.value("SELECT 1"), "1");
  for (let n = 0; n < count; n++) assert.equal((await client.result())[0][0].length, 50_000);
  await pooler.until({ sv_active: 0 });
});

Deno.test("a large result passes whole through tiny socket buffers", async () => {
  await using pooler = await startPooler({ ...settings, tcp_socket_buffer: 4096 });
  const client = await pooler.connect();
  assert.equal((await client.value(`SELECT repeat('x', ${2 * MIB})`)).length, 2 * MIB);
});
