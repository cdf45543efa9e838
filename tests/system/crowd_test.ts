import assert from "node:assert/strict";
import { leaks, startCrowded } from "../support/observed.ts";

// Enough for several slices of each list. scripts/scrape_pause.ts times a larger crowd.
const POOLS = 120;

Deno.test("scrapes that overlap each count every pool and client once", async () => {
  await using pooler = await startCrowded(POOLS);
  await (await pooler.connect({ database: `db${POOLS - 1}` })).query("BEGIN");
  await leaks(pooler, 1);
  const { metrics, state } = pooler;
  const [page, ...scrapes] = await Promise.all([state(), metrics(), metrics(), metrics()]);
  for (const scrape of scrapes) {
    const sum = (name) =>
      [...scrape].filter(([series]) => series.startsWith(name) && !series.includes('"pgbouncer"'))
        .reduce((total, [, value]) => total + value, 0);
    assert.equal(sum("pgbouncer_client_connections"), 10 * POOLS + 1);
    assert.equal(sum("pgbouncer_pools_client_active_connections"), 10 * POOLS + 1);
    assert.equal(sum("pgsluice_query_duration_seconds_count"), POOLS + 1);
    assert.equal(sum("pgsluice_leaked_servers"), 1);
  }
  const { pools, clients } = page.totals;
  assert.deepEqual([pools, clients, page.leaks.length], [POOLS, 10 * POOLS + 1, 1]);
  assert.equal(page.pools.length, 10);
  assert.equal((await pooler.console("SHOW APPLICATIONS")).length, POOLS + 1);
});
