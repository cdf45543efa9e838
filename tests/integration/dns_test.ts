import assert from "node:assert/strict";
import { isRoot, startPooler, startPostgres, testWith, waitFor } from "../support/mod.ts";
import { startNameServer } from "../support/name_server.ts";

const a = (data: string, ttl = 300) => ({ type: "A" as const, data, ttl });

function startWith(dns, settings, postgres?) {
  return startPooler({ pool_mode: "transaction", resolv_conf: "$DIR/resolv.conf", ...settings }, {
    postgres,
    databases: { db: "host=pg.data" },
    files: {
      "resolv.conf":
        `${dns.line}search app.svc.test svc.test\noptions ndots:5 timeout:1 attempts:1`,
    },
  });
}

Deno.test("servers rotate over the addresses, and follow a TTL and a zone serial", async () => {
  await using postgres = await startPostgres({
    settings: { listen_addresses: "127.0.0.1,127.0.0.2,127.0.0.3" },
  });
  const name = "pg.data.svc.test";
  await using dns = await startNameServer({
    [name]: [a("127.0.0.1", 1), a("127.0.0.2", 1)],
    data: [{ type: "SOA", data: 1 }],
  });
  await using pooler = await startWith(dns, {
    dns_max_ttl: 3600,
    dns_zone_check_period: 0.3,
  }, postgres);
  const clients = await pooler.connect(2);
  const where = (client) => client.value("SELECT host(inet_server_addr())");
  for (const client of clients) await client.query("BEGIN");
  assert.deepEqual((await Promise.all(clients.map(where))).sort(), ["127.0.0.1", "127.0.0.2"]);
  for (const client of clients) await client.query("COMMIT");

  dns.records[name] = [a("127.0.0.3")];
  await waitFor("the TTL to pass", async () => await where(clients[0]) === "127.0.0.3");
  const [host] = await pooler.console("SHOW DNS_HOSTS");
  assert.equal(host.hostname, "pg.data");
  assert.match(host.addrs, /^127\.0\.0\.3\b/);
  assert(Number(host.ttl) > 200 && Number(host.ttl) <= 300);

  await waitFor("a serial", async () => (await pooler.console("SHOW DNS_ZONES"))[0].serial === "1");
  dns.records[name] = [a("127.0.0.2")];
  dns.records.data[0].data = 2;
  await waitFor("the zone check", async () => await where(clients[0]) === "127.0.0.2");
  const zones = await pooler.console("SHOW DNS_ZONES");
  assert.deepEqual(zones, [{ zonename: "data", serial: "2", count: "1" }]);
});

Deno.test("a lookup that never answers times out, and is tried again", async () => {
  await using dns = await startNameServer({ "pg.data.svc.test": [a("127.0.0.1")] });
  dns.fault = () => "silence";
  await using pooler = await startWith(dns, { dns_nxdomain_ttl: 0.1, server_login_retry: 0.1 });
  const first = pooler.connect().catch(() => {});
  await pooler.waitForLog("DNS lookup failed: pg.data: name server 127.0.0.1: no answer");
  dns.fault = () => null;
  await first;
  const client = await waitFor("a login", () => pooler.connect().catch(() => null));
  assert.equal(await client.value("SELECT 1"), "1");
});

testWith(
  ["unshare", { root: isRoot }],
  "a name server with no route to it fails at once",
  async () => {
    await using pooler = await startPooler({ listen_addr: "", resolv_conf: "$DIR/resolv.conf" }, {
      wrapper: ["unshare", "--net"],
      databases: { db: "host=pg.test user=postgres min_pool_size=1" },
      files: { "resolv.conf": "nameserver 127.0.0.1\noptions timeout:30" },
    });
    await pooler.waitForLog(/DNS lookup failed: pg\.test: name server 127\.0\.0\.1: /);
  },
);
