import { existsSync } from "node:fs";
import type { Row } from "./backend.ts";
import { Client, type ConnectOptions } from "./client.ts";
import type { Value } from "./frontend.ts";
import { md5Secret, scramSecret } from "./passwords.ts";
import { giveToServer, postgresBin, serverAccount, templateCluster } from "./postgres_install.ts";
import { runOk } from "./programs.ts";
import { freePort, scratchDir, uniqueName } from "./scratch.ts";
import { waitFor, within } from "./wait.ts";

export interface RoleOptions {
  name?: string;
  password?: string;
  /** What the server demands of this role. Defaults to scram with a password, else trust. */
  method?: "trust" | "password" | "md5" | "scram";
  /** Such as "SUPERUSER" or "VALID UNTIL '2000-01-01'". */
  attributes?: string;
}

/** One database of a running server. */
export class Database {
  readonly host = "127.0.0.1";

  constructor(readonly port: number, readonly socketDir: string, readonly name = "postgres") {}

  /** As the value of a [databases] entry. */
  get entry(): string {
    return `host=${this.host} port=${this.port} dbname=${this.name}`;
  }

  get url(): string {
    return `postgres://postgres@${this.host}:${this.port}/${this.name}`;
  }

  connect(options: Partial<ConnectOptions> = {}): Promise<Client> {
    return Client.connect({ host: this.host, port: this.port, database: this.name, ...options });
  }

  /** Runs SQL as the superuser, on a connection of its own. */
  async query(sql: string, values?: Value[]): Promise<Row[]> {
    await using client = await this.connect();
    return await client.query(sql, values);
  }

  async value(sql: string, values?: Value[]): Promise<string | null | undefined> {
    await using client = await this.connect();
    return await client.value(sql, values);
  }

  /** Waits until a query's first value is `expected`. */
  async until(sql: string, expected: string | number = "t"): Promise<void> {
    await using client = await this.connect();
    let value: unknown;
    await waitFor(
      () => `${sql} to give ${expected}, not ${value}`,
      async () => (value = await client.value(sql)) === String(expected),
    );
  }

  /** A new, empty database on the same server, dropped on disposal. */
  async createDatabase(name = uniqueName("test")): Promise<Database & AsyncDisposable> {
    await this.query(`CREATE DATABASE "${name}" TEMPLATE template0`);
    return Object.assign(new Database(this.port, this.socketDir, name), {
      [Symbol.asyncDispose]: async () => void await this.query(`DROP DATABASE "${name}" (FORCE)`),
    });
  }

  /** A login role. `secret` is its password as the server stores it. */
  async createRole(options: RoleOptions = {}) {
    const { name = uniqueName("role"), password, attributes = "" } = options;
    const method = options.method ?? (password === undefined ? "trust" : "scram");
    const secret = password &&
      (method === "md5" ? md5Secret(name, password) : scramSecret(password));
    await this.query(
      `CREATE ROLE "${name}" LOGIN ${attributes} PASSWORD ${secret ? `'${secret}'` : "NULL"}` +
        (method === "trust" ? "" : ` IN ROLE by_${method}`),
    );
    return { name, password, secret };
  }
}

export interface PostgresOptions {
  settings?: Record<string, string | number>;
  /** Replaces pg_hba.conf. It must still let `postgres` in by trust on the Unix socket. */
  hba?: string;
  /** Written into the data folder, readable by the server alone. */
  files?: Record<string, string>;
  /** Makes a streaming standby of this server. */
  standbyOf?: Postgres;
  /** The folder of another installation's `postgres` and `initdb`. */
  bin?: string;
}

const SETTINGS = {
  listen_addresses: "127.0.0.1,::1",
  fsync: "off",
  full_page_writes: "off",
  autovacuum: "off",
  jit: "off",
  shared_buffers: "32MB",
  max_connections: 300,
  wal_level: "logical",
  wal_keep_size: "32MB",
  max_wal_size: "256MB",
  wal_retrieve_retry_interval: "100ms",
};

const HBA = [
  ["all +by_scram", "scram-sha-256"],
  ["all +by_md5", "md5"],
  ["all +by_password", "password"],
  ["all all", "trust"],
  ["replication all", "trust"],
].map(([who, method]) => `local ${who} ${method}\nhost ${who} all ${method}\n`).join("");

// The shell outlives a test process that is killed: when its input closes without a word, it ends
// the server and removes the files. It ignores Ctrl-C so as to be there to do that.
const SUPERVISOR = `
trap '' INT TERM HUP
"$1/postgres" -D "$2/data" >>"$2/log" 2>&1 </dev/null &
read signal
kill -s "\${signal:-QUIT}" $! 2>/dev/null
wait
[ -n "$signal" ] || rm -rf "$2"`;

const STOP_SIGNALS = { smart: "TERM", fast: "INT", immediate: "QUIT" };

/** A private server, which is also its own `postgres` database. */
export class Postgres extends Database {
  readonly dataDir = `${this.socketDir}/data`;
  #supervisor?: Deno.ChildProcess;

  constructor(readonly bin: string, port: number, dir: string) {
    super(port, dir);
  }

  get log(): string {
    const path = `${this.socketDir}/log`;
    return existsSync(path) ? Deno.readTextFileSync(path) : "";
  }

  async start(): Promise<void> {
    this.#supervisor = new Deno.Command("/bin/sh", {
      ...serverAccount,
      args: ["-c", SUPERVISOR, "sh", this.bin, this.socketDir],
      cwd: "/",
      clearEnv: true,
      env: { PATH: "/usr/bin:/bin", LC_ALL: "C" },
      stdin: "piped",
      stdout: "null",
      stderr: "null",
    }).spawn();
    this.#supervisor.unref();
    const pidFile = `${this.dataDir}/postmaster.pid`;
    await waitFor(
      () => `PostgreSQL to start:\n${this.log}`,
      async () => /^ready/m.test(await Deno.readTextFile(pidFile).catch(() => "")),
    );
  }

  async stop(mode: keyof typeof STOP_SIGNALS = "fast"): Promise<void> {
    const supervisor = this.#supervisor;
    if (!supervisor) return;
    this.#supervisor = undefined;
    supervisor.ref();
    await new Blob([`${STOP_SIGNALS[mode]}\n`]).stream().pipeTo(supervisor.stdin);
    await within("PostgreSQL to stop", supervisor.status);
  }

  async restart(mode?: keyof typeof STOP_SIGNALS): Promise<void> {
    await this.stop(mode);
    await this.start();
  }

  async promote(): Promise<void> {
    await this.query("SELECT pg_promote()");
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.stop("immediate");
    await Deno.remove(this.socketDir, { recursive: true });
  }
}

/** Starts a server for one test. Making a standby restarts its primary, to copy it at rest. */
export async function startPostgres(options: PostgresOptions = {}): Promise<Postgres> {
  const { standbyOf: primary } = options;
  const bin = options.bin ?? primary?.bin ?? await postgresBin();
  const source = primary?.dataDir ?? await templateCluster(bin);
  const server = new Postgres(bin, Number(options.settings?.port ?? freePort()), scratchDir().path);
  try {
    await primary?.stop();
    await runOk("cp", ["-Rp", source, server.dataDir]);
    await primary?.start();
    const settings = {
      ...SETTINGS,
      port: server.port,
      unix_socket_directories: server.socketDir,
      ...primary && { primary_conninfo: `host=${primary.host} port=${primary.port} user=postgres` },
      ...options.settings,
    };
    const files = {
      "postgresql.auto.conf": Object.entries(settings).map(([k, v]) => `${k} = '${v}'\n`).join(""),
      "pg_hba.conf": options.hba ?? HBA,
      ...primary && { "standby.signal": "" },
      ...options.files,
    };
    for (const [name, text] of Object.entries(files)) {
      Deno.writeTextFileSync(`${server.dataDir}/${name}`, text, { mode: 0o600 });
    }
    await giveToServer(server.socketDir);
    await server.start();
    return server;
  } catch (error) {
    await server[Symbol.asyncDispose]();
    throw error;
  }
}

let ownServer: Promise<Database> | undefined;

/** The server that scripts/test.ts started for this run, or else one for this test file. */
export function sharedPostgres(): Promise<Database> {
  const shared = Deno.env.get("TEST_SHARED_SERVER");
  if (!shared) return ownServer ??= startPostgres();
  const { port, socketDir } = JSON.parse(shared);
  return Promise.resolve(new Database(port, socketDir));
}

/** An empty database on the shared server, dropped on disposal. */
export async function freshDatabase(): Promise<Database & AsyncDisposable> {
  return await (await sharedPostgres()).createDatabase();
}
