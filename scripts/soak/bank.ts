/** Transfers between accounts, a record of what each client was told, and the audit. */
import type { Buffer } from "node:buffer";
import { Client, type ConnectOptions, type Database, msg, sleep } from "../../tests/support/mod.ts";

const ACCOUNTS = 200;

/** `abandoned` means that the message which would commit it was never sent. */
type Outcome = "abandoned" | "unknown" | "acknowledged";

const TRANSFER = `WITH moved AS (
    UPDATE accounts SET balance = balance + CASE id WHEN $2 THEN -$4::int ELSE $4::int END
    WHERE id IN ($2, $3))
  INSERT INTO transfers VALUES ($1, $2, $3, $4) RETURNING id`;

export const below = (limit: number) => Math.floor(Math.random() * limit);

class WrongReply extends Error {}

export class Bank {
  readonly outcomes: Outcome[] = [];
  readonly clients = new Set<Client>();
  readonly faults: string[] = [];
  open = true;
  lastError = "";

  constructor(readonly database: Database) {}

  async found(): Promise<void> {
    await this.database.query(`
      CREATE TABLE accounts (id int PRIMARY KEY, balance int);
      CREATE TABLE transfers (id int, payer int, payee int, amount int);
      INSERT INTO accounts SELECT id, 0 FROM generate_series(0, ${ACCOUNTS - 1}) id`);
  }

  count(outcome: Outcome): number {
    return this.outcomes.filter((one) => one === outcome).length;
  }

  /** One teller, who connects again whenever anything goes wrong. */
  async serve(options: ConnectOptions, pauseMs: number): Promise<void> {
    while (this.open) {
      const client = await Client.connect(options).catch((error) =>
        void (this.lastError = error.message)
      );
      if (client !== undefined) {
        this.clients.add(client);
        await this.#shift(client, options.database === "transparent", pauseMs).catch((error) => {
          this.lastError = error.message;
          if (error instanceof WrongReply) this.faults.push(error.message);
        });
        this.clients.delete(client);
        client.kill();
      }
      await sleep(pauseMs);
    }
  }

  /** Returns how many transfers exist, and adds to `faults`. */
  async audit(): Promise<number> {
    const ids = (await this.database.query("SELECT id FROM transfers")).map(({ id }) => Number(id));
    const present = new Set(ids);
    if (present.size < ids.length) this.faults.push("a transfer was made twice");
    this.outcomes.forEach((outcome, id) => {
      if (outcome === "acknowledged" && !present.has(id)) {
        this.faults.push(`transfer ${id} is lost`);
      }
      if (outcome === "abandoned" && present.has(id)) {
        this.faults.push(`transfer ${id} was abandoned, and yet committed`);
      }
    });
    const wrong = await this.database.value(`
      SELECT count(*) FROM accounts LEFT JOIN (
        SELECT id, sum(amount) FROM (
          SELECT payee, amount FROM transfers UNION ALL SELECT payer, -amount FROM transfers
        ) entries (id, amount) GROUP BY id
      ) sums USING (id) WHERE balance <> coalesce(sum, 0)`);
    if (wrong !== "0") this.faults.push(`${wrong} accounts do not match their transfers`);
    return ids.length;
  }

  async #shift(client: Client, keepsSettings: boolean, pauseMs: number): Promise<void> {
    const teller = String(below(1e9));
    if (keepsSettings) await client.query(`SET bank.teller = '${teller}'`);
    client.send(msg.parse("transfer", TRANSFER), msg.sync());
    await client.result();
    for (let left = 1 + below(200); left > 0 && this.open; left--) {
      await sleep(2 * pauseMs * Math.random());
      if (!await this.#transfer(client)) return;
      if (keepsSettings && below(4) === 0) expect(await client.value("SHOW bank.teller"), teller);
    }
    await client.close();
  }

  /** Returns false if the client is to vanish, with its work unfinished. */
  async #transfer(client: Client): Promise<boolean> {
    const id = this.outcomes.push("abandoned") - 1;
    const payer = below(ACCOUNTS);
    const payee = (payer + 1 + below(ACCOUNTS - 1)) % ACCOUNTS;
    const amount = 1 + below(100);
    const vanishes = below(40) === 0;
    const ask = async (...messages: Buffer[]) => {
      client.send(messages);
      expect((await client.result())[0]?.id, String(id));
    };
    if (below(2) === 0) {
      const values = [id, payer, payee, amount];
      const work = [msg.bind("transfer", values), msg.describePortal(), msg.execute()];
      if (vanishes) return client.write(work).then(() => false);
      this.outcomes[id] = "unknown";
      await ask(...work, msg.sync());
    } else {
      const update = (account: number) =>
        `UPDATE accounts SET balance = balance + ${account === payer ? -amount : amount} ` +
        `WHERE id = ${account}`;
      await client.query(`BEGIN; ${update(Math.min(payer, payee))}`);
      await client.query(update(Math.max(payer, payee)));
      const insert =
        `INSERT INTO transfers VALUES (${id}, ${payer}, ${payee}, ${amount}) RETURNING id`;
      await ask(msg.query(insert));
      if (vanishes) {
        if (below(2) === 0) await client.write(msg.query("SELECT pg_sleep(30)"));
        return false;
      }
      this.outcomes[id] = "unknown";
      client.send(msg.query("COMMIT"));
      if (!(await client.replies()).includes("CommandComplete COMMIT")) return false;
    }
    this.outcomes[id] = "acknowledged";
    return true;
  }
}

function expect(actual: unknown, expected: string): void {
  if (actual !== expected) throw new WrongReply(`a client got ${actual} in place of ${expected}`);
}
