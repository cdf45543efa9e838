/**
 * What a client would see on a connection of its own. The shadow is sent all that the client sends,
 * and moves on by one reply for each that the client gets, which must be the same. An error that
 * only chance explains (a cancel, a conflict, a timeout, a lost server) is raised in it too.
 */
import { Session } from "./model/session.ts";
import { SqlError } from "./model/state.ts";
import { essence, field, type Message, show } from "./wire.ts";

/** A message, with how many bytes the client had sent by its end. */
export type Sent = Message & { readonly endsAt: number };

export class Shadow {
  readonly session: Session<Sent>;
  readonly committed = new Set<string>();
  /** What ParameterStatus has told the real client. */
  readonly told = new Map<string, string>();
  /** The pooler has made up an error, so it and not the model decides the next status. */
  overruled = false;
  /** The pooler is standing in for a transaction that has no server. */
  orphaned = false;
  /** The named statement that the last expected reply said does not exist. */
  missedName: string | null = null;

  constructor(startup: Record<string, string>) {
    this.session = new Session(startup, {
      committed: ({ rows }) => rows.forEach((row) => this.committed.add(row)),
    });
  }

  get describesInFailure(): boolean {
    const { state, inbox } = this.session;
    return state.status === "E" && inbox.find(({ type }) => !"Hdcf".includes(type))?.type === "D";
  }

  /** The next reply is to be this error. */
  raise(error: Message, byPooler: boolean): void {
    this.session.interrupt = new SqlError(field(error, "C"), field(error, "M"));
    this.overruled ||= byPooler;
  }

  /** Returns what is wrong with `reply`, if anything. */
  compare(reply: Message): string | null {
    const expected = this.#next();
    if (expected === null) return `got ${show(reply)}, which it did not ask for`;
    this.missedName = expected.type === "E"
      ? /statement "(.+)" does not exist/.exec(expected.body)?.[1] ?? null
      : null;
    if (reply.type === "Z" && expected.type === "Z") {
      if (this.overruled) return this.#follow(reply.body);
      if (reply.body === "I") this.orphaned = false;
    }
    if (essence(reply) === essence(expected)) return null;
    // Preparing the statement again, on another server, fails before its values are counted.
    if (essence(reply) === "E 25P02" && essence(expected) === "E 08P01") return null;
    return `got ${brief(reply)} in place of ${brief(expected)}`;
  }

  /** Returns a reported setting of which the client has a wrong idea, if there is one. */
  misreported(): string | null {
    for (const [name, value] of this.session.reported) {
      const told = this.told.get(name);
      if (told !== value) return `believes that ${name} is "${told}" and not "${value}"`;
    }
    return null;
  }

  #next(): Message | null {
    for (;;) {
      const action = this.session.step();
      if (action === "input") return null;
      if (action !== "flush" && "body" in action && action.type !== "S") return action;
    }
  }

  #follow(status: string): null {
    const { state, reported } = this.session;
    this.overruled = false;
    this.orphaned = status !== "I";
    state.rollBack();
    // Whether a SET was committed is as unknown as any other commit, but the client must be told.
    for (const name of reported.keys()) {
      reported.set(name, this.told.get(name)!);
      state.set(name.toLowerCase(), this.told.get(name), false);
    }
    state.commit();
    if (this.orphaned) state.status = "E";
    return null;
  }
}

function brief(reply: Message): string {
  return reply.type === "E" ? `${essence(reply)} ${field(reply, "M")}` : show(reply);
}
