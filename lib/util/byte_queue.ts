import { copyBytes } from "./bytes.ts";

const INITIAL_BYTES = 512;

/** Bytes added at the back and taken from the front; the content is `bytes[start, end)`. */
export class ByteQueue {
  bytes = new Uint8Array(INITIAL_BYTES);
  start = 0;
  end = 0;

  get length(): number {
    return this.end - this.start;
  }

  append(source: Uint8Array, start: number, end: number): void {
    if (this.end + end - start > this.bytes.length) this.#makeRoom(end - start);
    copyBytes(source, start, end, this.bytes, this.end);
    this.end += end - start;
  }

  clear(): void {
    this.start = this.end = 0;
  }

  #makeRoom(extra: number): void {
    const length = this.length;
    // Sliding down only when that frees half the space keeps the cost per byte constant.
    if (2 * (length + extra) <= this.bytes.length) this.bytes.copyWithin(0, this.start, this.end);
    else {
      const larger = new Uint8Array(Math.max(2 * length, length + extra, this.bytes.length));
      larger.set(this.bytes.subarray(this.start, this.end));
      this.bytes = larger;
    }
    this.start = 0;
    this.end = length;
  }
}

/** Spare queues come in two sizes: many for requests that wait, a few for long messages cut in two. */
const SMALL_BYTES = 4096, SMALL_SPARES = 1024;
const LARGE_BYTES = 128 * 1024, LARGE_SPARES = 8;

/** Lends out queues, so that a connection owns one only while it has bytes to keep. */
export class ByteQueueStore {
  readonly #small: ByteQueue[] = [];
  readonly #large: ByteQueue[] = [];

  take(expectedBytes = 0): ByteQueue {
    return (expectedBytes > SMALL_BYTES ? this.#large : this.#small).pop() ?? new ByteQueue();
  }

  give(queue: ByteQueue): void {
    queue.clear();
    if (queue.bytes.length <= SMALL_BYTES) {
      if (this.#small.length < SMALL_SPARES) this.#small.push(queue);
    } else if (queue.bytes.length <= LARGE_BYTES && this.#large.length < LARGE_SPARES) {
      this.#large.push(queue);
    }
  }
}
