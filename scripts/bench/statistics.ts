import type { Metric, Series, Target } from "./model.ts";

export interface Spread {
  readonly median: number;
  readonly least: number;
  readonly most: number;
}

/** Interpolates between the two nearest values. */
export function quantile(values: ArrayLike<number>, share: number): number {
  const sorted = Float64Array.from(values).sort();
  const rank = (sorted.length - 1) * share;
  const below = sorted[Math.floor(rank)];
  return below + (sorted[Math.ceil(rank)] - below) * (rank % 1);
}

function spread(values: number[]): Spread {
  return { median: quantile(values, 0.5), least: Math.min(...values), most: Math.max(...values) };
}

/** Ratios and differences are taken within each round, so that drift in the machine cancels. */
export function summarize({ samples, baseline }: Series, metric: Metric) {
  const paired = (combine: (own: number, base: number) => number) =>
    spread(samples.map((sample, round) => combine(sample[metric]!, baseline[round][metric]!)));
  return {
    value: paired((own) => own),
    baseline: paired((_, base) => base),
    ratio: paired((own, base) => own / base),
    excess: paired((own, base) => own - base),
  };
}

export function meets(series: Series, metric: Metric, target: Target): boolean {
  const { median } = summarize(series, metric)[target.of];
  return target.atLeast ? median >= target.limit : median <= target.limit;
}
