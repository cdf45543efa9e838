import type { Referee } from "./referee.ts";

/** Checks that one client's notifications come once each, in each channel's order, with no gap. */
export class NotificationInbox {
  /** Channels that the client has been told it listens on, and has not since asked to leave. */
  #certain: readonly string[] = [];
  #everListened = false;
  readonly #lastPlaces = new Map<string, number>();
  readonly #owed = new Set<string>();

  constructor(readonly referee: Referee, readonly name: string) {}

  get awaitsMore(): boolean {
    return this.#owed.size > 0;
  }

  /** The client has sent this SQL. */
  sent(sql: string): void {
    if (sql.includes("LISTEN")) this.#everListened = true;
    if (!/UNLISTEN|DISCARD ALL/.test(sql)) return;
    this.#certain = [];
    this.#owed.clear();
  }

  listensOn(channels: readonly string[]): void {
    this.#certain = channels;
  }

  expect(channel: string, payload: string): void {
    if (this.#certain.includes(channel)) this.#owed.add(payload);
  }

  /** The pooler has said that some may have been missed. */
  forgive(): void {
    this.#owed.clear();
  }

  receive(body: string): void {
    const { world, notifications } = this.referee;
    const [channel, payload] = body.slice(4).split("\0");
    const place = notifications.get(payload)!;
    world.count("notifications");
    if (!this.#everListened || channel.startsWith("pgsluice")) {
      world.fail("notifications", `${this.name} got one on ${channel}, which is not its own`);
    } else if (place <= (this.#lastPlaces.get(channel) ?? -1)) {
      world.fail("notifications", `${this.name} got ${payload} twice or out of order`);
    }
    this.#lastPlaces.set(channel, place);
    this.#owed.delete(payload);
  }
}
