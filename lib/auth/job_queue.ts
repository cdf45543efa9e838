import type { Done } from "../ports.ts";

/** Withdraws a request: its callback will not be called. */
export type Withdraw = () => void;

/**
 * Runs a bounded number of slow checks at once, in order of arrival. A check withdrawn before its
 * turn never runs, so clients that send a password and hang up leave no backlog behind them.
 */
export class JobQueue {
  readonly #waiting = new Set<() => void>();
  #free: number;

  constructor(concurrency: number) {
    this.#free = concurrency;
  }

  add<T>(job: (done: Done<T>) => void, done: Done<T>): Withdraw {
    let wanted = true;
    const start = () => {
      this.#free--;
      job((outcome) => {
        this.#free++;
        this.#startNext();
        if (wanted) done(outcome);
      });
    };
    this.#waiting.add(start);
    this.#startNext();
    return () => {
      wanted = false;
      this.#waiting.delete(start);
    };
  }

  #startNext(): void {
    for (const start of this.#waiting) {
      if (this.#free === 0) return;
      this.#waiting.delete(start);
      start();
    }
  }
}
