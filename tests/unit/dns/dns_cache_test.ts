import assert from "node:assert/strict";
import { DnsCache, LOOKUP_TIMEOUT_MS } from "../../../lib/dns/dns_cache.ts";

function setUp(overrides = {}) {
  const settings = {
    dns_max_ttl: 15_000,
    dns_nxdomain_ttl: 5000,
    dns_zone_check_period: 0,
    server_lifetime: 3_600_000,
    ...overrides,
  };
  const clock = { nowMs: 0, epochOffsetMs: () => 0 };
  const queries = [], zoneQueries = [], gone = [], results = [], logged = [];
  const resolver = {
    resolve: (_name, done) => queries.push(done),
    zoneSerial: (_zone, done) => zoneQueries.push(done),
  };
  const log = { write: (_level, message) => logged.push(message) };
  const cache = new DnsCache({ clock, resolver, log }, () => settings, (...a) => gone.push(a));
  return {
    ...{ cache, settings, queries, zoneQueries, gone, results, logged },
    lookup: (name = "db.test") => cache.lookup(name, (o) => results.push(o.value ?? o.error)),
    answer: (addresses, ttlMs = null) => queries.shift()({ ok: true, value: { addresses, ttlMs } }),
    fail: (error) => queries.shift()({ ok: false, error }),
    advance(ms) {
      clock.nowMs += ms;
      cache.tick();
    },
  };
}

Deno.test("callers share one query, and get the addresses in turn", () => {
  const { cache, lookup, answer, queries, results } = setUp();
  lookup(), lookup();
  assert.deepEqual(cache.counts(), { names: 1, zones: 1, queries: 1, pending: 2 });
  answer(["a", "b"]);
  lookup();
  assert.deepEqual(results, ["a", "b", "a"]);
  assert.equal(queries.length, 0);
});

Deno.test("an answer lasts for its TTL, or dns_max_ttl if that is shorter", () => {
  for (const [ttlMs, lastsMs] of [[3000, 3000], [60_000, 15_000], [null, 15_000]]) {
    const { cache, lookup, answer, advance, queries } = setUp();
    lookup(), answer(["a"], ttlMs);
    const host = { name: "db.test", ttlSeconds: lastsMs / 1000, addresses: ["a"] };
    assert.deepEqual(cache.hosts(), [host]);
    advance(lastsMs - 1), lookup();
    assert.equal(queries.length, 0);
    advance(1);
    assert.equal(queries.length, 1);
  }
});

Deno.test("a TTL of zero is asked for on each use, and otherwise once a second", () => {
  const { lookup, answer, advance, queries, results } = setUp();
  lookup(), answer(["a"], 0);
  lookup(), answer(["b"], 0);
  assert.deepEqual(results, ["a", "b"]);
  advance(999);
  assert.equal(queries.length, 0);
});

Deno.test("a shuffled answer neither upsets the rotation nor retires an address", () => {
  const { lookup, answer, advance, results, gone } = setUp();
  lookup(), answer(["a", "b"]);
  advance(15_000), answer(["b", "a"]), lookup();
  assert.deepEqual([results, gone], [["a", "b"], []]);
});

Deno.test("a failure is cached and retires nothing; the next answer does", () => {
  const { lookup, answer, fail, advance, queries, results, gone } = setUp();
  lookup(), answer(["a", "b"]);
  advance(15_000), fail("no such host");
  advance(4999), lookup();
  assert.deepEqual([results.at(-1), queries.length, gone], ["no such host", 0, []]);
  advance(1), answer(["b", "c"]);
  assert.deepEqual(gone, [["db.test", ["a"]]]);
});

Deno.test("a lookup that never answers times out, is tried again, and its late answer ignored", () => {
  const { lookup, answer, advance, results } = setUp();
  lookup(), advance(LOOKUP_TIMEOUT_MS);
  assert.match(results.pop(), /no answer/);
  lookup(), answer(["late"]), answer(["fresh"]);
  assert.deepEqual(results, ["fresh"]);
});

Deno.test("a new zone serial has the zone's names, and no others, looked up again", () => {
  const { cache, lookup, answer, advance, queries, zoneQueries, gone } = setUp({
    dns_zone_check_period: 1000,
  });
  for (const name of ["db.test", "dotless"]) lookup(name), answer(["a"]);
  const serial = (value) => (advance(1000), zoneQueries.shift()({ ok: true, value }));
  serial(7), serial(7);
  assert.deepEqual(cache.zones(), [{ name: "test", serial: 7, hostCount: 1 }]);
  assert.equal(queries.length, 0);
  serial(8), answer(["b"]);
  assert.deepEqual([gone, queries.length], [[["db.test", ["a"]]], 0]);
});

Deno.test("an unused name is forgotten, with its zone, once its servers must be gone", () => {
  const { cache, lookup, answer, advance } = setUp();
  lookup(), answer(["a"]);
  advance(3_600_000), answer(["a"]);
  advance(3_600_000);
  assert.deepEqual(cache.counts(), { names: 0, zones: 0, queries: 0, pending: 0 });
});
