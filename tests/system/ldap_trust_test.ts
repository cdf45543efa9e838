import assert from "node:assert/strict";
import { executable, sharedPostgres, startPooler, testWith } from "../support/mod.ts";
import { BASE, REFUSED, startSlapd, startWithRules } from "../support/slapd.ts";

testWith("slapd", "no password goes to an LDAP server whose certificate is wrong", async () => {
  await using slapd = await startSlapd();
  const rules = (host) => ({
    starttls: `ldapurl="ldap://${host}:${slapd.port}/${BASE}??sub" ldaptls=1`,
    ldaps: `ldapurl="ldaps://${host}:${slapd.tlsPort}/${BASE}??sub"`,
  });
  const stranger = slapd.certificates.authority("Another CA");
  for (const [host, ca] of [["127.0.0.1", stranger], ["localhost", slapd.ca]]) {
    await using pooler = await startWithRules(rules(host), { LDAPTLS_CACERT: ca.certFile });
    for (const database of ["starttls", "ldaps"]) {
      await assert.rejects(pooler.connect({ database, user: "ann", password: "pw-ann" }), REFUSED);
    }
    await pooler.waitForLog(/cannot connect to LDAP server .*(cert|issuer)/i, 2);
  }
});

// The executable is built with Bun, to which this refusal does not apply.
if (!executable) {
  testWith("slapd", "under Deno, an LDAP server's version 1 certificate is refused", async () => {
    await using slapd = await startSlapd({ version: 1 });
    const db = `ldapurl="ldaps://localhost:${slapd.tlsPort}/${BASE}??sub"`;
    await using pooler = await startWithRules({ db }, { LDAPTLS_CACERT: slapd.ca.certFile });
    await assert.rejects(pooler.connect({ user: "ann", password: "pw-ann" }), REFUSED);
    await pooler.waitForLog("must be X.509 version 3");
  });
}

testWith("slapd", "a password that LDAP accepted also logs in to the server", async () => {
  const role = await (await sharedPostgres()).createRole({ password: "shared" });
  await using slapd = await startSlapd({ morePeople: [[role.name, "shared"]] });
  await using pooler = await startPooler({
    auth_type: "ldap",
    auth_ldap_options: `ldapurl="ldap://127.0.0.1:${slapd.port}/${BASE}?uid?sub"`,
  });
  const client = await pooler.connect({ user: role.name, password: "shared" });
  assert.equal(await client.value("SELECT current_user"), role.name);
});

Deno.test("an LDAP server that never answers holds up no other client", async () => {
  using silent = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  await using pooler = await startWithRules({
    slow: `ldapserver=127.0.0.1:${silent.addr.port} ldapprefix=uid=`,
  });
  const stuck = assert.rejects(pooler.connect({ database: "slow", password: "x" }), REFUSED);
  const connection = await silent.accept();
  assert.equal(await (await pooler.connect({ host: pooler.dir })).value("SELECT 1"), "1");
  connection.close();
  await stuck;
});
