import type { Random } from "../../ports.ts";

const POOL_BYTES = 4096;

/** The system's generator, asked for a few kilobytes at a time. Results are views of those. */
export class BufferedRandom implements Random {
  #pool = new Uint8Array(0);
  #used = 0;

  bytes(length: number): Uint8Array {
    if (this.#used + length > this.#pool.length) {
      this.#pool = crypto.getRandomValues(new Uint8Array(Math.max(length, POOL_BYTES)));
      this.#used = 0;
    }
    return this.#pool.subarray(this.#used, this.#used += length);
  }
}
