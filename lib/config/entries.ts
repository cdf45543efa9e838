/** The keys that lines of `[databases]`, `[users]` and `[peers]` take. */
import type { DatabaseEntry, PeerEntry, UserEntry } from "./config.ts";
import { type SettingName, SETTINGS } from "./settings.ts";
import { integer, oneOf, parseAs, text, ValueError, type ValueType } from "./value_types.ts";

/** The name of the console's database, which no entry may take. */
export const CONSOLE_DATABASE = "pgbouncer";

export type KeyTypes = Readonly<Record<string, ValueType<unknown>>>;
type Pairs = ReadonlyMap<string, string>;

function like(...names: SettingName[]): KeyTypes {
  return Object.fromEntries(names.map((name) => [name, SETTINGS[name].type]));
}

const SHARED_KEYS: KeyTypes = {
  pool_size: integer(),
  ...like("pool_mode", "reserve_pool_size", "session_tracking", "priority"),
  ...like("connection_recovery", "rollback_timeout", "client_connection_recovery"),
  ...like("retry_on_sqlstate", "max_retries", "server_connect_retries", "server_down_timeout"),
};

export const DATABASE_KEYS: KeyTypes = {
  host: text,
  port: text,
  dbname: text,
  user: text,
  password: text,
  connect_query: text,
  client_encoding: text,
  datestyle: text,
  timezone: text,
  application_name: text,
  load_balance_hosts: oneOf("round-robin", "disable"),
  target_session_attrs: oneOf(
    "any",
    "read-write",
    "read-only",
    "primary",
    "standby",
    "prefer-standby",
  ),
  ...like("auth_user", "auth_query", "auth_dbname", "min_pool_size", "server_lifetime"),
  ...like("max_db_connections", "max_db_client_connections"),
  ...SHARED_KEYS,
  reserve_pool: integer(),
};

export const USER_KEYS: KeyTypes = {
  ...like("max_user_connections", "max_user_client_connections", "query_timeout"),
  ...like("idle_transaction_timeout", "transaction_timeout", "client_idle_timeout"),
  ...SHARED_KEYS,
};

const port = integer(1, 65535);

export const PEER_KEYS: KeyTypes = { host: text, port, pool_size: integer() };

/** PgBouncer reads a zero here as "not set", where the global zero would mean "no limit". */
const ZERO_INHERITS =
  /^(max_(db|user)_.*|server_lifetime|(query|transaction|idle_transaction|client_idle)_timeout)$/;

/** Unlike a setting, a number in a connection string is decimal even with a leading zero. */
const asDecimal = (value: string) => value.replace(/^0+(?=\d+$)/, "");

function typed(pairs: Pairs, types: KeyTypes): Record<string, unknown> {
  const entry: Record<string, unknown> = {};
  for (const [key, written] of pairs) {
    const type = types[key];
    if (written === "-1" && /pool(_size)?$/.test(key)) continue; // PgBouncer's own "not set"
    const value = parseAs(
      key,
      type,
      type.summary.startsWith("integer") ? asDecimal(written) : written,
    );
    if (value === 0 && ZERO_INHERITS.test(key)) continue;
    entry[key === "reserve_pool" ? "reserve_pool_size" : key] = value;
  }
  return entry;
}

export function databaseEntry(pairs: Pairs): DatabaseEntry {
  const names = pairs.get("host")?.split(",").map((name) => name.trim()) ?? [];
  const ports = (pairs.get("port") ?? "5432").split(",")
    .map((written) => parseAs("port", port, asDecimal(written.trim())));
  if (names.includes("")) throw new ValueError("host has an empty entry in its list");
  if (ports.length > 1 && ports.length !== names.length) {
    throw new ValueError(`port lists ${ports.length} ports for ${names.length} hosts`);
  }
  const hosts = names.map((host, index) => ({ host, port: ports[index] ?? ports[0] }));
  return { ...typed(pairs, DATABASE_KEYS), hosts, port: ports[0] };
}

export function userEntry(pairs: Pairs): UserEntry {
  return typed(pairs, USER_KEYS);
}

export function peerEntry(pairs: Pairs): PeerEntry {
  const host = pairs.get("host");
  if (host === undefined) throw new ValueError("a peer needs a host");
  return { port: 6432, ...typed(pairs, PEER_KEYS), host };
}
