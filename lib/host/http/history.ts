/** The last quarter of an hour of each pool, for the page's charts. */
import type { PoolReading } from "../../admin/observe/readings.ts";

export const SAMPLE_MS = 5000;
export const KEPT_SAMPLES = 15 * 60_000 / SAMPLE_MS;

// deno-fmt-ignore
const MEASURES = [
  "queries", "transactions", "meanWaitMs", "longestWaitMs", "held", "active", "servers",
] as const;
type Measure = typeof MEASURES[number];
type Totals = Pick<PoolReading, "queries" | "transactions" | "assignments" | "waitMs">;

const NOTHING: Totals = { queries: 0, transactions: 0, assignments: 0, waitMs: 0 };

interface Track {
  totals: Totals;
  /** A ring of samples, each a run of `MEASURES`. NaN from before the pool was made. */
  readonly ring: Float32Array;
}

export function poolKey({ database, user }: { database: string; user: string }): string {
  return JSON.stringify([database, user]);
}

export class History {
  #tracks = new Map<string, Track>();
  /** When each kept sample was taken, on the monotonic clock; oldest first. */
  readonly #timesMs: number[] = [];
  #taken = 0;
  #lastAtMs: number;

  /** All counters were zero at `startMs`. */
  constructor(startMs: number) {
    this.#lastAtMs = startMs;
  }

  /** Pools that are not among `pools` are forgotten. */
  add(atMs: number, pools: readonly PoolReading[]): void {
    const seconds = (atMs - this.#lastAtMs) / 1000;
    const offset = this.#taken++ % KEPT_SAMPLES * MEASURES.length;
    this.#lastAtMs = atMs;
    if (this.#timesMs.push(atMs) > KEPT_SAMPLES) this.#timesMs.shift();
    this.#tracks = new Map(pools.map((pool) => {
      const key = poolKey(pool);
      const { totals, ring } = this.#tracks.get(key) ??
        { totals: NOTHING, ring: new Float32Array(KEPT_SAMPLES * MEASURES.length).fill(NaN) };
      // A pool that was removed and made again counts from zero.
      const restarted = pool.queries < totals.queries || pool.assignments < totals.assignments;
      const gain = (name: keyof Totals) => pool[name] - (restarted ? 0 : totals[name]);
      const sample: Record<Measure, number> = {
        ...pool,
        queries: gain("queries") / seconds,
        transactions: gain("transactions") / seconds,
        meanWaitMs: gain("waitMs") / Math.max(gain("assignments"), 1),
      };
      ring.set(MEASURES.map((name) => sample[name]), offset);
      return [key, { totals: pool, ring }];
    }));
  }

  /** How long before `nowMs` each sample was taken; oldest first. */
  agesMs(nowMs: number): number[] {
    return this.#timesMs.map((atMs) => Math.round(nowMs - atMs));
  }

  /** One value for each of `agesMs`. `queries` and `transactions` are per second. */
  series(key: string): Record<Measure, (number | null)[]> {
    const ring = this.#tracks.get(key)?.ring;
    const oldest = this.#taken - this.#timesMs.length;
    const values = (measure: number) =>
      this.#timesMs.map((_, n) => {
        const value = ring?.[(oldest + n) % KEPT_SAMPLES * MEASURES.length + measure] ?? NaN;
        return Number.isNaN(value) ? null : Math.round(value * 1000) / 1000;
      });
    return Object.fromEntries(MEASURES.map((name, index) => [name, values(index)])) as never;
  }
}
