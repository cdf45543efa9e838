import { type ByteString, fromByteString } from "../util/bytes.ts";
import { HEADER_BYTES } from "./codes.ts";

export function writeInt32(bytes: Uint8Array, at: number, value: number): void {
  bytes[at] = value >>> 24;
  bytes[at + 1] = value >>> 16;
  bytes[at + 2] = value >>> 8;
  bytes[at + 3] = value;
}

export function int16(value: number): ByteString {
  return String.fromCharCode(value >>> 8 & 255, value & 255);
}

export function int32(value: number): ByteString {
  return int16(value >>> 16) + int16(value);
}

/** A zero-terminated string. A zero byte inside would end it early, so it is replaced. */
export function cString(text: ByteString): ByteString {
  return text.replaceAll("\0", "?") + "\0";
}

/** A length word and the bytes, or -1 for null. */
export function sized(value: ByteString | null): ByteString {
  return value === null ? int32(-1) : int32(value.length) + value;
}

/** A whole message. Like all of this module it is for what the pooler says itself, not for relaying. */
export function message(type: number, body: ByteString = ""): Uint8Array {
  return writeMessage(new Uint8Array(HEADER_BYTES + body.length), type, body);
}

/** Puts a message at the start of `bytes`. */
export function writeMessage(bytes: Uint8Array, type: number, body: ByteString): Uint8Array {
  bytes[0] = type;
  writeInt32(bytes, 1, body.length + 4);
  for (let at = 0; at < body.length; at++) bytes[HEADER_BYTES + at] = body.charCodeAt(at);
  return bytes;
}

/** A packet of the start-up phase, which has no type byte. */
export function packet(code: number, body: ByteString = ""): Uint8Array {
  return fromByteString(int32(body.length + 8) + int32(code) + body);
}
