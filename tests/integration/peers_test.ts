import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import {
  Client,
  closedGate,
  freePort,
  scratchDir,
  sharedPostgres,
  startPooler,
  startProxy,
  waitFor,
} from "../support/mod.ts";

const settings = { pool_mode: "transaction" };
const CANCELED = { code: "57014" };
const at = (port) => `host=127.0.0.1 port=${port}`;

async function blockedQuery(pooler, gate) {
  const client = await pooler.connect();
  const answer = client.query(gate.sql);
  await gate.reached();
  return { client, answer };
}

Deno.test("a cancel sent to any peer finds its query", async () => {
  const [portA, portB] = [freePort(), freePort()];
  await using a = await startPooler({ ...settings, peer_id: 1, listen_port: portA }, {
    peers: { 1: at(portA), 0x1234: at(portB) },
  });
  await using b = await startPooler({ ...settings, peer_id: 0x1234, listen_port: portB }, {
    peers: { 1: `host=${a.dir} port=${portA}` },
  });
  await using gate = await closedGate(a.postgres);
  for (const [owner, id] of [[a, 1], [b, 0x1234]]) {
    for (const receiver of [a, b]) {
      const { client, answer } = await blockedQuery(owner, gate);
      // PgBouncer's layout: a positive process id, the peer id in bytes 1 and 2, a hop count last.
      const { key } = client;
      assert.deepEqual([key.length, key[0] >> 7, key.readUInt16LE(1), key[7] & 3], [8, 0, id, 3]);
      await client.cancel(receiver);
      await assert.rejects(answer, CANCELED);
    }
  }
});

Deno.test("a cancel crosses a chain of peers, and a loop ends after three hops", async () => {
  await using owner = await startPooler({ ...settings, peer_id: 3 });
  const port = freePort();
  using loop = await startProxy({ host: "127.0.0.1", port });
  await using middle = await startPooler({ peer_id: 2, listen_port: port }, {
    peers: { 3: at(owner.port), 9: loop.entry },
  });
  await using first = await startPooler({ peer_id: 1 }, { peers: { 3: at(port) } });
  await using gate = await closedGate(owner.postgres);
  const { client, answer } = await blockedQuery(owner, gate);
  await client.cancel(first);
  await assert.rejects(answer, CANCELED);

  client.key = Buffer.from([0, 9, 0, 1, 2, 3, 4, 3]);
  await client.cancel(middle);
  assert.equal(loop.accepted, 3);
});

Deno.test("a cancel for a peer that is unknown, down or silent is dropped", async () => {
  using silent = await startProxy(await sharedPostgres());
  silent.hold();
  await using pooler = await startPooler({ ...settings, peer_id: 1, cancel_wait_timeout: 0.2 }, {
    peers: { 2: at(freePort()), 3: silent.entry },
  });
  await using gate = await closedGate(pooler.postgres);
  const { client, answer } = await blockedQuery(pooler, gate);
  for (const peerId of [2, 3, 4]) {
    client.key.writeUInt16LE(peerId, 1);
    await client.cancel();
  }
  await gate.open();
  await answer;
});

Deno.test("two processes on one port restart in turn, and no transaction fails", async () => {
  await using postgres = await (await sharedPostgres()).createDatabase();
  await postgres.query("CREATE TABLE t (n int)");
  const port = freePort();
  await using stack = new AsyncDisposableStack();
  const dirs = { 1: stack.use(scratchDir()).path, 2: stack.use(scratchDir()).path };
  const peers = { 1: `host=${dirs[1]} port=${port}`, 2: `host=${dirs[2]} port=${port}` };
  const launch = async (id) => {
    const own = { peer_id: id, listen_port: port, so_reuseport: 1, unix_socket_dir: dirs[id] };
    return stack.use(await startPooler({ ...settings, ...own }, { postgres, peers }));
  };
  const poolers = { 1: await launch(1), 2: await launch(2) };

  const commits = { 1: 0, 2: 0 };
  let running = true;
  const load = Promise.all(Array.from({ length: 4 }, async () => {
    while (running) {
      // The kernel resets connections still queued on a listener that closes; a client tries again.
      const connect = () => Client.connect({ host: "127.0.0.1", port, database: "db" });
      await using client = await waitFor("a login", () => connect().catch(() => null));
      for (let n = 0; n < 5; n++) {
        for (const sql of ["BEGIN", "INSERT INTO t VALUES (1)", "COMMIT"]) await client.query(sql);
        commits[client.key[1]]++;
      }
    }
  }));
  const restarts = (async () => {
    for (const id of [1, 2]) {
      await waitFor("load on both", () => commits[1] > 0 && commits[2] > 0);
      poolers[id].signal("SIGTERM");
      assert.equal((await poolers[id].exited()).code, 0);
      const before = commits[id];
      poolers[id] = await launch(id);
      await waitFor("the new process to take load", () => commits[id] > before);
    }
  })().finally(() => running = false);
  await Promise.allSettled([load, restarts]);
  await Promise.all([load, restarts]);
  assert.equal(await postgres.value("SELECT count(*) FROM t"), String(commits[1] + commits[2]));

  await using gate = await closedGate(postgres);
  for (let n = 0; n < 8; n++) {
    const { client, answer } = await blockedQuery(poolers[1], gate);
    await client.cancel();
    await assert.rejects(answer, CANCELED);
  }
});
