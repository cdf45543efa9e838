/** A small young generation halves the memory held for each idle client. */
export const V8_FLAGS = "--max-semi-space-size=2,--no-parallel-scavenge";
