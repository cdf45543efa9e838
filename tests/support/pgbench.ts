import assert from "node:assert/strict";
import type { Database } from "./postgres.ts";

/** The columns that pgbench's transfer script uses: quicker to make than `pgbench -i`. */
export async function createBank(postgres: Database): Promise<void> {
  await postgres.query(`
    CREATE TABLE pgbench_branches AS SELECT 1 AS bid, 0 AS bbalance;
    CREATE TABLE pgbench_tellers AS SELECT generate_series(1, 10) AS tid, 0 AS tbalance;
    CREATE TABLE pgbench_accounts AS SELECT generate_series(1, 100000) AS aid, 0 AS abalance;
    CREATE TABLE pgbench_history (tid int, bid int, aid int, delta int, mtime timestamp);
    ALTER TABLE pgbench_accounts ADD PRIMARY KEY (aid)`);
}

/** Each transfer must have reached all four tables, exactly once. */
export async function assertBalanced(postgres: Database, transfers: number): Promise<void> {
  const [{ count, history, ...balances }] = await postgres.query(`
    SELECT count(*), sum(delta) AS history,
      (SELECT sum(abalance) FROM pgbench_accounts) AS accounts,
      (SELECT sum(tbalance) FROM pgbench_tellers) AS tellers,
      (SELECT sum(bbalance) FROM pgbench_branches) AS branches
    FROM pgbench_history`);
  assert.equal(Number(count), transfers);
  assert.deepEqual(balances, { accounts: history, tellers: history, branches: history });
}
