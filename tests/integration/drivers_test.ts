import assert from "node:assert/strict";
import { Readable } from "node:stream";
import { text } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import pg from "pg";
import copyStreams from "pg-copy-streams";
import postgres from "postgres";
import { closedGate, startPooler } from "../support/mod.ts";

const ROWS = Array.from({ length: 2000 }, (_, n) => `${n}\n`);
const times = (count, action) => Promise.all(Array.from({ length: count }, (_, n) => action(n)));

async function start() {
  const pooler = await startPooler({ pool_mode: "transaction", default_pool_size: 2 }, {
    postgres: "fresh",
  });
  await pooler.postgres.query("CREATE TABLE t (n int)");
  return pooler;
}

Deno.test("node-postgres, with ten connections on two servers", async (t) => {
  await using pooler = await start();
  const pool = new pg.Pool({ connectionString: pooler.url(), max: 10 });
  await using _ = { [Symbol.asyncDispose]: () => pool.end() };
  async function withClient(action) {
    const client = await pool.connect();
    return await action(client).finally(() => client.release());
  }

  await t.step("transactions", async () => {
    await times(40, (n) =>
      withClient(async (client) => {
        await client.query("BEGIN");
        await client.query("INSERT INTO t VALUES ($1)", [n]);
        await client.query(n % 2 ? "ROLLBACK" : "COMMIT");
      }));
    const { rows } = await pool.query("SELECT count(*)::int, sum(n % 2)::int AS odd FROM t");
    assert.deepEqual(rows, [{ count: 20, odd: 0 }]);
  });

  await t.step("prepared statements", async () => {
    await times(200, async (n) => {
      const statement = {
        name: `add${n % 3}`,
        text: `SELECT $1::int + ${n % 3} AS v`,
        values: [n],
      };
      assert.deepEqual((await pool.query(statement)).rows, [{ v: n + n % 3 }]);
    });
  });

  await t.step("COPY, after one that fails", () =>
    withClient(async (client) => {
      const load = (rows) =>
        pipeline(Readable.from(rows), client.query(copyStreams.from("COPY t FROM STDIN")));
      await client.query("TRUNCATE t");
      await assert.rejects(load(["bad\n"]), { code: "22P02" });
      await load(ROWS);
      // Not copyStreams.to, which hangs under Deno 2.9 even on a direct connection.
      const copied = [];
      client.connection.on("copyData", ({ chunk }) => copied.push(String(chunk)));
      await client.query("COPY t TO STDOUT");
      assert.deepEqual(copied, ROWS);
    }));
});

Deno.test("postgres.js, with ten connections on two servers", async (t) => {
  await using pooler = await start();
  const sql = postgres(pooler.url(), { max: 10 });
  await using _ = { [Symbol.asyncDispose]: () => sql.end({ timeout: 1 }) };

  await t.step("transactions and savepoints", async () => {
    await times(40, (n) =>
      sql.begin(async (tx) => {
        await tx`INSERT INTO t VALUES (${n})`;
        await assert.rejects(tx.savepoint((sp) => sp`INSERT INTO t VALUES (${n} / 0)`));
      }));
    assert.deepEqual({ ...(await sql`SELECT count(*)::int FROM t`)[0] }, { count: 40 });
  });

  await t.step("pipelined prepared statements", async () => {
    await times(300, async (n) => assert.equal((await sql`SELECT ${n}::int * 2 AS v`)[0].v, n * 2));
  });

  await t.step("COPY, then a cursor", async () => {
    await sql`TRUNCATE t`;
    await pipeline(Readable.from(ROWS), await sql`COPY t FROM STDIN`.writable());
    assert.equal(await text(await sql`COPY t TO STDOUT`.readable()), ROWS.join(""));
    let seen = 0;
    for await (const rows of sql`SELECT n FROM t`.cursor(300)) seen += rows.length;
    assert.equal(seen, ROWS.length);
  });

  await t.step("cancel", async () => {
    await using gate = await closedGate(pooler.postgres);
    const running = sql.unsafe(gate.sql).execute();
    const rejected = assert.rejects(async () => await running, { code: "57014" });
    await gate.reached();
    running.cancel();
    await rejected;
  });
});
