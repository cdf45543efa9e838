/** Walking the pooler's collections over many turns, while they change. */

/** No more members than there were at the start, so that a stream of newcomers cannot prolong it. */
export function* bounded<T>(all: { readonly size: number; values(): Iterable<T> }): Generator<T> {
  let left = all.size;
  for (const member of all.values()) {
    if (left-- === 0) return;
    yield member;
  }
}

export interface Slice<T> {
  readonly items: T[];
  readonly done: boolean;
}

/** Takes up to `steps` values. A null counts as a step and is left out. */
export function takeSlice<T>(source: Iterator<T | null>, steps: number): Slice<T> {
  const items: T[] = [];
  while (steps-- > 0) {
    const { done, value } = source.next();
    if (done) return { items, done: true };
    if (value !== null) items.push(value);
  }
  return { items, done: false };
}
