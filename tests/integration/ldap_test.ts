import assert from "node:assert/strict";
import { freePort, testWith } from "../support/mod.ts";
import { BASE, REFUSED, startSlapd, startWithRules } from "../support/slapd.ts";

testWith("slapd", "every form of LDAP admits the right password and nothing else", async () => {
  await using slapd = await startSlapd();
  const server = `ldapserver=127.0.0.1 ldapport=${slapd.port}`;
  const bind = `ldapprefix="uid=" ldapsuffix=",${BASE}"`;
  const search = `ldapbasedn="${BASE}"`;
  const rules = {
    bind: `${server} ${bind}`,
    search: `${server} ${search}`,
    reader: `${server} ${search} ldapbinddn="uid=reader,${BASE}" ldapbindpasswd=pw-reader`,
    filter: `${server} ${search} ldapsearchfilter="(|(uid=$username)(host=$username))"`,
    url: `ldapurl="ldap://127.0.0.1:${slapd.port}/${BASE}?uid?one"`,
    second: `ldapserver="127.0.0.1:${freePort()} 127.0.0.1:${slapd.port}" ${bind}`,
    starttls: `${server} ${search} ldaptls=1`,
    ldaps: `ldapurl="ldaps://127.0.0.1:${slapd.tlsPort}/${BASE}??sub"`,
  };
  await using pooler = await startWithRules(rules, { LDAPTLS_CACERT: slapd.ca.certFile });
  const login = (database, user, password) => pooler.connect({ database, user, password });
  for (const database of Object.keys(rules)) {
    assert.equal(await (await login(database, "ann", "pw-ann")).value("SELECT 1"), "1");
    await assert.rejects(login(database, "ann", "pw-reader"), REFUSED);
    await assert.rejects(login(database, "nobody", "pw-ann"), REFUSED);
    await assert.rejects(login(database, "ann", ""), /empty password/);
  }
  await login("search", "gus", "pw-gus");
  const refused = [
    ["url", "gus", "pw-gus"], // below the scope
    ["search", "twin", "pw"],
    ["search", "an*", "pw-ann"],
    ["search", "\\61nn", "pw-ann"],
    ["filter", "x)(uid=ann", "pw-ann"],
    ["bind", "gus,ou=guests", "pw-gus"],
    ["bind", "ann ", "pw-ann"],
  ];
  for (const attempt of refused) await assert.rejects(login(...attempt), REFUSED);
  await pooler.waitForLog("found more than one entry");
  await pooler.waitForLog("invalid character in user name");
  assert.doesNotMatch(pooler.log, /pw-/);
});
