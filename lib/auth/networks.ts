import ipaddr from "ipaddr.js";
import type { Endpoint, Outcome } from "../ports.ts";

/** Four or sixteen bytes each. */
export interface Network {
  readonly address: readonly number[];
  readonly mask: readonly number[];
}

export interface Networks {
  readonly unix: boolean;
  readonly ranges: readonly Network[];
}

/** The bytes of a numeric address. Short and octal forms of IPv4 are refused as ambiguous. */
export function parseAddress(text: string): number[] | null {
  if (ipaddr.IPv4.isValidFourPartDecimal(text)) return ipaddr.IPv4.parse(text).toByteArray();
  return ipaddr.IPv6.isValid(text) ? ipaddr.IPv6.parse(text).toByteArray() : null;
}

export function formatAddress(bytes: Uint8Array): string {
  return ipaddr.fromByteArray(unmapped([...bytes])).toString();
}

/** Reads `address/bits`, or a lone address. */
export function parseNetwork(text: string): Network | null {
  const match = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(text);
  const address = match && parseAddress(match[1]);
  if (!address) return null;
  const bits = Number(match[2] ?? address.length * 8);
  if (bits > address.length * 8) return null;
  const mask = address.map((_, at) => 0xff00 >> Math.min(Math.max(bits - at * 8, 0), 8) & 0xff);
  return { address, mask };
}

/** An IPv4 client of an IPv6 socket is `::ffff:a.b.c.d`, and must meet the IPv4 rules. */
function unmapped(bytes: number[]): number[] {
  const mapped = bytes.length === 16 &&
    bytes.slice(0, 12).every((byte, at) => byte === (at < 10 ? 0 : 0xff));
  return mapped ? bytes.slice(12) : bytes;
}

export function addressOf(endpoint: Endpoint): number[] | null {
  const bytes = endpoint.kind === "tcp" ? parseAddress(endpoint.address) : null;
  return bytes && unmapped(bytes);
}

export function contains({ address, mask }: Network, bytes: readonly number[]): boolean {
  return bytes.length === address.length &&
    bytes.every((byte, at) => ((byte ^ address[at]) & mask[at]) === 0);
}

/** Reads a comma-separated list of networks, addresses and the word `unix`. */
export function parseNetworks(list: string): Outcome<Networks> {
  const items = list.split(/[\s,]+/).filter(Boolean);
  const ranges = [];
  for (const item of items.filter((item) => item !== "unix")) {
    const network = parseNetwork(item);
    if (!network) return { ok: false, error: `"${item}" is not an address, a network or "unix"` };
    ranges.push(network);
  }
  return { ok: true, value: { unix: items.includes("unix"), ranges } };
}

export function includesEndpoint({ unix, ranges }: Networks, endpoint: Endpoint): boolean {
  if (endpoint.kind === "unix") return unix;
  const bytes = ranges.length > 0 ? addressOf(endpoint) : null;
  return bytes !== null && ranges.some((range) => contains(range, bytes));
}
