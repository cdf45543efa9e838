import type { Endpoint } from "../ports.ts";
import { addressOf, contains, type Network } from "./networks.ts";

export type HbaMethod =
  | "trust"
  | "reject"
  | "plain"
  | "md5"
  | "scram-sha-256"
  | "peer"
  | "cert"
  | "ldap";

export interface NameList {
  readonly names: ReadonlySet<string>;
  /** Those of `all`, `sameuser` and `replication` that stood unquoted. */
  readonly keywords: ReadonlySet<string>;
}

export interface HbaRule {
  readonly type: "local" | "host" | "hostssl" | "hostnossl";
  readonly databases: NameList;
  readonly users: NameList;
  /** Null for any address. */
  readonly network: Network | null;
  readonly method: HbaMethod;
  /** The ident map, for `peer` and `cert`. */
  readonly map: string | null;
  /** Whether a client certificate is needed besides the method, and whether it must name the user. */
  readonly clientCertificate: "verify-ca" | "verify-full" | null;
  /** In the form of `auth_ldap_options`. */
  readonly ldapOptions: string;
}

export interface HbaQuestion {
  readonly remote: Endpoint;
  readonly tls: boolean;
  readonly database: string;
  readonly user: string;
  readonly physicalReplication: boolean;
}

/** The first rule that matches. With none, the login is refused. */
export function matchHba(rules: readonly HbaRule[], question: HbaQuestion): HbaRule | undefined {
  const address = addressOf(question.remote);
  return rules.find((rule) =>
    matchesType(rule, question) &&
    (!rule.network || address !== null && contains(rule.network, address)) &&
    (rule.users.keywords.has("all") || rule.users.names.has(question.user)) &&
    matchesDatabase(rule.databases, question)
  );
}

function matchesType({ type }: HbaRule, { remote, tls }: HbaQuestion): boolean {
  if (remote.kind === "unix") return type === "local";
  return type === "host" || type === (tls ? "hostssl" : "hostnossl");
}

function matchesDatabase({ names, keywords }: NameList, question: HbaQuestion): boolean {
  // Physical replication copies every database, so not even `all` grants it.
  if (question.physicalReplication) return keywords.has("replication");
  return keywords.has("all") || names.has(question.database) ||
    keywords.has("sameuser") && question.database === question.user;
}
