// Several clients share two servers, and each must see what its twin sees on a direct connection.
import assert from "node:assert/strict";
import * as fc from "fast-check";
import { freshDatabase, msg, startPooler, summarize } from "../support/mod.ts";

const CLIENTS = 4;
const SERVERS = 2;
const SEED = Number(Deno.env.get("TEST_SEED") ?? 7);
const RUNS = Number(Deno.env.get("TEST_RUNS") ?? 25);

const oneOf = (...texts) => fc.constantFrom(...texts);
const text = (parts, ...slots) =>
  fc.tuple(...slots).map((values) => parts.reduce((all, part, i) => all + values[i - 1] + part));
const VALUES = {
  work_mem: ["5MB", "6MB"],
  "app.tenant": ["1", "it''s"],
  timezone: ["UTC", "Asia/Tokyo"],
  search_path: ["public", "pg_catalog"],
  application_name: ["x", "y"],
  role: ["pg_monitor", "none"],
};
const setting = oneOf(...Object.keys(VALUES));
const pair = setting.chain((name) => oneOf(...VALUES[name]).map((value) => ({ name, value })));
const name = oneOf("a", "b");
const LOOK = `SELECT user, ${
  Object.keys(VALUES).map((n) => `coalesce(current_setting('${n}', true), '')`)
}`;

const statement = fc.oneof(
  { weight: 4, arbitrary: fc.constant(LOOK) },
  {
    weight: 4,
    arbitrary: oneOf(
      "BEGIN",
      "COMMIT",
      "COMMIT",
      "ROLLBACK",
      "SAVEPOINT s",
      "ROLLBACK TO s",
      "SELECT 1/0",
    ),
  },
  {
    weight: 3,
    arbitrary: fc.tuple(oneOf("", "LOCAL"), pair).map(([scope, p]) =>
      `SET ${scope} ${p.name} = '${p.value}'`
    ),
  },
  fc.tuple(pair, fc.boolean()).map(([p, local]) =>
    `SELECT set_config('${p.name}', '${p.value}', ${local})`
  ),
  text`RESET ${setting}`,
  oneOf("RESET ALL", "DISCARD ALL", "DEALLOCATE ALL", "DISCARD TEMP", "CLOSE ALL", "UNLISTEN *"),
  text`PREPARE ${name} AS SELECT ${fc.nat(3)}, 'client $ID'`,
  { weight: 2, arbitrary: text`${oneOf("EXECUTE", "EXECUTE", "DEALLOCATE")} ${name}` },
  text`SELECT ${oneOf("pg_try_advisory_lock", "pg_advisory_unlock", "pg_advisory_unlock")}($ID)`,
  oneOf("CREATE TEMP TABLE t AS SELECT $ID", "TABLE t", "DROP TABLE t"),
  oneOf("DECLARE c CURSOR WITH HOLD FOR SELECT $ID", "FETCH c", "CLOSE c"),
  text`${oneOf("LISTEN", "UNLISTEN")} ${name}`,
);
const request = fc.oneof(
  { weight: 4, arbitrary: statement.map((sql) => [["query", sql]]) },
  fc.array(statement, { minLength: 2, maxLength: 3 }).map((all) => [["query", all.join("; ")]]),
  { weight: 2, arbitrary: statement.map((sql) => [["extended", sql], ["sync"]]) },
  // PostgreSQL lets a prepared EXECUTE change its shape unannounced, which the pooler refuses.
  // And it dies of an EXECUTE that runs a savepoint command.
  fc.tuple(name, statement.filter((sql) => !/^(EXECUTE|SAVEPOINT|ROLLBACK TO)/.test(sql))).map((
    [n, sql],
  ) => [["parse", n, sql], ["sync"]]),
  name.map((n) => [["bind", n], ["execute"], ["sync"]]),
  name.map((n) => [["close", n], ["sync"]]),
);
const script = fc.array(fc.tuple(fc.nat(CLIENTS - 1), request), { minLength: 40, maxLength: 80 });

async function exchange(client, id, messages) {
  client.send(
    messages.map(([kind, ...args]) => msg[kind](...args.map((arg) => arg.replaceAll("$ID", id)))),
  );
  // Reports are compared by where they end up.
  const lines = (await client.readUntil("Z")).filter(({ type }) => type !== "S").map(summarize);
  const { application_name, TimeZone, is_superuser } = client.parameters;
  return [...lines, application_name, TimeZone, is_superuser];
}

async function channels(database, client) {
  await client.query("ROLLBACK");
  await client.query("LISTEN last");
  await database.query("NOTIFY a; NOTIFY b; NOTIFY last");
  while (client.notifications.at(-1)?.channel !== "last") await client.read();
  await client.close();
  return client.notifications.map(({ channel }) => channel);
}

Deno.test("random session commands act as they do on a direct connection", async () => {
  await using pooler = await startPooler({ pool_mode: "transparent", default_pool_size: SERVERS }, {
    postgres: "fresh",
  });
  await using direct = await freshDatabase();
  await using admin = await pooler.admin();
  await fc.assert(
    fc.asyncProperty(script, async (steps) => {
      const pairs = [];
      const history = [];
      try {
        for (let id = 0; id < CLIENTS; id++) {
          const parameters = id % 2
            ? { application_name: `c${id}`, options: "-c work_mem=7MB -c app.tenant=0" }
            : {};
          pairs.push([await pooler.connect({ parameters }), await direct.connect({ parameters })]);
        }
        const holders = new Set();

        for (const [id, messages] of steps) {
          // A client that would have to wait for a server misses its turn.
          if (holders.size === SERVERS && !holders.has(id)) continue;
          const [pooled, twin] = pairs[id];
          history.push(`${id} ${messages.join(" | ").replaceAll(LOOK, "LOOK")}`);
          assert.deepEqual(
            await exchange(pooled, id, messages),
            await exchange(twin, id, messages),
          );
          const { localPort } = pooled.socket;
          const row = (await admin.query("SHOW CLIENTS")).find((c) =>
            c.database === "db" && Number(c.port) === localPort
          );
          holders[row.state === "active" ? "add" : "delete"](id);
        }
        // Every listener hears each round of notifications, so only the first can be compared.
        const [pooled, twin] = pairs[[...holders][0] ?? steps.at(-1)[0]];
        assert.deepEqual(await channels(pooler.postgres, pooled), await channels(direct, twin));
      } catch (cause) {
        throw new Error([...history, ...pooler.logLines(/WARNING|ERROR/)].join("\n"), { cause });
      } finally {
        for (const client of pairs.flat()) await client.close();
        await pooler.until({ cl_active: 0, sv_active: 0, sv_tested: 0 });
        await direct.until(
          "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database()",
          1,
        );
      }
    }),
    { seed: SEED, numRuns: RUNS, path: Deno.env.get("TEST_PATH"), endOnFailure: true },
  );
});
