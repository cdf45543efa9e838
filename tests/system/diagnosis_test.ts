// Diagnoses that take seconds of real time to come about.
import assert from "node:assert/strict";
import { msg, sharedPostgres, startProxy, waitFor } from "../support/mod.ts";
import { app, startObserved } from "../support/observed.ts";

Deno.test("SHOW BLOCKERS gives up on a silent server, and a steady application stops growing", async () => {
  using proxy = await startProxy(await sharedPostgres());
  await using pooler = await startObserved({ stats_period: 1 }, { databases: { db: proxy.entry } });
  await pooler.connect(3, app("steady"));
  proxy.hold();
  const asked = pooler.console("SHOW BLOCKERS");
  await assert.rejects(asked, /cannot ask 127.0.0.1:\d+: no answer within 5 s/);
  proxy.release();
  assert.deepEqual(await pooler.console("SHOW BLOCKERS"), []);

  await waitFor("no growth", async () => {
    return (await pooler.console("SHOW APPLICATIONS"))[0].growth === "0";
  });
  await pooler.connect(2, app("steady"));
  const [row] = await pooler.console("SHOW APPLICATIONS");
  assert.deepEqual([row.connections, row.growth], ["5", "2"]);
  assert(row.growth_seconds >= 5 && row.oldest_seconds >= 5 && row.longest_idle_seconds >= 5);
});

Deno.test("a pause, an outage and a shared limit each get their own sentence", async () => {
  const postgres = await sharedPostgres();
  const { name: other } = await postgres.createRole();
  using proxy = await startProxy(postgres);
  await using pooler = await startObserved({}, {
    databases: { limited: "max_db_connections=1", lost: proxy.entry },
    auth: { [other]: "" },
  });
  const waiters = [
    await pooler.connect(),
    await pooler.connect({ database: "lost" }),
    await pooler.connect({ database: "limited", user: other }),
  ];
  await (await pooler.connect(app("job", { database: "limited" }))).query("BEGIN");
  await pooler.console("PAUSE db");
  proxy.down();
  await pooler.until({ sv_idle: 0 }, "lost");
  for (const waiter of waiters) waiter.send(msg.query("SELECT 1"));
  const said = await waitFor("three stuck pools", async () => {
    const { stuck } = await pooler.state();
    return stuck.length === 3 && Object.fromEntries(stuck.map((p) => [p.database, p.stuck]));
  });
  assert.equal(said.db, "The database is paused.");
  assert.match(said.lost, /^No server can be opened: \w/);
  assert.equal(
    said.limited,
    "max_db_connections is reached: 1 of 1 server is held idle in a transaction by job.",
  );
});
