// Prepared statements around failures, in conversations that the simulation found.
import assert from "node:assert/strict";
import { msg, startPooler } from "../support/mod.ts";

const run = (name: string) => [msg.bind(name), msg.execute(), msg.sync()];

Deno.test("EXECUTE in a failed transaction is answered while statements await closing", async () => {
  await using pooler = await startPooler({ pool_mode: "transparent", max_prepared_statements: 1 });
  const client = await pooler.connect();
  await client.query("BEGIN");
  client.send(msg.parse("a", "SELECT 1"), msg.parse("b", "SELECT 2"), msg.sync(), msg.query("bad"));
  await client.replies("Z", 2);
  await assert.rejects(client.query("EXECUTE a"), { code: "25P02" });
});

Deno.test("a discarded Close and Parse leave a name its text, in statement mode", async () => {
  await using pooler = await startPooler({ pool_mode: "statement" });
  const client = await pooler.connect();
  client.send(msg.parse("a", "SELECT 'kept'"), msg.sync());
  client.send(msg.parse("", "bad"), msg.close("a"), msg.parse("a", "SELECT 'lost'"), msg.sync());
  await client.replies("Z", 2);
  client.send(run("a"));
  assert.ok((await client.replies()).includes("DataRow kept"));
});

Deno.test("the unnamed statement survives a vanished neighbour, but not a refused Parse", async () => {
  await using pooler = await startPooler({ pool_mode: "transaction", default_pool_size: 1 });
  const [client, vanishing, holder] = await pooler.connect(3);
  client.send(msg.parse("", "SELECT 'mine'"), msg.sync());
  await client.replies();
  vanishing.send(msg.parse("", "SELECT 'theirs'"), msg.flush());
  await vanishing.read();
  vanishing.kill();
  client.send(run(""));
  assert.ok((await client.replies()).includes("DataRow mine"));

  await holder.query("BEGIN");
  client.send(msg.parse("", "SELECT 'new'"), msg.sync());
  await pooler.until({ cl_waiting: 1 });
  await client.cancel();
  await assert.rejects(client.result(), { code: "57014" });
  await holder.query("COMMIT");
  client.send(run(""));
  await assert.rejects(client.result(), { code: "26000" });
});
