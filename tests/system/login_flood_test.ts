import assert from "node:assert/strict";
import { msg, scramSecret, startPooler } from "../support/mod.ts";

const startup = (user) => msg.startup({ user, database: "db" });

Deno.test("thousands of half-open logins hold up neither clients nor the console", async () => {
  await using pooler = await startPooler(
    { auth_type: "scram-sha-256", max_client_conn: 1000, log_connections: 0, tcp_defer_accept: 0 },
    { auth: { postgres: "pw" } },
  );
  const admitted = await pooler.connect({ password: "pw" });
  const halves = [];
  for (let batch = 0; batch < 30; batch++) {
    await Promise.all(Array.from({ length: 100 }, async (_, index) => {
      const half = await pooler.open();
      half.send(startup("postgres").subarray(0, index % 2 ? 0 : 12));
      halves.push(half);
    }));
    assert.equal(await admitted.value("SELECT 1"), "1");
  }
  await assert.rejects(pooler.connect({ password: "pw" }), /max_client_conn/);
  const admin = await pooler.admin();
  await admin.query("SET client_login_timeout = 0.1");
  await Promise.all(halves.map((half) => half.closed()));
  await admin.query("SET client_login_timeout = 60");
  await pooler.connect({ password: "pw" });
});

Deno.test("a flood of costly password guesses holds up no query and no server login", async () => {
  // About a second of work for each guess: minutes in all, were they done in line.
  const costly = scramSecret("pw").replace("$4096:", "$5000000:");
  await using pooler = await startPooler(
    { auth_type: "plain", max_client_conn: 1000, pool_mode: "transaction" },
    { auth: { costly } },
  );
  const role = await pooler.postgres.createRole({ password: "pw" });
  await pooler.reload({}, { auth: { [role.name]: "pw" } });
  const guessers = [];
  for (let count = 0; count < 300; count++) {
    const guesser = await pooler.open();
    guesser.send(startup("costly"), msg.password(`guess ${count}`));
    await guesser.readUntil("R");
    guessers.push(guesser);
  }
  const client = await pooler.connect({ user: role.name, password: "pw" });
  for (let count = 0; count < 100; count++) assert.equal(await client.value("SELECT 1"), "1");

  for (const guesser of guessers) guesser.kill();
  await pooler.reload({}, { auth: { [role.name]: role.secret } });
  await pooler.connect({ user: role.name, password: "pw" });
});
