/** Runs one workload: every contender once a round, in an order that changes each time. */
import { type Pooler, startPooler } from "../../tests/support/pooler.ts";
import type { Database } from "../../tests/support/postgres.ts";
import { PATIENCE_MS, sleep } from "../../tests/support/wait.ts";
import type { Contender, Result, Sample, Setup, Workload } from "./model.ts";
import { cpuMicroseconds, mainThreadMicroseconds } from "./usage.ts";

/** All else is left at each pooler's defaults, which include 20 servers to a pool. */
const COMMON_SETTINGS = { pool_mode: "transaction", max_client_conn: 10_100, unix_socket_dir: "" };

const WARM_MAIN_SHARE = 0.96;
const MOST_WARM_UP_STEPS = 10;

export interface Plan {
  readonly postgres: Database;
  readonly pgbouncer: Contender;
  readonly rounds: number;
  readonly seconds: number;
  readonly warmUpSeconds: number;
}

/** A contender under one setup. */
class Lane implements AsyncDisposable {
  readonly samples: Sample[] = [];
  #pooler: Pooler | null = null;
  #startMs = 0;

  constructor(readonly contender: Contender, readonly setup: Setup, readonly plan: Plan) {}

  async runRound(cold: boolean): Promise<void> {
    if (!this.#pooler) {
      await this.#start();
      if (!cold) await this.#warmUp();
    }
    this.samples.push(await this.#run(this.setup.measure, this.plan.seconds));
    if (cold) await this[Symbol.asyncDispose]();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#pooler?.[Symbol.asyncDispose]();
    this.#pooler = null;
  }

  async #start(): Promise<void> {
    const { contender: { command, settings }, setup, plan: { postgres } } = this;
    const pooler = this.#pooler = await startPooler(
      { ...COMMON_SETTINGS, ...settings, ...setup.settings },
      { ...setup.extras, command, postgres, ready: false },
    );
    const spawnedMs = performance.now();
    // The harness's own polling is too coarse to time this by.
    const up = () => pooler.log.includes("process up") || pooler.status;
    while (!up() && performance.now() < spawnedMs + PATIENCE_MS) await sleep(1);
    this.#startMs = performance.now() - spawnedMs;
    await pooler.waitForLog("process up");
    await setup.prepare?.(pooler);
  }

  /** Loads the pooler until its runtime has stopped compiling, which happens on other threads. */
  async #warmUp(): Promise<void> {
    const { pid } = this.#pooler!;
    for (let step = 0; step < MOST_WARM_UP_STEPS; step++) {
      const [allUs, mainUs] = [cpuMicroseconds(pid), mainThreadMicroseconds(pid)];
      await this.#run(this.setup.warmUp ?? this.setup.measure, this.plan.warmUpSeconds);
      const mainShare = (mainThreadMicroseconds(pid) - mainUs) / (cpuMicroseconds(pid) - allUs);
      if (mainShare >= WARM_MAIN_SHARE) return;
    }
  }

  async #run(load: Setup["measure"], seconds: number): Promise<Sample> {
    const pooler = this.#pooler!;
    try {
      return await load({ pooler, seconds, startMs: this.#startMs });
    } catch (error) {
      const log = pooler.log.slice(-1500);
      throw new Error(`${this.contender.name}: ${(error as Error).message}\nIts log ends:\n${log}`);
    } finally {
      pooler.log = "";
    }
  }
}

export async function runWorkload(
  workload: Workload,
  contenders: Contender[],
  plan: Plan,
): Promise<Result> {
  const shared = new Lane(plan.pgbouncer, workload, plan);
  const pairs = contenders.map((contender) => [
    workload.baseline ? new Lane(contender, workload.baseline, plan) : shared,
    new Lane(contender, workload, plan),
  ]);
  await using stack = new AsyncDisposableStack();
  const lanes = [...new Set(pairs.flat())].map((lane) => stack.use(lane));
  for (let round = 0; round < Math.min(plan.rounds, workload.maxRounds ?? Infinity); round++) {
    for (const lane of round % 2 ? lanes.toReversed() : lanes) await lane.runRound(!!workload.cold);
  }
  const series = pairs.map(([baseline, own]) => ({
    contender: own.contender.name,
    samples: own.samples,
    baseline: baseline.samples,
  }));
  return { workload, series };
}
