import type { Config, DatabaseEntry, PeerEntry, TextFile, UserEntry } from "./config.ts";
import { parseConnectionString } from "./connection_string.ts";
import {
  CONSOLE_DATABASE,
  DATABASE_KEYS,
  databaseEntry,
  PEER_KEYS,
  peerEntry,
  USER_KEYS,
  userEntry,
} from "./entries.ts";
import { Findings } from "./findings.ts";
import { readIni, type Section } from "./ini.ts";
import { parseSetting, sameSetting, settingNamed } from "./setting_access.ts";
import {
  DEFAULT_SETTINGS,
  SETTING_NAMES,
  type SettingName,
  SETTINGS,
  type Settings,
} from "./settings.ts";
import { CURLY_QUOTES, type ReadFile } from "./text.ts";
import { integer, parseAs, ValueError } from "./value_types.ts";

const DATABASE_KEY_NAMES = Object.keys(DATABASE_KEYS);
const USER_KEY_NAMES = Object.keys(USER_KEYS);
const PEER_KEY_NAMES = Object.keys(PEER_KEYS);

/** SQL and LDAP options, in which quotes, `;` and `#` are at home. */
const FREE_TEXT = /_query$|^auth_ldap_options$/;

/** A configuration being put together from files and variables. The last word on a key wins. */
export class Draft {
  readonly findings = new Findings();
  readonly databases = new Map<string, DatabaseEntry>();
  /** Logins that come from somewhere other than the auth file. */
  readonly passwords = new Map<string, string>();
  readonly #users = new Map<string, UserEntry>();
  readonly #peers = new Map<number, PeerEntry>();
  readonly #places = new Map<SettingName, string>();
  readonly #settings = { ...DEFAULT_SETTINGS };

  get settings(): Settings {
    return this.#settings;
  }

  /** Where the setting was given its value, or undefined if it has its default. */
  placeOf(name: SettingName): string | undefined {
    return this.#places.get(name);
  }

  /** Changes settings without their counting as given by the operator. */
  preset(values: Partial<Settings>): void {
    Object.assign(this.#settings, values);
  }

  /** Throws `ValueError`. */
  set(name: SettingName, written: string, place: string): void {
    this.preset(parseSetting(name, written));
    this.#places.set(name, place);
    if (FREE_TEXT.test(name) || written === "") return;
    if (CURLY_QUOTES.includes(written[0])) {
      throw new ValueError(`the value of ${name} is in curly quotes; remove them`);
    }
    if (/\s[;#]/.test(written)) {
      throw new ValueError(`${name} is followed by a comment, which must be on a line of its own`);
    }
    if (/^["']/.test(written)) this.findings.warn(`${place}: the quotes are part of ${name}`);
  }

  readIni(file: TextFile, readFile: ReadFile): void {
    readIni(file, readFile, this.findings, (...line) => this.#assign(...line));
  }

  /** For a reload: what only a restart can change stays as it is in `running`. */
  keepBootSettings(running: Settings): void {
    for (const name of SETTING_NAMES) {
      if (SETTINGS[name].changeable || sameSetting(this.#settings, running, name)) continue;
      const place = this.#places.get(name);
      if (place) this.findings.warn(`${place}: ${name} keeps its old value until a restart`);
      this.preset({ [name]: running[name] });
    }
  }

  /** The configuration, before the files that its settings name are read. */
  finish(): Config {
    return {
      settings: Object.freeze({ ...this.#settings }),
      databases: this.databases,
      users: this.#users,
      peers: this.#peers,
      passwords: this.passwords,
      hba: null,
    };
  }

  #assign(section: Section, key: string, value: string, place: string): void {
    if (section === "pgbouncer") {
      this.set(settingNamed(key), value, place);
    } else if (section === "users") {
      this.#users.set(key, userEntry(parseConnectionString(value, USER_KEY_NAMES)));
    } else if (section === "peers") {
      const id = parseAs("a peer's id", integer(1, 16383), key);
      this.#peers.set(id, peerEntry(parseConnectionString(value, PEER_KEY_NAMES)));
    } else if (key === CONSOLE_DATABASE) {
      throw new ValueError(`the database name "${key}" is reserved for the console`);
    } else {
      this.databases.set(key, databaseEntry(this.#databasePairs(key, value, place)));
    }
  }

  #databasePairs(key: string, value: string, place: string): Map<string, string> {
    if (Object.hasOwn(SETTINGS, key) && value !== "" && !value.includes("=")) {
      throw new ValueError(`${key} is a setting, and belongs under [pgbouncer]`);
    }
    const pairs = parseConnectionString(value, DATABASE_KEY_NAMES);
    for (const [name, written] of pairs) {
      if (written[0] !== '"') continue;
      this.findings.warn(`${place}: the double quotes are part of ${name}; single quotes group`);
    }
    return pairs;
  }
}
