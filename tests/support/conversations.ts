import { compare, type CompareOptions, type Conversation } from "./compare.ts";
import { type Pooler, type Settings, startPooler } from "./pooler.ts";

export interface ConversationOptions extends Omit<CompareOptions, "databases"> {
  /** The pool modes in which each conversation must hold. */
  modes?: string[];
}

// Session mode needs a server for each client; the others must make do with one.
const DATABASES = {
  session: "pool_mode=session pool_size=5",
  transaction: "pool_mode=transaction",
  statement: "pool_mode=statement",
  transparent: "pool_mode=transparent",
};

/**
 * Returns a function that declares tests, each comparing one conversation with PostgreSQL's. They
 * share a pooler and a fresh database, which are replaced after a failure.
 */
export function conversationTests(settings: Settings = {}, defaults: ConversationOptions = {}) {
  let shared: Pooler | undefined;
  async function discard() {
    await shared?.[Symbol.asyncDispose]();
    shared = undefined;
  }
  Deno.test.afterAll(discard);

  return (name: string, conversation: Conversation, overrides: ConversationOptions = {}) => {
    const { modes = ["transaction"], ...options } = { ...defaults, ...overrides };
    Deno.test(name, async () => {
      const pooler = shared ??= await startPooler({ default_pool_size: 1, ...settings }, {
        postgres: "fresh",
        databases: DATABASES,
      });
      try {
        await compare(pooler, async (client, side) => {
          await conversation(client, side);
          if (side.database === "session" || client.status !== "I") return;
          await side.pooler?.until({ sv_active: 0, cl_waiting: 0 }, side.database);
        }, { ...options, databases: modes });
      } catch (error) {
        await discard();
        throw error;
      }
    });
  };
}
