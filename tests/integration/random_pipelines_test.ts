// Three clients take turns sending random pipelines through two servers with tiny statement caches.
// Each must hear exactly what it hears on a connection of its own.
import { Buffer } from "node:buffer";
import * as fc from "fast-check";
import { compare, msg, startPooler } from "../support/mod.ts";

const SERVERS = 2;
const SEED = Number(Deno.env.get("TEST_SEED") ?? 1);
const RUNS = Number(Deno.env.get("TEST_RUNS") ?? 15);

const name = fc.constantFrom("", "a", "b", "c");
const portal = fc.constantFrom("", "", "", "p");
const sql = fc.constantFrom(
  "SELECT 1",
  "SELECT 'two', 2",
  "SELECT generate_series(1, 3)",
  "SELECT count(*) FROM t",
  "INSERT INTO t VALUES (1)",
  "SELECT 6 / n FROM generate_series(1, 0, -1) n",
  "SELECT 1 / 0",
  "SELEC",
  "",
  "BEGIN",
  "COMMIT",
  "ROLLBACK",
  "DEALLOCATE ALL",
  "DEALLOCATE a",
);

// A request is the name of its builder and the arguments, so that a counterexample reads well.
const request = (builder, ...args) => fc.tuple(fc.constant(builder), ...args).map((one) => [one]);
const copyRows = fc.constantFrom("1\n", "bad\n").map((row) => [["copyData", row], ["copyDone"]]);
const requests = fc.oneof(
  { weight: 4, arbitrary: request("parse", name, sql) },
  { weight: 4, arbitrary: name.map((name) => [["bind", name], ["execute"]]) },
  { weight: 4, arbitrary: request("sync") },
  fc.tuple(name, sql).map(([name, sql]) => [["parse", name, sql], ["bind", name], ["execute"]]),
  request("bind", name, fc.constant([]), fc.record({ portal })),
  request("execute", portal, fc.nat(2)),
  request("describe", name),
  request("describePortal", portal),
  request("close", name),
  request("closePortal", portal),
  request("flush"),
  request("query", sql),
  copyRows.map((rows) => [["query", "COPY t FROM STDIN"], ...rows]),
);

const turn = fc.record({
  client: fc.nat(2),
  requests: fc.array(requests, { maxLength: 8 }).map((all) => all.flat()),
  ending: fc.constantFrom("sync", "sync", "sync", "flush"),
  cutAt: fc.nat(200),
}, { noNullPrototype: true });

const LAST_REPLY = {
  parse: "1E",
  bind: "2E",
  close: "3E",
  closePortal: "3E",
  describe: "TnE",
  describePortal: "TnE",
  execute: "CIsE",
  query: "Z",
  sync: "Z",
};

/** PostgreSQL 18 corrupts its own session on Execute, Query, Sync; so a Sync goes before the Query. */
function withoutQueryAfterExecute(peer, requests) {
  return requests.flatMap((request) => {
    const [builder] = request;
    const needsSync = builder === "query" && peer.executed;
    peer.executed = builder === "execute" || (peer.executed && builder !== "sync" && !needsSync);
    return needsSync ? [["sync"], request] : [request];
  });
}

/** Sends requests in two writes, and reads all that the protocol promises in return. */
async function exchange(peer, drawn, cutAt = 0) {
  const requests = withoutQueryAfterExecute(peer, drawn);
  const bytes = Buffer.concat(requests.map(([builder, ...args]) => msg[builder](...args)));
  await peer.client.write(bytes.subarray(0, cutAt));
  peer.client.send(bytes.subarray(cutAt));
  for (const [builder] of requests) {
    if (!LAST_REPLY[builder] || (peer.skipping && builder !== "sync")) continue;
    const { type } = (await peer.client.readUntil(LAST_REPLY[builder])).at(-1);
    peer.skipping = type === "E";
    peer.holdsServer = type !== "Z" || peer.client.status !== "I";
  }
}

const letGo = (peer) => exchange(peer, [["sync"], ["query", "ROLLBACK"]]);

const play = (turns) => async (first, { connect }) => {
  const peers = [first, await connect(), await connect()].map((client) => ({ client }));
  for (const { client, requests, ending, cutAt } of turns) {
    const holders = peers.filter((peer) => peer.holdsServer && peer !== peers[client]);
    if (holders.length === SERVERS) await letGo(holders[0]);
    await exchange(peers[client], [...requests, [ending]], cutAt);
  }
  for (const peer of peers) if (peer.holdsServer) await letGo(peer);
};

for (const [index, mode] of ["transaction", "transparent", "session"].entries()) {
  Deno.test(`random pipelines get PostgreSQL's replies in ${mode} mode`, async () => {
    await using pooler = await startPooler({
      pool_mode: mode,
      default_pool_size: mode === "session" ? 3 : SERVERS,
      server_round_robin: 1,
      max_prepared_statements: 2,
    }, { postgres: "fresh" });
    await pooler.postgres.query("CREATE TABLE t (n int)");
    await fc.assert(
      fc.asyncProperty(fc.array(turn, { maxLength: 25, size: "max" }), async (turns) => {
        await compare(pooler, play(turns), { setup: "DELETE FROM t" });
        await pooler.until({ sv_active: 0 });
      }),
      { seed: SEED + index, numRuns: RUNS },
    );
  });
}
