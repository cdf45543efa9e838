import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { ADMIN, type Extras, type Pooler, type Settings, startPooler } from "./pooler.ts";
import { freePort } from "./scratch.ts";
import { waitFor } from "./wait.ts";

/** Connection options for an application of that name. */
export function app(application_name: string, more = {}) {
  return { parameters: { application_name }, ...more };
}

/** Waits until SHOW LEAKS has that many rows. */
export function leaks(pooler: Pooler, count: number) {
  return waitFor(`${count} leaks`, async () => {
    const rows = await pooler.console("SHOW LEAKS");
    return rows.length === count ? rows : null;
  });
}

export function basic({ user, password }: { user: string; password: string } = ADMIN) {
  return { authorization: `Basic ${Buffer.from(`${user}:${password}`).toString("base64")}` };
}

/** A transaction pooler that serves HTTP, and calls a twentieth of a second a leak. */
export async function startObserved(settings: Settings = {}, extras: Extras = {}) {
  const address = `127.0.0.1:${freePort()}`;
  const pooler = await startPooler(
    { pool_mode: "transaction", leak_warning_timeout: "50ms", http_listen: address, ...settings },
    { ready: "serving HTTP", ...extras },
  );
  const origin = `http://${address}`;
  async function get(path: string, options: RequestInit = {}) {
    const response = await fetch(origin + path, options);
    return { status: response.status, headers: response.headers, text: await response.text() };
  }
  /** Values by series, as in `name{label="value"}`. */
  async function metrics(): Promise<Map<string, number>> {
    const lines = (await get("/metrics")).text.split("\n").filter((line) => /^\w/.test(line));
    const values = new Map(lines.map((line) => {
      const space = line.lastIndexOf(" ");
      return [line.slice(0, space), Number(line.slice(space + 1))];
    }));
    assert.equal(values.size, lines.length, "a series is given twice");
    return values;
  }
  const state = async (query = "") =>
    JSON.parse((await get(`/state.json${query}`, { headers: basic() })).text);
  return Object.assign(pooler, { origin, get, metrics, state });
}

/** A pooler with that many pools, of ten clients each, that share a few servers. */
export async function startCrowded(pools: number) {
  const names = Array.from({ length: pools }, (_, n) => `db${n}`);
  const pooler = await startObserved({
    max_client_conn: 10 * pools + 10,
    max_user_connections: 20,
    log_connections: 0,
    log_disconnections: 0,
  }, { databases: Object.fromEntries(names.map((name) => [name, ""])) });
  try {
    const next = names.values();
    await Promise.all(Array.from({ length: 8 }, async () => {
      for (const database of next) {
        const [first] = await pooler.connect(10, app(`app of ${database}`, { database }));
        await first.query("SELECT 1");
      }
    }));
    return pooler;
  } catch (error) {
    await pooler[Symbol.asyncDispose]();
    throw error;
  }
}
