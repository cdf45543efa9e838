import type { Ports } from "../ports.ts";

export interface DnsZone {
  readonly name: string;
  /** Zero until the first answer. */
  readonly serial: number;
  readonly hostCount: number;
}

interface Zone {
  readonly hosts: Set<string>;
  serial: number | null;
  askedAtMs: number;
  failing: boolean;
}

/** Polls the SOA serial of each cached name's zone, which is everything after its first dot. */
export class ZoneWatch {
  readonly #ports: Pick<Ports, "clock" | "resolver" | "log">;
  readonly #onStale: (host: string) => void;
  readonly #zones = new Map<string, Zone>();

  constructor(ports: Pick<Ports, "clock" | "resolver" | "log">, onStale: (host: string) => void) {
    this.#ports = ports;
    this.#onStale = onStale;
  }

  get size(): number {
    return this.#zones.size;
  }

  add(host: string): void {
    const name = zoneOf(host);
    if (name === "") return;
    const zone = this.#zones.get(name) ??
      { hosts: new Set(), serial: null, askedAtMs: -Infinity, failing: false };
    zone.hosts.add(host);
    this.#zones.set(name, zone);
  }

  remove(host: string): void {
    const name = zoneOf(host);
    const hosts = this.#zones.get(name)?.hosts;
    if (hosts?.delete(host) && hosts.size === 0) this.#zones.delete(name);
  }

  list(): DnsZone[] {
    return [...this.#zones.keys()].sort().map((name) => {
      const { serial, hosts } = this.#zones.get(name)!;
      return { name, serial: serial ?? 0, hostCount: hosts.size };
    });
  }

  tick(periodMs: number): void {
    if (periodMs === 0) return;
    for (const [name, zone] of this.#zones) {
      if (this.#ports.clock.nowMs - zone.askedAtMs >= periodMs) this.#ask(name, zone);
    }
  }

  #ask(name: string, zone: Zone): void {
    const { clock, resolver, log } = this.#ports;
    zone.askedAtMs = clock.nowMs;
    resolver.zoneSerial(name, (outcome) => {
      const wasFailing = zone.failing;
      zone.failing = !outcome.ok;
      if (!outcome.ok) {
        if (!wasFailing) log.write("WARNING", `DNS zone check failed: ${name}: ${outcome.error}`);
        return;
      }
      const previous = zone.serial;
      zone.serial = outcome.value;
      if (previous === null || previous === outcome.value) return;
      log.write("LOG", `zone '${name}' serial changed: old=${previous} new=${outcome.value}`);
      for (const host of zone.hosts) this.#onStale(host);
    });
  }
}

function zoneOf(host: string): string {
  const dot = host.indexOf(".");
  return dot < 0 ? "" : host.slice(dot + 1);
}
