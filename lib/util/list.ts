/** A member of at most one `List` at a time. */
export interface Linked<T> {
  previous: T | null;
  next: T | null;
}

/** A doubly linked list whose members carry their own links, so that moving one allocates nothing. */
export class List<T extends Linked<T>> {
  first: T | null = null;
  last: T | null = null;
  length = 0;

  push(item: T): void {
    item.previous = this.last;
    item.next = null;
    if (this.last === null) this.first = item;
    else this.last.next = item;
    this.last = item;
    this.length++;
  }

  remove(item: T): void {
    if (item.previous === null) this.first = item.next;
    else item.previous.next = item.next;
    if (item.next === null) this.last = item.previous;
    else item.next.previous = item.previous;
    item.previous = item.next = null;
    this.length--;
  }

  /** A copy, safe to walk while members come and go. */
  toArray(): T[] {
    const items: T[] = [];
    for (let item = this.first; item !== null; item = item.next) items.push(item);
    return items;
  }
}
