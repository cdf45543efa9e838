// Builds what a client sends. It shares no code with lib/protocol, so that a mistake there cannot
// cancel itself out in a test.
import { Buffer } from "node:buffer";

export const PROTOCOL_3_0 = 0x30000;
export const PROTOCOL_3_2 = 0x30002;

export type Value = string | number | Uint8Array | null;

export function int16(value: number): Buffer {
  return Buffer.from([value >> 8, value]);
}

export function int32(value: number): Buffer {
  return Buffer.from([value >> 24, value >> 16, value >> 8, value]);
}

export function cstring(text: string): Buffer {
  return Buffer.from(`${text}\0`);
}

/** Any message, of either side. An empty type gives a start-up style packet. */
export function message(type: string, ...parts: Uint8Array[]): Buffer {
  const body = Buffer.concat(parts);
  return Buffer.concat([Buffer.from(type, "latin1"), int32(body.length + 4), body]);
}

function counted<T>(items: T[], encode: (item: T) => Uint8Array): Buffer {
  return Buffer.concat([int16(items.length), ...items.map(encode)]);
}

function sized(value: Value): Buffer {
  if (value === null) return int32(-1);
  const bytes = value instanceof Uint8Array ? value : Buffer.from(String(value));
  return Buffer.concat([int32(bytes.length), bytes]);
}

export function startup(parameters: Record<string, string>, version = PROTOCOL_3_0): Buffer {
  return message(
    "",
    int32(version),
    ...Object.entries(parameters).flat().map(cstring),
    cstring(""),
  );
}

export interface BindOptions {
  portal?: string;
  formats?: number[];
  resultFormats?: number[];
}

export function bind(statement = "", values: Value[] = [], options: BindOptions = {}): Buffer {
  return message(
    "B",
    cstring(options.portal ?? ""),
    cstring(statement),
    counted(options.formats ?? [], int16),
    counted(values, sized),
    counted(options.resultFormats ?? [], int16),
  );
}

export function parse(name: string, sql: string, typeOids: number[] = []): Buffer {
  return message("P", cstring(name), cstring(sql), counted(typeOids, int32));
}

/** Arguments and result are in text format. */
export function functionCall(oid: number, values: Value[] = []): Buffer {
  return message("F", int32(oid), int16(0), counted(values, sized), int16(0));
}

/** Parse, Bind and Execute of the unnamed statement, with no Sync. */
export function extended(sql: string, values: Value[] = []): Buffer {
  return Buffer.concat([parse("", sql), bind("", values), execute()]);
}

export const sslRequest = () => message("", int32(80877103));
export const gssRequest = () => message("", int32(80877104));
/** `key` is the body of BackendKeyData: process id and secret. */
export const cancelRequest = (key: Uint8Array) => message("", int32(80877102), key);
export const password = (text: string) => message("p", cstring(text));
export const saslInitial = (mechanism: string, data: string) =>
  message("p", cstring(mechanism), sized(data));
export const saslResponse = (data: string) => message("p", Buffer.from(data));
export const query = (sql: string) => message("Q", cstring(sql));
export const execute = (portal = "", maxRows = 0) => message("E", cstring(portal), int32(maxRows));
export const describe = (statement = "") => message("D", cstring(`S${statement}`));
export const describePortal = (portal = "") => message("D", cstring(`P${portal}`));
export const close = (statement = "") => message("C", cstring(`S${statement}`));
export const closePortal = (portal = "") => message("C", cstring(`P${portal}`));
export const sync = () => message("S");
export const flush = () => message("H");
export const copyData = (data: string | Uint8Array) => message("d", Buffer.from(data));
export const copyDone = () => message("c");
export const copyFail = (reason: string) => message("f", cstring(reason));
export const terminate = () => message("X");
