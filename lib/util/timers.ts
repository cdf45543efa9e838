interface Timer {
  readonly atMs: number;
  readonly run: () => void;
}

/** One-shot timers in a binary heap. None can be withdrawn: each checks that it is still wanted. */
export class Timers {
  readonly #heap: Timer[] = [];

  get nextAtMs(): number {
    return this.#heap.length === 0 ? Infinity : this.#heap[0].atMs;
  }

  add(atMs: number, run: () => void): void {
    const heap = this.#heap;
    let index = heap.length;
    for (let parent; index > 0 && heap[parent = (index - 1) >> 1].atMs > atMs; index = parent) {
      heap[index] = heap[parent];
    }
    heap[index] = { atMs, run };
  }

  /** Removes and returns the earliest timer's work, if it is due. */
  takeDue(nowMs: number): (() => void) | null {
    if (this.nextAtMs > nowMs) return null;
    const heap = this.#heap;
    const due = heap[0];
    const moved = heap.pop()!;
    let index = 0;
    for (let child = 1; child < heap.length; index = child, child = 2 * child + 1) {
      if (child + 1 < heap.length && heap[child + 1].atMs < heap[child].atMs) child++;
      if (heap[child].atMs >= moved.atMs) break;
      heap[index] = heap[child];
    }
    if (heap.length > 0) heap[index] = moved;
    return due.run;
  }
}
