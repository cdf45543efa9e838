import assert from "node:assert/strict";
import { Certificates } from "../support/certificates.ts";
import {
  executable,
  findProgram,
  freePort,
  openSocket,
  runOk,
  scratchDir,
  sharedPostgres,
  startPooler,
  testWith,
  waitFor,
} from "../support/mod.ts";

const BASE = "dc=example,dc=org";
const REFUSED = /LDAP authentication failed/;

function entries(people) {
  const lines = [`dn: ${BASE}`, "objectClass: domain", "dc: example", ""];
  lines.push(`dn: ou=guests,${BASE}`, "objectClass: organizationalUnit", "ou: guests", "");
  for (const [uid, password, parent = BASE] of people) {
    lines.push(`dn: uid=${uid},${parent}`, "objectClass: account");
    lines.push("objectClass: simpleSecurityObject", `uid: ${uid}`, `userPassword: ${password}`, "");
  }
  return lines.join("\n");
}

/** A directory that, like Active Directory, takes a name with no password as an anonymous bind. */
async function startSlapd({ morePeople = [], version = 3 } = {}) {
  await using cleanup = new AsyncDisposableStack();
  const dir = cleanup.use(scratchDir()).path;
  const certificates = cleanup.use(new Certificates());
  const ca = certificates.authority("Directory CA");
  const own = certificates.issue(version === 1 ? "localhost" : "directory", {
    issuer: ca,
    names: ["127.0.0.1"],
    version,
  });
  Deno.mkdirSync(`${dir}/data`);
  Deno.writeTextFileSync(
    `${dir}/slapd.conf`,
    [
      "include /etc/ldap/schema/core.schema",
      "include /etc/ldap/schema/cosine.schema",
      "allow bind_anon_dn",
      `TLSCertificateFile ${own.certFile}`,
      `TLSCertificateKeyFile ${own.keyFile}`,
      "database ldif",
      `directory ${dir}/data`,
      `suffix "${BASE}"`,
    ].join("\n") + "\n",
  );
  const guests = `ou=guests,${BASE}`;
  const people = [["ann", "pw-ann"], ["reader", "pw-reader"], ["gus", "pw-gus", guests]];
  const input = entries([...people, ["twin", "pw"], ["twin", "pw", guests], ...morePeople]);
  await runOk("slapadd", ["-f", `${dir}/slapd.conf`], { input });
  const [port, tlsPort] = [freePort(), freePort()];
  const urls = `ldap://127.0.0.1:${port} ldaps://127.0.0.1:${tlsPort}`;
  const args = ["-d", "0", "-f", `${dir}/slapd.conf`, "-h", urls];
  const child = new Deno.Command(findProgram("slapd"), { args, stdin: "null" }).spawn();
  cleanup.defer(async () => {
    child.kill("SIGKILL");
    await child.status;
  });
  const probe = () => openSocket({ host: "127.0.0.1", port: tlsPort }).catch(() => null);
  (await waitFor("slapd", probe)).destroy();
  return Object.assign(cleanup.move(), { port, tlsPort, ca, certificates });
}

/** One database for each set of LDAP options. */
function startWithRules(rules, env) {
  const names = Object.keys(rules);
  const hba = names.map((name) => `host ${name} all all ldap ${rules[name]}\n`).join("");
  return startPooler({ auth_type: "hba", auth_hba_file: "$DIR/hba" }, {
    files: { hba: hba + "local all all trust" },
    databases: Object.fromEntries(names.map((name) => [name, "user=postgres"])),
    env,
  });
}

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

// The executable built by Bun checks version 1 certificates properly, and takes them.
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
