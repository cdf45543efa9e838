/**
 * DNS queries, run on a helper thread. `getaddrinfo` gives no TTLs and takes no other
 * `resolv.conf`, so this walks the hosts file, the search list and the name servers itself. Both
 * files are read for each lookup, so an edit needs no reload.
 */
import { lookup, Resolver } from "node:dns/promises";
import fs from "node:fs";
import { networkInterfaces } from "node:os";
import process from "node:process";
import {
  addressesInHostsFile,
  parseResolvConf,
  type ResolvConf,
  searchNames,
} from "./resolv_conf.ts";

export interface Answer {
  addresses: string[];
  ttlMs: number | null;
}

/** The codes by which a working server says that there is no such record. */
const ABSENT = ["ENOTFOUND", "ENODATA"];
const REASONS: Record<string, string> = {
  ENOTFOUND: "no such host",
  ENODATA: "no such host",
  ETIMEOUT: "no answer from the name server",
  ESERVFAIL: "the name server failed",
  EREFUSED: "the name server refused",
  ECONNREFUSED: "the name server is not reachable",
};
/** How long the second address family may lag behind the first. Some networks drop its queries. */
const SECOND_FAMILY_MS = 500;

let rotation = 0;

/** `resolvConfPath` is the setting, so empty for the system's own. */
export async function resolve(
  name: string,
  resolvConfPath: string,
  hostsPath = "/etc/hosts",
): Promise<Answer> {
  if (resolvConfPath === "" && process.platform !== "linux") {
    // Elsewhere these files do not tell the whole story.
    const found = await lookup(name, { all: true });
    return { addresses: preferIpv4(found.map(({ address }) => address)), ttlMs: null };
  }
  const listed = addressesInHostsFile(readIfPresent(hostsPath), name);
  if (listed.length === 0 && /(^|\.)localhost\.?$/i.test(name)) listed.push("127.0.0.1");
  if (listed.length > 0) return { addresses: preferIpv4(listed), ttlMs: null };

  const conf = readResolvConf(resolvConfPath);
  let fault = "ENOTFOUND";
  for (const fullName of searchNames(name, conf)) {
    try {
      return await askBothFamilies(fullName, conf);
    } catch (error) {
      fault = codeOf(error);
      // Going on after a failure could find another host of the same short name.
      if (!ABSENT.includes(fault)) break;
    }
  }
  throw new Error(REASONS[fault] ?? fault);
}

export async function zoneSerial(zone: string, resolvConfPath: string): Promise<number> {
  const conf = readResolvConf(resolvConfPath);
  try {
    return (await ask(conf, (resolver) => resolver.resolveSoa(zone.replace(/\.?$/, ".")))).serial;
  } catch (error) {
    const code = codeOf(error);
    throw new Error(ABSENT.includes(code) ? "no SOA record" : REASONS[code] ?? code);
  }
}

async function askBothFamilies(name: string, conf: ResolvConf): Promise<Answer> {
  const ipv4 = ask(conf, (resolver) => resolver.resolve4(name, { ttl: true })).catch(noneIfAbsent);
  const ipv6 = ask(conf, (resolver) => resolver.resolve6(name, { ttl: true })).catch(noneIfAbsent);
  ipv6.catch(() => {});
  // A failed A query fails the lookup: half an answer would close the other half's servers.
  const records = await ipv4;
  if (records.length === 0) records.push(...await ipv6);
  else {
    const extra = await within(SECOND_FAMILY_MS, ipv6).catch(() => []);
    records.push(...extra.filter(({ address }) => address === "::1" || hasIpv6()));
  }
  if (records.length === 0) throw { code: "ENOTFOUND" };
  return {
    addresses: records.map(({ address }) => address),
    ttlMs: 1000 * Math.min(...records.map(({ ttl }) => ttl)),
  };
}

/** Tries each server in turn, until one gives the record or says that there is none. */
async function ask<T>(conf: ResolvConf, query: (resolver: Resolver) => Promise<T>): Promise<T> {
  const first = conf.rotate ? rotation++ : 0;
  let fault: unknown;
  for (let index = 0; index < conf.attempts * conf.servers.length; index++) {
    const resolver = new Resolver({ timeout: conf.timeoutMs, tries: 1 });
    try {
      resolver.setServers([conf.servers[(first + index) % conf.servers.length]]);
      return await within(conf.timeoutMs, query(resolver));
    } catch (error) {
      if (ABSENT.includes(codeOf(error))) throw error;
      resolver.cancel();
      fault = error;
    }
  }
  throw fault;
}

function within<T>(limitMs: number, work: Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(reject, limitMs, { code: "ETIMEOUT" });
    work.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}

function noneIfAbsent(error: unknown): { address: string; ttl: number }[] {
  if (ABSENT.includes(codeOf(error))) return [];
  throw error;
}

function codeOf(error: unknown): string {
  return (error as { code?: string }).code ?? String(error);
}

/** `localhost` is listed under both families, and PostgreSQL often listens on only the first. */
function preferIpv4(addresses: string[]): string[] {
  const ipv4 = addresses.filter((address) => !address.includes(":"));
  return ipv4.length > 0 ? ipv4 : addresses;
}

/** Without an address beyond loopback and the link, every other connection would fail. */
function hasIpv6(): boolean {
  return Object.values(networkInterfaces()).flat().some((own) =>
    own?.family === "IPv6" && !own.internal && !own.address.startsWith("fe80:")
  );
}

function readResolvConf(path: string): ResolvConf {
  return parseResolvConf(
    path === "" ? readIfPresent("/etc/resolv.conf") : fs.readFileSync(path, "utf8"),
  );
}

function readIfPresent(path: string): string {
  return fs.existsSync(path) ? fs.readFileSync(path, "utf8") : "";
}
