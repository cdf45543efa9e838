import assert from "node:assert/strict";
import { msg, startPooler } from "../support/mod.ts";

Deno.test("in statement mode a discarded Parse can be bound, as with PgBouncer, or made again", async () => {
  await using pooler = await startPooler({ pool_mode: "statement" });
  const client = await pooler.connect();
  client.send(msg.parse("", "nonsense"), msg.parse("early", "SELECT 1"));
  await client.readUntil("E");
  client.send(msg.parse("late", "SELECT 2"), msg.parse("again", "SELECT 3"), msg.sync());
  await client.readUntil("Z");
  const use = (name) => [msg.bind(name), msg.execute()];
  client.send(use("early"), use("late"), msg.parse("again", "SELECT 4"), use("again"), msg.sync());
  const rows = (await client.replies()).filter((line) => /^(DataRow|ERROR)/.test(line));
  assert.deepEqual(rows, ["DataRow 1", "DataRow 2", "DataRow 4"]);
});
