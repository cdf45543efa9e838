/** `resolv.conf` and the hosts file, read as the C library reads them. */
import { isIP } from "node:net";

export interface ResolvConf {
  /** Addresses, each with an optional port. */
  readonly servers: readonly string[];
  readonly search: readonly string[];
  readonly ndots: number;
  readonly timeoutMs: number;
  readonly attempts: number;
  readonly rotate: boolean;
}

/** Unknown lines and options are skipped, since the file is shared with other programs. */
export function parseResolvConf(text: string): ResolvConf {
  const servers: string[] = [];
  let search: string[] = [];
  const options = new Map<string, number>();
  for (const [keyword, ...values] of wordsByLine(text, /[#;].*/)) {
    if (keyword === "nameserver" && isServer(values[0] ?? "")) servers.push(values[0]);
    if (keyword === "search" || keyword === "domain") search = values;
    if (keyword !== "options") continue;
    for (const option of values) {
      const match = /^([a-z]+)(?::(\d+))?$/.exec(option);
      if (match) options.set(match[1], Number(match[2] ?? 1));
    }
  }
  const option = (name: string, fallback: number, least: number, most: number) =>
    Math.min(Math.max(options.get(name) ?? fallback, least), most);
  return {
    servers: servers.length > 0 ? servers : ["127.0.0.1"],
    search: search.map((domain) => domain.replace(/\.$/, "")).filter((domain) => domain !== ""),
    ndots: option("ndots", 1, 0, 15),
    timeoutMs: option("timeout", 5, 1, 30) * 1000,
    attempts: option("attempts", 2, 1, 5),
    rotate: options.has("rotate"),
  };
}

/** The full names to try for `name`, in order, each with its final dot. */
export function searchNames(name: string, { search, ndots }: ResolvConf): string[] {
  if (name.endsWith(".")) return [name];
  const searched = search.map((domain) => `${name}.${domain}.`);
  const dots = name.split(".").length - 1;
  return dots >= ndots ? [`${name}.`, ...searched] : [...searched, `${name}.`];
}

export function addressesInHostsFile(text: string, name: string): string[] {
  const wanted = name.toLowerCase().replace(/\.$/, "");
  return wordsByLine(text.toLowerCase(), /#.*/)
    .filter(([address, ...names]) => names.includes(wanted) && isIP(address) !== 0)
    .map(([address]) => address);
}

function wordsByLine(text: string, comment: RegExp): string[][] {
  return text.split("\n").map((line) => line.replace(comment, "").trim().split(/\s+/));
}

function isServer(text: string): boolean {
  const [, bracketed, plain, port] = /^(?:\[(.*)\]|([\d.]+)):(\d+)$/.exec(text) ?? [];
  if (port === undefined) return isIP(text) !== 0;
  return isIP(bracketed ?? plain) !== 0 && Number(port) >= 1 && Number(port) <= 65535;
}
