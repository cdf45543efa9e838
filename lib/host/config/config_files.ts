import type { Config, ConfigSource, Settings } from "../../config/config.ts";
import { isDatabaseUrl } from "../../config/database_url.ts";
import { Draft } from "../../config/draft.ts";
import { Environment, type Variables } from "../../config/environment.ts";
import { Findings } from "../../config/findings.ts";
import { parseUserList } from "../../config/user_list.ts";
import type { Log, Outcome } from "../../ports.ts";
import { checkAccessSettings, type Locate, readHbaFiles } from "./access_files.ts";
import { fileStamp, readTextFile } from "./text_file.ts";

export interface ConfigOrigin {
  /** The path of an INI file, a `postgres://` URL, or null for the environment alone. */
  readonly argument: string | null;
  readonly env: Variables;
  /** From command-line flags, which win over everything else. */
  readonly overrides?: Partial<Settings>;
  /** Hears what a reload finds wrong. */
  readonly log: Pick<Log, "write">;
}

export interface Loaded {
  /** Null if there are errors. */
  readonly config: Config | null;
  /** What could be made of the input despite its errors, in which to look for further faults. */
  readonly partial: Config;
  readonly errors: readonly string[];
  readonly warnings: readonly string[];
}

type Passwords = Config["passwords"];

/** Reads the configuration from files and the environment: at start-up, and again on request. */
export class ConfigFiles implements Omit<ConfigSource, "apply"> {
  readonly #origin: ConfigOrigin;
  /**
   * For each set of passwords: the state in which the auth file was last seen, and the logins that
   * come from elsewhere. Kept by set, since a configuration that was read may never come into force.
   */
  readonly #sources = new WeakMap<Passwords, { stamp: string; fixed: Passwords }>();

  constructor(origin: ConfigOrigin) {
    this.#origin = origin;
  }

  /** With `running`, reads as for a reload. */
  load(running?: Settings): Loaded {
    const { argument, env, overrides = {} } = this.#origin;
    const url = argument !== null && isDatabaseUrl(argument) ? argument : null;
    const path = running?.conffile || (url === null ? argument : null);
    const draft = new Draft();
    const { findings } = draft;
    const environment = new Environment(env, readTextFile, draft);
    if (path === null) {
      environment.configureWithoutFile(url);
    } else {
      draft.preset({ conffile: path });
      // A URL of another scheme would be repeated, password and all, as a file that is missing.
      if (/^[\w+:]+:\/\//.test(path)) findings.error("a URL must begin with postgres://");
      else findings.attempt("", () => draft.readIni(readTextFile(path), readTextFile));
      environment.overrideSettings();
    }
    draft.preset(overrides);
    if (running) draft.keepBootSettings(running);

    const at: Locate = (name) => [draft.placeOf(name), name].filter(Boolean).join(": ");
    const base = draft.finish();
    checkAccessSettings(base.settings, findings, at);
    const partial = {
      ...base,
      passwords: this.#readPasswords(base.settings, base.passwords, findings, at),
      hba: readHbaFiles(base.settings, findings, at),
    };
    const { errors, warnings } = findings;
    return { config: errors.length === 0 ? partial : null, partial, errors, warnings };
  }

  reread(current: Config): Config | null {
    const loaded = this.load(current.settings);
    this.#log(loaded);
    return loaded.config;
  }

  rereadPasswords(current: Config): Config | null {
    const source = this.#sources.get(current.passwords);
    if (!source || current.settings.auth_file === "") return null;
    const stamp = fileStamp(current.settings.auth_file);
    if (stamp === source.stamp) return null;
    source.stamp = stamp; // so that a bad file is reported once
    const findings = new Findings();
    const passwords = this.#readPasswords(current.settings, source.fixed, findings, String);
    this.#log(findings);
    if (findings.errors.length === 0) return { ...current, passwords };
    this.#origin.log.write("WARNING", "auth_file has faults, so the users stay as they were");
    return null;
  }

  withSettings(current: Config, settings: Settings): Outcome<Config> {
    const changed = (...names: (keyof Settings)[]) =>
      names.some((name) => settings[name] !== current.settings[name]);
    const findings = new Findings();
    let { passwords, hba } = current;
    checkAccessSettings(settings, findings, String);
    if (changed("auth_file")) {
      const fixed = this.#sources.get(passwords)?.fixed ?? new Map();
      passwords = this.#readPasswords(settings, fixed, findings, String);
    }
    if (changed("auth_type", "auth_hba_file", "auth_ident_file")) {
      hba = readHbaFiles(settings, findings, String);
    }
    this.#log(findings);
    if (findings.errors.length > 0) return { ok: false, error: findings.errors[0] };
    return { ok: true, value: { ...current, settings, passwords, hba } };
  }

  #readPasswords(settings: Settings, fixed: Passwords, findings: Findings, at: Locate): Passwords {
    const path = settings.auth_file;
    // Taken first, so that a write during the read shows as a change next time.
    const stamp = fileStamp(path);
    const file = path && findings.attempt(at("auth_file"), () => readTextFile(path));
    const passwords = file ? parseUserList(file, findings) : new Map<string, string>();
    for (const [user, password] of fixed) {
      if (password !== "" || !passwords.has(user)) passwords.set(user, password);
    }
    this.#sources.set(passwords, { stamp, fixed });
    return passwords;
  }

  #log({ errors, warnings }: Pick<Loaded, "errors" | "warnings">): void {
    for (const message of warnings) this.#origin.log.write("WARNING", message);
    for (const message of errors) this.#origin.log.write("ERROR", message);
  }
}
