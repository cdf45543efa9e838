import { randomInt } from "node:crypto";
import type { Database } from "./postgres.ts";

/** Keeps queries running for as long as a test wants: `gate.sql` blocks until `gate.open()`. */
export async function closedGate(postgres: Database) {
  const keeper = await postgres.connect();
  const key = randomInt(1, 2 ** 31);
  await keeper.query(`SELECT pg_advisory_lock(${key})`);
  const waiting = `SELECT count(*) FROM pg_locks WHERE objid = ${key} AND NOT granted`;
  return {
    sql: `SELECT pg_advisory_xact_lock_shared(${key})`,
    /** Waits until exactly `count` queries are blocked inside PostgreSQL. */
    reached: (count = 1) => postgres.until(waiting, count),
    open: () => keeper.close(),
    [Symbol.asyncDispose]: () => keeper.close(),
  };
}
