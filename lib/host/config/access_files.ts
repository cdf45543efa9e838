import { dirname, isAbsolute, join } from "node:path";
import { parseHba } from "../../auth/hba_parser.ts";
import { parseIdent } from "../../auth/ident.ts";
import { parseLdapOptions } from "../../auth/ldap_options.ts";
import { parseNetworks } from "../../auth/networks.ts";
import type { HbaFiles, Settings, TextFile } from "../../config/config.ts";
import type { Findings } from "../../config/findings.ts";
import type { SettingName } from "../../config/settings.ts";
import { readTextFile } from "./text_file.ts";

/** The start of a message about a setting: its name, after the place that set it if known. */
export type Locate = (name: SettingName) => string;

/** Reads the HBA and ident files, and parses them once to find their faults before any login. */
export function readHbaFiles(settings: Settings, findings: Findings, at: Locate): HbaFiles | null {
  if (settings.auth_type !== "hba") return null;
  if (settings.auth_hba_file === "") {
    findings.error(`${at("auth_type")}: hba needs auth_hba_file`);
    return null;
  }
  const read = (name: SettingName, path: string) =>
    findings.attempt(at(name), () => readTextFile(path)) ?? null;
  const rules = read("auth_hba_file", settings.auth_hba_file);
  const ident = settings.auth_ident_file ? read("auth_ident_file", settings.auth_ident_file) : null;
  const included = new Map<string, TextFile>();
  const include = (name: string) => {
    const path = isAbsolute(name) ? name : join(dirname(settings.auth_hba_file), name);
    const file = included.get(name) ?? read("auth_hba_file", path);
    if (file) included.set(name, file);
    return file;
  };
  for (const parsed of [rules && parseHba(rules, include), ident && parseIdent(ident)]) {
    parsed?.errors.forEach((message) => findings.error(message));
    parsed?.warnings.forEach((message) => findings.warn(message));
  }
  return rules && { rules, ident, included };
}

/** Checks the settings whose syntax belongs to authentication. */
export function checkAccessSettings(settings: Settings, findings: Findings, at: Locate): void {
  const networks = parseNetworks(settings.proxy_protocol_networks.join(","));
  if (!networks.ok) findings.error(`${at("proxy_protocol_networks")}: ${networks.error}`);
  if (settings.auth_type === "cert" && !settings.client_tls_sslmode.startsWith("verify")) {
    findings.error(`${at("auth_type")}: cert needs client_tls_sslmode = verify-full`);
  }
  if (settings.auth_type !== "ldap") return;
  const options = parseLdapOptions(settings.auth_ldap_options);
  if (!options.ok) findings.error(`${at("auth_ldap_options")}: ${options.error}`);
}
