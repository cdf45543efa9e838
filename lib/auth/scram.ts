/** What both roles of SCRAM-SHA-256 (RFC 5802 and 7677) share. Messages are latin1 strings. */
import { byteString } from "../util/bytes.ts";
import { hmac } from "./sha256.ts";

export const SCRAM = "SCRAM-SHA-256";
export const SCRAM_PLUS = "SCRAM-SHA-256-PLUS";
export const BOUND_HEADER = "p=tls-server-end-point,,";
export const NONCE_BYTES = 18;

/** Enough to log in to any server that stores the secret they came from. */
export interface ScramKeys {
  readonly clientKey: Uint8Array;
  readonly serverKey: Uint8Array;
}

export function sign(key: Uint8Array, transcript: string): Uint8Array {
  return hmac(key, transcript);
}

export function xor(a: Uint8Array, b: Uint8Array): Uint8Array {
  return a.map((byte, index) => byte ^ b[index]);
}

/** The value of the `c=` attribute, which repeats the header under the client's signature. */
export function bindingAttribute(header: string, binding: Uint8Array | null): string {
  return btoa(binding ? header + byteString(binding) : header);
}

/** The values of the leading attributes, which must be named by the letters of `names`, in order. */
export function readAttributes(message: string, names: string): string[] | null {
  const parts = message.split(",");
  if (parts.length < names.length || message.includes("\0")) return null;
  if (!parts.every((part) => /^[A-Za-z]=/.test(part))) return null;
  if (![...names].every((name, index) => parts[index][0] === name)) return null;
  return parts.slice(0, names.length).map((part) => part.slice(2));
}

export function isNonce(text: string): boolean {
  return /^[\x21-\x2b\x2d-\x7e]+$/.test(text);
}
