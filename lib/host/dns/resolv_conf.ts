/** `resolv.conf` and the hosts file, read as the C library reads them. */
import { isIP } from "node:net";

const DNS_PORT = 53;

export interface NameServer {
  readonly address: string;
  readonly port: number;
}

export interface ResolvConf {
  readonly servers: readonly NameServer[];
  readonly search: readonly string[];
  readonly ndots: number;
  readonly timeoutMs: number;
  readonly attempts: number;
  readonly rotate: boolean;
}

/** Unknown lines and options are skipped, since the file is shared with other programs. */
export function parseResolvConf(text: string): ResolvConf {
  const servers: NameServer[] = [];
  let search: string[] = [];
  const options = new Map<string, number>();
  for (const [keyword, ...values] of wordsByLine(text, /[#;].*/)) {
    const server = keyword === "nameserver" && parseServer(values[0] ?? "");
    if (server) servers.push(server);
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
    servers: servers.length > 0 ? servers : [{ address: "127.0.0.1", port: DNS_PORT }],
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

/** An address, which unlike in the C library may have a port: `10.0.0.1:5353`, `[::1]:5353`. */
function parseServer(text: string): NameServer | null {
  const [, bracketed, plain, digits] = /^(?:\[(.*)\]|([\d.]+)):(\d+)$/.exec(text) ?? [];
  const address = bracketed ?? plain ?? text;
  const port = Number(digits ?? DNS_PORT);
  return isIP(address) !== 0 && port >= 1 && port <= 65535 ? { address, port } : null;
}
