// Stands in for fast-check during `deno task fuzz`, so that every property runs longer, from a new
// seed, with no change to the tests.
import * as fc from "fast-check-itself";
export * from "fast-check-itself";

const seed = Number(Deno.env.get("FUZZ_SEED"));
const factor = Number(Deno.env.get("FUZZ_FACTOR"));
const DEFAULT_RUNS = 100;

export const assert = ((property, parameters = {}) =>
  fc.assert(property, {
    ...parameters,
    seed,
    numRuns: factor * (parameters.numRuns ?? DEFAULT_RUNS),
  })) as typeof fc.assert;
