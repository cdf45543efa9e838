import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import {
  closedGate,
  conversationTests,
  isCancelRequest,
  msg,
  sharedPostgres,
  startPooler,
  startProxy,
} from "../support/mod.ts";

const { bind, execute, extended, parse, query, sync } = msg;
const settings = { pool_mode: "transaction", default_pool_size: 1 };
const CANCELED = { code: "57014", message: "canceling statement due to user request" };
const same = conversationTests({}, { modes: ["transaction", "transparent", "session"] });

for (const [protocol, version] of [["3.0", msg.PROTOCOL_3_0], ["3.2", msg.PROTOCOL_3_2]]) {
  same(`a running query is cancelled under protocol ${protocol}`, async (client, { postgres }) => {
    await using gate = await closedGate(postgres);
    client.send(query(gate.sql));
    await gate.reached();
    await client.cancel();
    await assert.rejects(client.result(), CANCELED);
  }, { login: { version } });
}

same("a cancel fails one batch of a pipeline, and the transaction", async (client, side) => {
  await using gate = await closedGate(side.postgres);
  await client.query("BEGIN");
  client.send(extended(gate.sql), extended("SELECT 1"), sync(), query("SELECT 2"), query("END"));
  await gate.reached();
  await client.cancel();
  await client.readUntil("Z", 3);
});

same("a cancel while idle hits nobody", async (client, { connect, postgres }) => {
  await using gate = await closedGate(postgres);
  await client.query("SELECT 'was on this server'");
  const answer = (await connect()).query(gate.sql);
  await gate.reached();
  await client.cancel();
  await gate.open();
  await answer;
});

same("a cancel while idle in a transaction changes nothing", async (client) => {
  await client.query("BEGIN");
  await client.cancel();
  await client.query("COMMIT");
});

same("a key that is wrong in any byte, or in length, cancels nothing", async (client, side) => {
  await using gate = await closedGate(side.postgres);
  const answer = client.query(gate.sql);
  await gate.reached();
  const right = client.key;
  const wrong = [...right.keys()].map((at) =>
    right.map((byte, i) => i === at ? byte ^ 0x40 : byte)
  );
  for (client.key of [...wrong, right.subarray(0, 7), Buffer.concat([right, right])]) {
    await client.cancel();
  }
  await gate.open();
  await answer;
});

Deno.test("a cancel while queued answers at once, and the request never runs", async (t) => {
  await using pooler = await startPooler(settings, { postgres: "fresh" });
  const [holder, client] = await pooler.connect(2);
  await holder.query("CREATE TABLE t (n int)");
  const insert = "INSERT INTO t VALUES (1)";
  const canceled = [`ERROR ${CANCELED.code} ${CANCELED.message}`, "ReadyForQuery I"];

  for (
    const [name, before, after = []] of [
      ["Query", [query(insert)]],
      ["large Query", [query(`${insert} -- ${"x".repeat(500_000)}`)]],
      ["batch", [parse("s", insert), bind("s"), execute(), extended(insert), sync()]],
      ["batch whose Sync comes later", [extended(insert)], [extended(insert), sync()]],
      ["function call", [msg.functionCall(177, [1, 2])]],
    ]
  ) {
    await t.step(name, async () => {
      await holder.query("BEGIN");
      client.send(before);
      await pooler.until({ cl_waiting: 1 });
      await client.cancel();
      const error = await client.replies("E");
      client.send(after);
      assert.deepEqual([...error, ...await client.replies()], canceled);
      await pooler.until({ cl_waiting: 0 });
      await holder.query("COMMIT");
      assert.equal(await client.value("SELECT count(*) FROM t"), "0");
    });
  }

  await t.step(
    "the cancelled Parse left its name free, and the next batch still runs",
    async () => {
      await holder.query("BEGIN");
      client.send(
        query(insert),
        parse("s", "SELECT count(*) FROM t"),
        bind("s"),
        execute(),
        sync(),
      );
      await pooler.until({ cl_waiting: 1 });
      await client.cancel();
      assert.deepEqual(await client.replies(), canceled);
      await holder.query("COMMIT");
      assert.deepEqual(await client.result(), [{ 0: "0" }]);
    },
  );
});

async function behindProxy(more = {}) {
  const stack = new AsyncDisposableStack();
  const proxy = stack.use(await startProxy(await sharedPostgres()));
  const pooler = stack.use(
    await startPooler({ ...settings, ...more }, { databases: { db: proxy.entry } }),
  );
  const gate = stack.use(await closedGate(pooler.postgres));
  return Object.assign(stack, { proxy, pooler, gate });
}

for (const [name, leaves] of [["its query ends", false], ["its client leaves", true]]) {
  Deno.test(`a cancel still on its way when ${name} cannot hit the next client`, async () => {
    await using rig = await behindProxy();
    const { proxy, pooler, gate } = rig;
    await using nextGate = await closedGate(pooler.postgres);
    const [client, next] = await pooler.connect(2);
    const answer = client.query(gate.sql);
    await gate.reached();
    proxy.hold(isCancelRequest);
    const cancel = client.cancel();
    await proxy.untilHeld();
    await gate.open();
    await answer;
    if (leaves) await client.close();

    const nextAnswer = next.query(nextGate.sql);
    await pooler.until({ sv_being_canceled: 1 });
    proxy.release();
    await cancel;
    await nextGate.reached();
    await nextGate.open();
    await nextAnswer;
  });
}

Deno.test("a cancel that never arrives times out, and cannot hit the next client", async () => {
  await using rig = await behindProxy({ cancel_wait_timeout: 0.2 });
  const { proxy, pooler, gate } = rig;
  await using nextGate = await closedGate(pooler.postgres);
  const [client, next] = await pooler.connect(2);
  const answer = client.query(gate.sql);
  await gate.reached();
  proxy.hold(isCancelRequest);
  await client.cancel();
  await pooler.waitForLog("cancel_wait_timeout");
  await gate.open();
  await answer;

  const nextAnswer = next.query(nextGate.sql);
  await nextGate.reached();
  proxy.release();
  await client.cancel();
  await nextGate.open();
  await nextAnswer;
});

Deno.test("a cancel while parameters are being applied leaves no stray message", async () => {
  await using rig = await behindProxy();
  const { proxy, pooler } = rig;
  const other = await pooler.connect();
  await other.query("SELECT 1");
  const client = await pooler.connect({ parameters: { application_name: "special" } });
  proxy.hold((bytes) => bytes.includes("special"));
  client.send(query("SELECT 'ran'"));
  await proxy.untilHeld();
  const cancel = client.cancel();
  await pooler.console("SHOW POOLS");
  proxy.release();
  await cancel;

  // As with PostgreSQL, a cancel that races with the query may or may not catch it.
  const replies = (await client.replies()).filter((line) => !line.startsWith("RowDescription"));
  assert.match(
    replies.join(),
    /^(ERROR 57014[^,]*|DataRow ran,CommandComplete SELECT 1),Ready\w+ I$/,
  );
  assert.equal(await client.value("SHOW application_name"), "special");
  assert.equal(await other.value("SHOW application_name"), "");
});

Deno.test("a storm of cancels never hits a bystander", async () => {
  await using pooler = await startPooler({ ...settings, default_pool_size: 2 });
  const [a, b, ...bystanders] = await pooler.connect(5);
  let storming = true;
  const storm = Promise.all([a, b].map(async (client) => {
    for (let n = 0; n < 40; n++) {
      const answer = client.query(`SELECT pg_sleep(${n % 4 / 1000})`);
      await client.cancel();
      await answer.catch((error) => assert.equal(error.code, CANCELED.code));
    }
  })).finally(() => storming = false);
  await Promise.all([
    storm,
    ...bystanders.map(async (client, n) => {
      while (storming) assert.equal(await client.value(`SELECT ${n} FROM pg_sleep(0.002)`), `${n}`);
    }),
  ]);
  await pooler.until({ sv_active: 0, sv_being_canceled: 0, sv_active_cancel: 0 });
});
