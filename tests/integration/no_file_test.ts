import assert from "node:assert/strict";
import {
  Client,
  engine,
  freePort,
  PoolerProcess,
  scratchDir,
  sharedPostgres,
} from "../support/mod.ts";

Deno.test("with only a URL, clients log in with its credentials and no others", async () => {
  const postgres = await sharedPostgres();
  const { name: user } = await postgres.createRole({ password: "p@ss/1", method: "scram" });
  using dir = scratchDir();
  const port = freePort();
  const url = `postgres://${user}:p%40ss%2F1@127.0.0.1:${postgres.port}/postgres`;
  await using pooler = new PoolerProcess([], {
    env: {
      DATABASE_URL: url,
      LISTEN_PORT: String(port),
      UNIX_SOCKET_DIR: dir.path,
      IO_ENGINE: engine ?? "",
      USER: "no-such-system-user",
    },
  });
  await pooler.waitForLog("process up");
  assert.deepEqual(pooler.logLines(/listening on \d/).map((line) => line.split(" ").at(-1)), [
    `127.0.0.1:${port}`,
  ]);
  const login = { host: "127.0.0.1", port, user, password: "p@ss/1", database: "postgres" };
  await using client = await Client.connect(login);
  assert.equal(await client.value("SELECT current_user"), user);
  for (const wrong of [{ password: "other" }, { user: "postgres" }, { database: "template1" }]) {
    await assert.rejects(
      Client.connect({ ...login, ...wrong }),
      /authentication failed|no such database/,
    );
  }

  await using watcher = await Client.connect({ ...login, database: "pgbouncer" });
  const pool = (await watcher.query("SHOW POOLS")).find((row) => row.user === user);
  assert.equal(pool?.pool_mode, "transparent");
  await assert.rejects(watcher.query("PAUSE"), /admin access needed/);
  assert.doesNotMatch(pooler.log, /p@ss|p%40ss/);
});
