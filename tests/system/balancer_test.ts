/** What the Kubernetes manifests rely on: peers behind a TCP balancer that knows nothing of them. */
import assert from "node:assert/strict";
import {
  Client,
  closedGate,
  findProgram,
  freePort,
  freshDatabase,
  PoolerProcess,
  scratchDir,
  startPooler,
  testWith,
  waitFor,
} from "../support/mod.ts";

async function startGroup() {
  await using stack = new AsyncDisposableStack();
  const postgres = stack.use(await freshDatabase());
  const ports = [freePort(), freePort(), freePort()];
  const peers = Object.fromEntries(ports.map((port, i) => [i + 1, `host=127.0.0.1 port=${port}`]));
  const start = async (index: number) =>
    group.use(
      await startPooler({
        listen_port: ports[index],
        pool_mode: "transaction",
        proxy_protocol_networks: "127.0.0.9",
      }, { postgres, peers, env: { PGSLUICE_PEER_ID: String(index + 1) } }),
    );
  const group = stack.use(new AsyncDisposableStack());
  const poolers = [await start(0), await start(1), await start(2)];

  const address = { host: "127.0.0.1", port: freePort(), database: "db" };
  const { path } = stack.use(scratchDir());
  const lines = [
    "global",
    "  maxconn 200",
    `  stats socket ${path}/control level admin`,
    "listen pool",
    `  bind 127.0.0.1:${address.port}`,
    "  mode tcp",
    "  balance roundrobin",
    ...["connect", "client", "server"].map((side) => `  timeout ${side} 60s`),
    ...ports.map((port, i) => `  server p${i} 127.0.0.1:${port} source 127.0.0.9 send-proxy-v2`),
  ];
  Deno.writeTextFileSync(`${path}/haproxy.cfg`, lines.join("\n") + "\n");
  const command = [findProgram("haproxy")];
  stack.use(new PoolerProcess(["-db", "-f", `${path}/haproxy.cfg`], { command }));
  const control = async (line: string) => {
    const socket = await Deno.connect({ transport: "unix", path: `${path}/control` });
    await socket.write(new TextEncoder().encode(line + "\n"));
    return new Response(socket.readable).text();
  };
  await waitFor("haproxy", () => control("show info").catch(() => null));

  const owned = stack.move();
  return {
    ...{ postgres, poolers, address, start, control },
    [Symbol.asyncDispose]: () => owned.disposeAsync(),
  };
}

testWith("haproxy", "a cancel finds its owner, whichever pooler the balancer picks", async () => {
  await using group = await startGroup();
  await using gate = await closedGate(group.postgres);
  await using client = await Client.connect(group.address);
  await using bystander = await Client.connect(group.address);
  const untouched = bystander.query(gate.sql);
  // Three cancels in a row go to the three poolers.
  for (let round = 0; round < 3; round++) {
    const cancelled = client.query(gate.sql);
    await gate.reached(2);
    await client.cancel();
    await assert.rejects(cancelled, { code: "57014" });
  }
  await gate.open();
  await untouched;
  await group.poolers[0].waitForLog(/@127\.0\.0\.1:\d+ login attempt/);
});

testWith("haproxy", "a rolling restart under load fails no transaction", async () => {
  await using group = await startGroup();
  await group.postgres.query("CREATE TABLE done (worker int)");
  let running = true;
  let committed = 0;
  const load = Promise.all(Array.from({ length: 6 }, async (_, worker) => {
    while (running) {
      // Like an application's pool, it keeps each connection for a limited time.
      await using client = await Client.connect(group.address);
      for (let count = 0; count < 5; count++) {
        await client.query("BEGIN");
        await client.query(`INSERT INTO done VALUES (${worker})`);
        await client.query("COMMIT");
        committed++;
      }
    }
  }));
  const restarts = (async () => {
    for (const [index, pooler] of group.poolers.entries()) {
      await waitFor("a client", async () => {
        return (await pooler.console("SHOW CLIENTS")).some((row) => row.database === "db");
      });
      await group.control(`set server pool/p${index} state drain`);
      // The pod's preStop pause, in which connections already on their way arrive and log in.
      const before = committed;
      await waitFor("more transactions", () => committed >= before + 3);
      await waitFor("no login under way", async () => {
        const stat = (await group.control("show stat")).match(`pool,p${index},.*`)[0].split(",");
        const clients = await pooler.console("SHOW CLIENTS");
        return clients.filter((row) => row.database === "db").length >= Number(stat[4]);
      });
      pooler.signal("SIGTERM");
      assert.equal((await pooler.exited()).code, 0);
      await group.start(index);
      await group.control(`set server pool/p${index} state ready`);
    }
  })().finally(() => running = false);
  await Promise.all([load, restarts]);
  assert.equal(await group.postgres.value("SELECT count(*) FROM done"), String(committed));
});
