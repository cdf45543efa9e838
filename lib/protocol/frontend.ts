/** Messages that the pooler sends to servers. */
import { type ByteString, concatBytes } from "../util/bytes.ts";
import { Frontend, Startup, Target } from "./codes.ts";
import { cString, int16, message, packet, sized } from "./writer.ts";

export const SYNC = message(Frontend.Sync);
export const FLUSH = message(Frontend.Flush);
export const TERMINATE = message(Frontend.Terminate);
export const SSL_REQUEST = packet(Startup.SslRequest);

export function startupMessage(parameters: Iterable<[ByteString, ByteString]>): Uint8Array {
  return packet(Startup.Version3, [...parameters].flat().map(cString).join("") + "\0");
}

/** `key` is the body of BackendKeyData: the process id, then the secret. */
export function cancelRequest(key: ByteString): Uint8Array {
  return packet(Startup.CancelRequest, key);
}

export function query(sql: ByteString): Uint8Array {
  return message(Frontend.Query, cString(sql));
}

/** `types` is the count of parameter types and their OIDs, as on the wire. */
export function parse(name: ByteString, sql: ByteString, types = int16(0)): Uint8Array {
  return message(Frontend.Parse, cString(name) + cString(sql) + types);
}

export function bind(portal: ByteString, name: ByteString, values: ByteString[] = []): Uint8Array {
  const parameters = int16(0) + int16(values.length) + values.map(sized).join("");
  return message(Frontend.Bind, cString(portal) + cString(name) + parameters + int16(0));
}

export function execute(portal: ByteString): Uint8Array {
  return message(Frontend.Execute, cString(portal) + "\0\0\0\0");
}

export function describeStatement(name: ByteString): Uint8Array {
  return message(Frontend.Describe, String.fromCharCode(Target.Statement) + cString(name));
}

export function close(target: number, name: ByteString): Uint8Array {
  return message(Frontend.Close, String.fromCharCode(target) + cString(name));
}

export function copyFail(reason: ByteString): Uint8Array {
  return message(Frontend.CopyFail, cString(reason));
}

/** One statement with text parameters, through the unnamed statement, which is not left behind. */
export function boundQuery(sql: ByteString, values: ByteString[]): Uint8Array {
  return concatBytes([
    parse("", sql),
    bind("", "", values),
    execute(""),
    close(Target.Statement, ""),
    SYNC,
  ]);
}
