// Measures what scraping a crowded pooler does to one client's queries.
// Usage: deno run -A -c tests/deno.json scripts/scrape_pause.ts
import { startCrowded } from "../tests/support/observed.ts";
import { runOk } from "../tests/support/programs.ts";
import { sleep } from "../tests/support/wait.ts";

const POOLS = 1000;
const ROUNDS = 20;

await using pooler = await startCrowded(POOLS);
const probe = await pooler.connect();

/** Another process reads the answer, so that the probe is not held up by that. */
async function scrape(): Promise<string> {
  const report = ["-w", "%{size_download} bytes in %{time_total} s", "-o", "/dev/null"];
  return await runOk("curl", ["-sf", "--noproxy", "*", ...report, `${pooler.origin}/metrics`]);
}

/** Queries without a break while `work` lasts, and returns how long that was. */
async function probeDuring(work: Promise<unknown>, timesMs: number[]): Promise<number> {
  const firstMs = performance.now();
  let working = true;
  const finished = work.finally(() => working = false);
  while (working) {
    const startMs = performance.now();
    await probe.query("SELECT 1");
    timesMs.push(performance.now() - startMs);
  }
  await finished;
  return performance.now() - firstMs;
}

await probeDuring(scrape(), []);
const timesMs = { scraped: [] as number[], quiet: [] as number[] };
for (let round = 0; round < ROUNDS; round++) {
  await probeDuring(sleep(await probeDuring(scrape(), timesMs.scraped)), timesMs.quiet);
}

console.log(`${POOLS} pools, ${10 * POOLS} clients; one scrape is ${await scrape()}`);
for (const [name, times] of Object.entries(timesMs)) {
  times.sort((a, b) => a - b);
  const at = (share: number) => times[Math.floor(share * (times.length - 1))].toFixed(2);
  console.log(
    `${name}: ${times.length} queries, median ${at(0.5)} ms, 99% ${at(0.99)} ms, ` +
      `99.9% ${at(0.999)} ms, longest ${at(1)} ms`,
  );
}
