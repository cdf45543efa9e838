// Each bad packet must end its own connection, or get an error, and disturb nobody else.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { conversationTests, msg, startPooler } from "../support/mod.ts";

const { cstring, int16, int32, message, query, sync } = msg;
const bytes = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
const VERSION = int32(msg.PROTOCOL_3_0);

const BEFORE_LOGIN = {
  "an HTTP request": bytes("GET / HTTP/1.1\r\nHost: x\r\n\r\n"),
  "a length of zero": bytes(int32(0), VERSION),
  "a length shorter than the header": bytes(int32(7), VERSION),
  "a negative length": bytes(int32(-1), VERSION),
  "a huge startup packet": bytes(int32(1 << 30), VERSION),
  "protocol 2": message("", int32(0x20000), Buffer.alloc(288)),
  "protocol 4": msg.startup({ user: "postgres", database: "db" }, 0x40000),
  "no user": msg.startup({ database: "db" }),
  "an unterminated value": message("", VERSION, cstring("user"), bytes("postgres")),
  "a cancel request with no key": msg.cancelRequest(bytes()),
  "a Query": query("SELECT 1"),
  "a TLS handshake": bytes([0x16, 3, 1, 0, 5, 1, 0, 0, 1, 0]),
};

const AFTER_LOGIN = {
  "an unknown type": message("?"),
  "a server's message": message("Z", bytes("I")),
  "a password": msg.password("late"),
  "a second startup packet": msg.startup({ user: "postgres" }),
  "a length of three": bytes("Q", int32(3)),
  "a negative length": bytes("P", int32(-5)),
  "a Query over max_packet_size": bytes("Q", int32(200_000), "SELECT"),
  "a Bind over max_packet_size": bytes("B", int32(2 ** 31 - 1), "\0s\0"),
};

// These are framed correctly, so PostgreSQL answers with an error and carries on.
const BAD_BODIES = {
  "an empty Query": message("Q"),
  "an unterminated Query": message("Q", bytes("SELECT 1")),
  "an empty Parse": message("P"),
  "a Parse with an unterminated text": message("P", cstring("s"), bytes("SELECT 1")),
  "a Parse that lacks its types": message("P", cstring("s"), cstring("SELECT 1"), int16(3)),
  "a Bind with an unterminated name": message("B", cstring(""), bytes("s")),
  "an empty Describe": message("D"),
  "a Describe of an unknown kind": message("D", cstring("Xs")),
  "a Close with an unterminated name": message("C", bytes("Ss")),
  "an empty Execute": message("E"),
};

const settings = { pool_mode: "transaction", default_pool_size: 2, max_packet_size: 100_000 };

Deno.test("a malformed packet closes its own connection only", async (t) => {
  await using pooler = await startPooler(settings, { postgres: "fresh" });
  const bystander = await pooler.connect();
  await bystander.query("CREATE TABLE t (n int)");
  await bystander.query("BEGIN");

  for (const [name, packet] of Object.entries(BEFORE_LOGIN)) {
    await t.step(`before login, ${name}`, async () => {
      const client = await pooler.open();
      client.send(packet);
      assert(!(await client.closed()).includes("Authentication 0"));
    });
  }

  for (const [name, packet] of Object.entries(AFTER_LOGIN)) {
    await t.step(`when idle and in mid-batch, ${name}`, async () => {
      for (const before of [[], [msg.extended("INSERT INTO t VALUES (1)")]]) {
        const client = await pooler.connect();
        client.send(before, packet, sync());
        assert(!(await client.closed()).includes("ReadyForQuery I"));
      }
    });
  }

  await t.step("a row over max_packet_size", async () => {
    const client = await pooler.connect();
    client.send(query("SELECT repeat('x', 200000)"));
    assert(!(await client.closed()).some((line) => line.startsWith("DataRow")));
  });

  assert.equal(await bystander.value("SELECT count(*) FROM t"), "0");
  assert.equal(bystander.status, "T");
  assert.equal(await (await pooler.connect()).value("SELECT 1"), "1");
  await pooler.until({ sv_active: 1, cl_active: 2 });
});

const same = conversationTests({}, { modes: ["transaction", "transparent", "session"] });

for (const [name, packet] of Object.entries(BAD_BODIES)) {
  same(`${name} gets an error, and the server stays in step`, async (other, { connect }) => {
    const client = await connect();
    client.send(packet, sync());
    const replies = await client.replies("E");
    assert.match(replies[0], /^(ERROR|FATAL) 08P01/);
    client.kill();
    await other.query("SELECT 1");
  }, { normalize: (line) => /^(ERROR|FATAL|ReadyForQuery)/.test(line) ? undefined : line });
}
