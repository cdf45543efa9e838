import assert from "node:assert/strict";
import { freePort, startPooler, startPostgres, waitFor } from "../support/mod.ts";

const settings = { pool_mode: "transaction", server_login_retry: 0.05 };
const PORT = "SELECT inet_server_port()";

/** A host list of these servers, in this order. */
function hosts(servers, attrs) {
  const ports = servers.map(({ port }) => port);
  return `host=${ports.map(() => "127.0.0.1")} port=${ports} target_session_attrs=${attrs}`;
}

/** The ports of three servers held at once, so that each is a new connection. */
async function portsReached(pooler, database) {
  const ports = new Set();
  for (const client of await pooler.connect(3, { database })) {
    ports.add(Number(await client.value(`BEGIN; ${PORT}`)));
  }
  return [...ports].sort();
}

Deno.test("target_session_attrs picks hosts as libpq does, past a dead one", async (t) => {
  await using primary = await startPostgres();
  await using standby = await startPostgres({ standbyOf: primary });
  await using frozen = await startPostgres({ settings: { default_transaction_read_only: "on" } });
  const dead = { port: freePort() };
  const cases = [
    ["any", [dead, standby], [standby]],
    ["primary", [dead, standby, primary], [primary]],
    ["primary", [standby, frozen], [frozen]],
    ["read-write", [frozen, standby, dead, primary], [primary]],
    ["read-only", [primary, frozen, standby], [frozen]],
    ["read-only load_balance_hosts=round-robin", [primary, standby, frozen], [standby, frozen]],
    ["standby", [primary, frozen, dead, standby], [standby]],
    ["prefer-standby", [primary, standby], [standby]],
    ["prefer-standby", [dead, primary], [primary]],
  ];
  const databases = Object.fromEntries(
    cases.map(([attrs, list], n) => [`d${n}`, hosts(list, attrs)]),
  );
  await using pooler = await startPooler({ ...settings, server_login_retry: 3600 }, {
    postgres: primary,
    databases,
  });
  for (const [n, [attrs, list, expected]] of cases.entries()) {
    await t.step(`${attrs} among ${list.length} hosts`, async () => {
      assert.deepEqual(
        await portsReached(pooler, `d${n}`),
        expected.map(({ port }) => port).sort(),
      );
    });
  }
});

Deno.test("no query runs on a host of the wrong kind when there is no right one", async () => {
  await using primary = await startPostgres();
  await using pooler = await startPooler({
    ...settings,
    query_wait_timeout: 0.3,
    client_login_timeout: 0.5,
  }, {
    postgres: primary,
    databases: { db: hosts([primary], "standby") },
  });
  await assert.rejects(async () => await (await pooler.connect()).query(PORT), {
    severity: "FATAL",
  });
  await pooler.waitForLog(/target_session_attrs|standby/);
});

Deno.test("writes move to the standby once it is promoted", async () => {
  await using primary = await startPostgres();
  await using standby = await startPostgres({ standbyOf: primary });
  await using pooler = await startPooler(settings, {
    postgres: primary,
    databases: { db: hosts([standby, primary], "read-write") },
  });
  const client = await pooler.connect();
  await client.query("CREATE TABLE t AS SELECT inet_server_port() AS port");

  await primary.stop();
  await pooler.until({ sv_idle: 0 });
  const write = client.query(`INSERT INTO t ${PORT}`);
  await pooler.until({ cl_waiting: 1 });
  await standby.promote();
  await write;
  assert.deepEqual(await client.query("TABLE t"), [{ port: `${primary.port}` }, {
    port: `${standby.port}`,
  }]);
});

Deno.test("a promoted server leaves a pool of standbys, and new clients hear its role", async () => {
  await using primary = await startPostgres();
  await using first = await startPostgres({ standbyOf: primary });
  await using second = await startPostgres({ standbyOf: primary });
  await using pooler = await startPooler(settings, {
    postgres: first,
    databases: { readers: `${hosts([first, second], "standby")} load_balance_hosts=disable` },
  });
  const reader = await pooler.connect({ database: "readers" });
  assert.equal(await reader.value(PORT), String(first.port));
  const early = await pooler.connect();
  assert.equal(early.parameters.in_hot_standby, "on");

  await first.promote();
  // PostgreSQL reports the change with its next reply on each connection.
  await early.query("SELECT 1");
  assert.equal(early.parameters.in_hot_standby, "off");
  assert.equal((await pooler.connect()).parameters.in_hot_standby, "off");
  await waitFor("the reader to move", async () => await reader.value(PORT) === String(second.port));
});
