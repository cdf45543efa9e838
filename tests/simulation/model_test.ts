// The simulation is worth only as much as its model, so the model answers to PostgreSQL.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { type Client, freshDatabase } from "../support/mod.ts";
import { Conversation, FEATURES } from "./conversation.ts";
import { Dice } from "./dice.ts";
import { Session } from "./model/session.ts";
import { SCHEMA } from "./model/state.ts";
import { encode, essence, type Message, show } from "./wire.ts";

const SEEDS = Number(Deno.env.get("MODEL_SEEDS") ?? 150);
const TRANSACTIONS = 15;

/** What the model has sent and flushed by the time that it needs more input. */
function answers(session: Session, held: Message[]): Message[] {
  const flushed = [];
  for (let action; (action = session.step()) !== "input";) {
    if (action === "flush") flushed.push(...held.splice(0));
    else if ("body" in action && action.type !== "S") held.push(action);
  }
  return flushed;
}

async function nextReply(client: Client): Promise<Message> {
  for (;;) {
    const { type, body } = await client.read();
    if (!"SNA".includes(type)) return { type, body: body.toString("latin1") };
  }
}

Deno.test("the model gives PostgreSQL's replies, and commits the same rows", async () => {
  await using database = await freshDatabase();
  await using owner = await database.connect();
  await owner.query(SCHEMA);
  const committed: string[] = [];
  for (let seed = 1; seed <= SEEDS; seed++) {
    const dice = new Dice(seed);
    // Whether a Query commits the extended messages before it depends on PostgreSQL's version.
    const features = dice.some(FEATURES, 0.7).filter((one) => one !== "slow" && one !== "mixed");
    const conversation = new Conversation(dice, seed, features, 0.5);
    const parameters = { TimeZone: "UTC", ...conversation.parameters() };
    await using client = await database.connect({ parameters });
    const session = new Session({ user: "postgres", ...parameters }, {
      committed: ({ rows }) => committed.push(...rows),
    });
    const story: string[] = [];
    const held: Message[] = [];
    for (let count = 0; count < TRANSACTIONS; count++) {
      const lines = conversation.next();
      story.push(...lines.map((line) => `> ${show(line)}`));
      session.inbox.push(...lines);
      client.send(Buffer.from(lines.map(encode).join(""), "latin1"));
      for (const expected of answers(session, held)) {
        const reply = await nextReply(client);
        story.push(`< ${show(reply)}`);
        if (essence(reply) === essence(expected)) continue;
        assert.fail(
          `seed ${seed}: the model says ${show(expected)}\n${story.slice(-30).join("\n")}`,
        );
      }
      for (const [name, value] of session.reported) {
        assert.equal(client.parameters[name], value, `seed ${seed}\n${story.join("\n")}`);
      }
    }
  }
  const rows = await owner.query("SELECT rtrim(id) AS id FROM t");
  assert.ok(committed.length > SEEDS);
  assert.deepEqual(rows.map(({ id }) => id).sort(), committed.sort());
});
