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

const SPARE_QUEUES = 1024;
const SPARE_QUEUE_BYTES = 4096;

/** Lends out queues, so that a connection owns one only while it has bytes to keep. */
export class ByteQueueStore {
  readonly #spare: ByteQueue[] = [];

  take(): ByteQueue {
    return this.#spare.pop() ?? new ByteQueue();
  }

  give(queue: ByteQueue): void {
    queue.clear();
    if (queue.bytes.length <= SPARE_QUEUE_BYTES && this.#spare.length < SPARE_QUEUES) {
      this.#spare.push(queue);
    }
  }
}
