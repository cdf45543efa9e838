import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import net from "node:net";
import { Certificates } from "../support/certificates.ts";
import {
  msg,
  scramSecret,
  sharedPostgres,
  startPooler,
  startPostgres,
  Wire,
} from "../support/mod.ts";

Deno.test("servers are answered from the entry's password, else from the auth file", async () => {
  const postgres = await sharedPostgres();
  const [clear, hashed, salted] = await Promise.all(
    ["password", "md5", "scram"].map((method) => postgres.createRole({ password: "pw", method })),
  );
  await using pooler = await startPooler({}, {
    auth: { [clear.name]: "pw", [hashed.name]: hashed.secret, [salted.name]: scramSecret("other") },
    databases: {
      clear: `user=${clear.name}`,
      hashed: `user=${hashed.name}`,
      salted: `user=${salted.name} password=pw`,
      wrong: `user=${hashed.name} password=other`,
      keyless: `user=${salted.name}`,
    },
  });
  for (const [database, role] of Object.entries({ clear, hashed, salted })) {
    assert.equal(await (await pooler.connect({ database })).value("SELECT user"), role.name);
  }
  await assert.rejects(pooler.connect({ database: "wrong" }), /password authentication failed/);
  await assert.rejects(pooler.connect({ database: "keyless" }), /wrong password type/);
});

Deno.test("SCRAM keys pass through to a server over TLS, for as long as the secret stands", async () => {
  using certificates = new Certificates();
  const { cert, key } = certificates.issue("localhost");
  await using postgres = await startPostgres({
    settings: { ssl: "on" },
    files: { "server.crt": cert, "server.key": key },
  });
  const { name: user, secret } = await postgres.createRole({ password: "pw" });
  await using pooler = await startPooler(
    { auth_type: "scram-sha-256", server_tls_sslmode: "require", pool_mode: "transaction" },
    { postgres, auth: { [user]: secret } },
  );
  // PostgreSQL offers binding here, and refuses both a wrong one and a client that hides its own.
  const client = await pooler.connect({ user, password: "pw" });
  await pooler.reload();
  await pooler.console("RECONNECT");
  assert.equal(await client.value("SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()"), "t");
});

Deno.test("a server that cuts SCRAM short gets no client", async () => {
  const request = (code, text = "") => msg.message("R", msg.int32(code), Buffer.from(text));
  const ready = msg.message("Z", Buffer.from("I"));
  for (const ending of [[request(0), ready], [ready]]) {
    const impostor = net.createServer(async (socket) => {
      const wire = new Wire(socket);
      await wire.readBytes((await wire.readBytes(4)).readInt32BE() - 4);
      wire.send(request(10, "SCRAM-SHA-256\0\0"));
      const nonce = String((await wire.read()).body).split(",r=")[1];
      wire.send(request(11, `r=${nonce}x,s=c2FsdA==,i=1`));
      await wire.read();
      socket.end(Buffer.concat(ending));
    });
    await new Promise((resolve) => impostor.listen(0, "127.0.0.1", resolve));
    await using pooler = await startPooler(
      { server_tls_sslmode: "disable", client_login_timeout: 1 },
      { databases: { db: `host=127.0.0.1 port=${impostor.address().port} user=a password=pw` } },
    );
    await assert.rejects(pooler.connect().finally(() => impostor.close()));
    await pooler.waitForLog(/S-0x.*closing because: .*(without proving itself|skipped authentic)/);
  }
});
