/** The SHOW commands about the process as a whole. */
import { showSetting } from "../config/setting_access.ts";
import { SETTING_NAMES, SETTINGS } from "../config/settings.ts";
import { VERSION } from "../version.ts";
import { userNames } from "./show_pools.ts";
import type { StateTable } from "./show_table.ts";
import { columns } from "./table.ts";

const yesNo = (truth: boolean) => truth ? "yes" : "no";

/** A table of one cell. */
export function constant(name: string, value: string): StateTable {
  return { columns: columns(name), rows: () => [[value]] };
}

export const PRODUCT_VERSION = constant("version", VERSION);

export const CONFIG: StateTable = {
  columns: columns("key value default changeable"),
  rows: ({ settings }) =>
    SETTING_NAMES.map((name) => {
      const setting = SETTINGS[name];
      return [name, showSetting(settings, name), setting.default, yesNo(setting.changeable)];
    }),
};

export const STATE: StateTable = {
  columns: columns("key value"),
  rows: ({ pause }) => [
    ["active", yesNo(pause === "none")],
    ["paused", yesNo(pause === "paused")],
    ["suspended", yesNo(pause === "suspended")],
  ],
};

export const LISTS: StateTable = {
  columns: columns("list items:int4"),
  rows(core) {
    const dns = core.dns.counts();
    let servers = core.couriers.size;
    for (const pool of core.pools) servers += pool.serverCount + pool.servers.side.length;
    return Object.entries({
      databases: core.databases.size,
      users: userNames(core).size,
      peers: core.peers.size,
      pools: core.pools.size + 1, // the console's
      peer_pools: core.peers.size,
      free_clients: 0,
      used_clients: core.clients.size,
      login_clients: core.loggingIn.size,
      free_servers: 0,
      used_servers: servers,
      dns_names: dns.names,
      dns_zones: dns.zones,
      dns_queries: dns.queries,
      dns_pending: dns.pending,
    });
  },
};

export const DNS_HOSTS: StateTable = {
  columns: columns("hostname ttl:int8 addrs"),
  rows: ({ dns }) => dns.hosts().map((host) => [host.name, host.ttlSeconds, host.addresses.join()]),
};

export const DNS_ZONES: StateTable = {
  columns: columns("zonename serial:int8 count:int4"),
  rows: ({ dns }) => dns.zones().map((zone) => [zone.name, zone.serial, zone.hostCount]),
};
