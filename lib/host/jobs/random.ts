import type { Random } from "../../ports.ts";

const POOL_BYTES = 4096;

/** The system's generator, asked for a few kilobytes at a time. */
export class BufferedRandom implements Random {
  readonly #pool = new Uint8Array(POOL_BYTES);
  #used = POOL_BYTES;

  bytes(length: number): Uint8Array {
    const result = new Uint8Array(length);
    for (let index = 0; index < length; index++) {
      if (this.#used === POOL_BYTES) {
        crypto.getRandomValues(this.#pool);
        this.#used = 0;
      }
      result[index] = this.#pool[this.#used];
      this.#pool[this.#used++] = 0;
    }
    return result;
  }
}
