import assert from "node:assert/strict";
import { startPooler, waitFor } from "../support/mod.ts";

/** Queues the clients behind `holder` in the order given, and returns the order in which they ran. */
async function servedOrder(pooler, holder, clients, beforeLast = () => {}) {
  await holder.query("BEGIN");
  const times = [];
  for (const [name, client] of Object.entries(clients)) {
    if (times.length === Object.keys(clients).length - 1) await beforeLast();
    times.push(
      client.value("SELECT extract(epoch FROM clock_timestamp())").then((time) => [name, time]),
    );
    await pooler.until({ cl_waiting: times.length });
  }
  await holder.query("COMMIT");
  return (await Promise.all(times)).sort((a, b) => a[1] - b[1]).map(([name]) => name);
}

Deno.test("higher priority goes first, equals in order, and a client can only lower its own", async () => {
  await using pooler = await startPooler({
    pool_mode: "transaction",
    default_pool_size: 1,
    priority_aging: 0,
  }, {
    databases: { db: "user=postgres priority=1" },
    users: { urgent: "priority=5" },
    auth: { urgent: "" },
  });
  const asking = (priority) => pooler.connect({ parameters: { "pgsluice.priority": priority } });
  const holder = await pooler.connect();
  const clients = {
    humble: await asking("-3"),
    first: await pooler.connect(),
    pushy: await asking("100"),
    urgent: await pooler.connect({ user: "urgent" }),
  };
  assert.deepEqual(await servedOrder(pooler, holder, clients), [
    "urgent",
    "first",
    "pushy",
    "humble",
  ]);

  await pooler.reload({ priority_aging: "10ms" });
  const aged = () =>
    waitFor("the wait to add up", async () => {
      const pool = (await pooler.console("SHOW POOLS")).find((row) => row.database === "db");
      return pool.maxwait > 0 || pool.maxwait_us > 100_000;
    });
  const { humble, urgent } = clients;
  assert.deepEqual(await servedOrder(pooler, holder, { humble, urgent }, aged), [
    "humble",
    "urgent",
  ]);
});

Deno.test("a server that its own pool does not need goes to the best claim among the others", async () => {
  await using pooler = await startPooler({
    pool_mode: "transaction",
    max_user_connections: 1,
    priority_aging: 0,
  }, {
    databases: { urgent: "priority=5", middling: "priority=3", humble: "priority=1" },
  });
  const clients = {};
  for (const database of ["middling", "urgent", "humble"]) {
    clients[database] = await pooler.connect({ database });
  }
  const holder = await pooler.connect();
  await holder.query("BEGIN");
  const served = [];
  const answers = [];
  for (const [name, client] of Object.entries(clients)) {
    answers.push(client.query("SELECT 1").then(() => served.push(name)));
    await pooler.until({ cl_waiting: 1 }, name);
  }
  await holder.query("COMMIT");
  await Promise.all(answers);
  assert.deepEqual(served, ["urgent", "middling", "humble"]);
});

Deno.test("priority also decides between pools that share a limit", async () => {
  await using pooler = await startPooler({
    pool_mode: "transaction",
    max_user_connections: 1,
    priority_aging: 0,
  }, {
    databases: { urgent: "priority=5" },
  });
  const urgent = await pooler.connect({ database: "urgent" });
  const [holder, ordinary] = await pooler.connect(2);
  assert.deepEqual(await servedOrder(pooler, holder, { ordinary, urgent }), ["urgent", "ordinary"]);
});
