import assert from "node:assert/strict";
import {
  closedGate,
  freePort,
  sharedPostgres,
  startPooler,
  startPostgres,
  startProxy,
  testWith,
  waitFor,
} from "../support/mod.ts";

const settings = { pool_mode: "transaction", server_login_retry: 0.05 };
const postgres = await sharedPostgres();
const SERVER_ADDRESS = "SELECT host(inet_server_addr())";

function canListenOn(hostname) {
  try {
    Deno.listen({ hostname, port: 0 }).close();
    return true;
  } catch {
    return false;
  }
}

/** Opens servers one after another, and keeps them. */
async function occupy(pooler, count) {
  while (count-- > 0) await (await pooler.connect()).query("BEGIN");
}

async function assertServes(pooler, options, serverAddress) {
  await using gate = await closedGate(postgres);
  const client = await pooler.connect(options);
  assert.equal(await client.value(SERVER_ADDRESS), serverAddress);
  const answer = client.query(gate.sql);
  await gate.reached();
  await client.cancel();
  await assert.rejects(answer, { code: "57014" });
}

Deno.test("queries and cancels cross between TCP and Unix sockets", async () => {
  await using pooler = await startPooler(settings, {
    databases: { socket: `host=${postgres.socketDir}` },
  });
  for (const host of [pooler.host, pooler.dir]) {
    await assertServes(pooler, { host }, "127.0.0.1");
    await assertServes(pooler, { host, database: "socket" }, null);
  }
});

testWith(
  { IPv6: canListenOn("::1") },
  "queries and cancels cross between IPv4 and IPv6",
  async () => {
    await using pooler = await startPooler({ ...settings, listen_addr: "127.0.0.1, ::1" }, {
      databases: { six: "host=::1" },
    });
    await assertServes(pooler, { host: "::1" }, "127.0.0.1");
    await assertServes(pooler, { host: "::1", database: "six" }, "::1");
    await assertServes(pooler, { database: "six" }, "::1");
  },
);

Deno.test("a database with no host is reached through unix_socket_dir", async () => {
  await using server = await startPostgres();
  await using pooler = await startPooler({ unix_socket_dir: server.socketDir }, {
    ini: `[databases]\nlocal = port=${server.port} dbname=postgres`,
  });
  assert.equal(await (await pooler.connect({ database: "local" })).value(SERVER_ADDRESS), null);
});

async function twoHosts(entry = "") {
  const stack = new AsyncDisposableStack();
  const port = freePort();
  const first = stack.use(await startProxy(postgres, "127.0.0.1", port));
  const second = stack.use(await startProxy(postgres, "127.0.0.2", port));
  const databases = { db: `host=127.0.0.1,127.0.0.2 port=${port} ${entry}` };
  const pooler = stack.use(await startPooler(settings, { databases }));
  const accepted = () => [first.accepted, second.accepted];
  return Object.assign(stack, { first, second, pooler, accepted });
}

const linux = { Linux: Deno.build.os === "linux" };

testWith(linux, "a host list is used in turn, and a dead host is passed over", async () => {
  await using hosts = await twoHosts();
  await occupy(hosts.pooler, 4);
  assert.deepEqual(hosts.accepted(), [2, 2]);
  hosts.first.down();
  await occupy(hosts.pooler, 3);
  assert.deepEqual(hosts.accepted(), [2, 5]);
});

testWith(linux, "load_balance_hosts=disable stays with a host until it fails", async () => {
  await using hosts = await twoHosts("load_balance_hosts=disable");
  await occupy(hosts.pooler, 2);
  assert.deepEqual(hosts.accepted(), [2, 0]);
  hosts.first.down();
  await hosts.pooler.until({ sv_active: 0 });
  await occupy(hosts.pooler, 1);
  await hosts.first.up();
  await occupy(hosts.pooler, 2);
  assert.deepEqual(hosts.accepted(), [2, 3]);
});

Deno.test("a waiting client outlasts a refused connection, which is logged with its address", async () => {
  using proxy = await startProxy(postgres);
  await using pooler = await startPooler(settings, { databases: { db: proxy.entry } });
  proxy.down();
  const login = pooler.connect();
  assert.match(await pooler.waitForLog("connect failed", 2), new RegExp(`127.0.0.1:${proxy.port}`));
  await proxy.up();
  assert.equal(await (await login).value("SELECT 1"), "1");
});

Deno.test("after a failed login, clients fail at once until server_login_retry is over", async () => {
  const { name: user } = await postgres.createRole();
  using proxy = await startProxy(postgres);
  await using pooler = await startPooler({ ...settings, server_login_retry: 3600 }, {
    databases: { db: `${proxy.entry} user=${user}` },
  });
  const [first, second] = await pooler.connect(2);
  await postgres.query(`ALTER ROLE ${user} NOLOGIN`);
  await postgres.query(
    `SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = '${user}'`,
  );
  await pooler.until({ sv_idle: 0 });

  await assert.rejects(first.query("SELECT 1"), {
    code: "28000",
    message: /not permitted to log in/,
  });
  await assert.rejects(second.query("SELECT 1"), {
    message:
      /^server login has been failing, cached error: .*not permitted.*\(server_login_retry\)/,
  });
  assert.equal(proxy.accepted, 2);

  await postgres.query(`ALTER ROLE ${user} LOGIN`);
  await pooler.console("SET server_login_retry = '0.05'");
  const attempt = async () => await (await pooler.connect()).value("SELECT 1");
  await waitFor("a query to succeed", () => attempt().catch(() => null));
});

Deno.test("a failed login does not fail waiters while the pool has a working server", async () => {
  const { name: user } = await postgres.createRole({ attributes: "CONNECTION LIMIT 1" });
  await using pooler = await startPooler(settings, { databases: { db: `user=${user}` } });
  const [holder, waiter] = await pooler.connect(2);
  await holder.query("BEGIN");
  const answer = waiter.value("SELECT 1");
  await pooler.waitForLog("too many connections for role");
  await holder.query("COMMIT");
  assert.equal(await answer, "1");
});

Deno.test("an unknown database is refused by name, whichever side lacks it", async () => {
  await using pooler = await startPooler(settings, { databases: { typo: "dbname=absent" } });
  await assert.rejects(pooler.connect({ database: "none" }), { message: "no such database: none" });
  await assert.rejects(pooler.connect({ database: "typo" }), {
    code: "3D000",
    message: 'database "absent" does not exist',
  });
});
