import type { Config } from "./config.ts";
import { CONSOLE_DATABASE } from "./entries.ts";
import { isDefault } from "./setting_access.ts";

function* ofSettings(config: Config): Generator<string> {
  const s = config.settings;
  if (s.listen_addr.length === 0 && s.unix_socket_dir === "") {
    yield "listen_addr and unix_socket_dir are both empty, so only sockets from systemd are served";
  }
  if (s.default_pool_size > 0 && s.min_pool_size > s.default_pool_size) {
    yield "min_pool_size is above default_pool_size, which caps it";
  }
  for (const cap of ["max_db_connections", "max_user_connections"] as const) {
    if (s[cap] > 0 && s[cap] < s.min_pool_size) {
      yield `min_pool_size is above ${cap}, which caps it`;
    }
  }
  if (s.reserve_pool_size > 0 && s.reserve_pool_timeout === 0) {
    yield "reserve_pool_size is never used, since reserve_pool_timeout is 0";
  }
  if (s.reserve_pool_size > 0 && s.query_wait_timeout > 0) {
    if (s.reserve_pool_timeout >= s.query_wait_timeout) {
      yield "clients reach query_wait_timeout before reserve_pool_timeout opens the reserve";
    }
  }
  if (s.transaction_timeout > 0 && s.idle_transaction_timeout > s.transaction_timeout) {
    yield "idle_transaction_timeout is never reached, since transaction_timeout is shorter";
  }
  if (s.retry_on_sqlstate.length > 0 && s.max_retries === 0) {
    yield "retry_on_sqlstate has no effect, since max_retries is 0";
  }
  if (config.peers.size > 0 && s.peer_id === 0) yield "[peers] has no effect without peer_id";

  const entries = [...config.databases.values(), ...config.users.values()];
  const modes = new Set([s.pool_mode, ...entries.map((entry) => entry.pool_mode)]);
  const resets = s.server_reset_query_always || modes.has("session") || modes.has("transparent");
  if (!resets && s.server_reset_query !== "" && !isDefault(s, "server_reset_query")) {
    yield "server_reset_query never runs without session mode or server_reset_query_always";
  }
  if (s.session_tracking === "strict" && !modes.has("transparent")) {
    yield "session_tracking has no effect, since no pool is in transparent mode";
  }
}

function* ofLogin(config: Config): Generator<string> {
  const s = config.settings;
  for (const file of ["auth_hba_file", "auth_ident_file"] as const) {
    if (s[file] !== "" && s.auth_type !== "hba") yield `${file} is unused unless auth_type is hba`;
  }
  if (s.client_tls_sslmode === "disable" && s.client_tls_cert_file !== "") {
    yield "client_tls_cert_file is unused, since client_tls_sslmode is disable";
  }
  if (s.server_tls_ca_file !== "" && !s.server_tls_sslmode.startsWith("verify")) {
    yield "server_tls_ca_file is unused unless server_tls_sslmode is verify-ca or verify-full";
  }
  const looksUp = s.auth_user !== "" || [...config.databases.values()].some((db) => db.auth_user);
  const needsUsers = !["any", "pam", "ldap", "hba"].includes(s.auth_type);
  if (needsUsers && !looksUp && config.passwords.size === 0) {
    yield "nobody can log in: auth_file gives no users and auth_user is not set";
  }
  if (!looksUp && !isDefault(s, "auth_query")) yield "auth_query is unused without auth_user";
}

function* ofDatabases({ settings, databases }: Config): Generator<string> {
  const missing = (name: string) =>
    name === CONSOLE_DATABASE || !(databases.has(name) || databases.has("*"));
  if (databases.size === 0) yield "[databases] is empty, so only the console can be reached";
  if (settings.auth_dbname !== "" && missing(settings.auth_dbname)) {
    yield `auth_dbname "${settings.auth_dbname}" is not in [databases]`;
  }
  for (const [name, entry] of databases) {
    const size = entry.pool_size ?? settings.default_pool_size;
    if (size > 0 && (entry.min_pool_size ?? 0) > size) {
      yield `database ${name}: min_pool_size is above its pool size, which caps it`;
    }
    if (entry.auth_dbname !== undefined && missing(entry.auth_dbname)) {
      yield `database ${name}: auth_dbname "${entry.auth_dbname}" is not in [databases]`;
    }
    if (entry.user === undefined && settings.auth_type === "any") {
      yield `database ${name}: auth_type = any needs user= on every database`;
    }
    if (entry.user === undefined && entry.password !== undefined) {
      yield `database ${name}: password= is unused without user=`;
    }
    if (entry.hosts.length === 0 && settings.unix_socket_dir === "") {
      yield `database ${name}: it has no host, and unix_socket_dir is empty`;
    }
  }
}

/** Settings that are each valid, but that defeat one another. */
export function contradictions(config: Config): string[] {
  return [...ofSettings(config), ...ofLogin(config), ...ofDatabases(config)];
}
