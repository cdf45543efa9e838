import { type ByteString, byteString, findZero, spells } from "../util/bytes.ts";

export function readInt32(bytes: Uint8Array, at: number): number {
  return bytes[at] << 24 | bytes[at + 1] << 16 | bytes[at + 2] << 8 | bytes[at + 3];
}

/** The whole size of the message at `at`, type byte included. Under 5 if the length is invalid. */
export function messageSize(bytes: Uint8Array, at: number): number {
  return readInt32(bytes, at + 1) + 1;
}

/** The peer broke the protocol. Thrown inside a phase, it closes that connection with this text. */
export class ProtocolError extends Error {}

/** Reads the fields of one message body, off the hot path. */
export class Reader {
  readonly #bytes: Uint8Array;
  readonly #end: number;
  #at: number;

  constructor(bytes: Uint8Array, start: number, end: number) {
    this.#bytes = bytes;
    this.#at = start;
    this.#end = end;
  }

  get remaining(): number {
    return this.#end - this.#at;
  }

  byte(): number {
    return this.#bytes[this.#take(1)];
  }

  uint16(): number {
    const at = this.#take(2);
    return this.#bytes[at] << 8 | this.#bytes[at + 1];
  }

  int32(): number {
    return readInt32(this.#bytes, this.#take(4));
  }

  /** A copy of the next `length` bytes. */
  bytes(length: number): Uint8Array {
    return new Uint8Array(this.#bytes.subarray(this.#take(length), this.#at));
  }

  /** Up to the next zero byte, which is passed over. */
  string(): ByteString {
    const zero = findZero(this.#bytes, this.#at, this.#end);
    if (zero < 0) throw new ProtocolError("invalid string in message");
    return byteString(this.#bytes, this.#take(zero + 1 - this.#at), zero);
  }

  /** Passes over the next string if it is `text`, and says whether it was. */
  skip(text: ByteString): boolean {
    const zero = this.#at + text.length;
    if (zero >= this.#end || this.#bytes[zero] !== 0) return false;
    if (!spells(this.#bytes, this.#at, zero, text)) return false;
    this.#at = zero + 1;
    return true;
  }

  /** A length word and that many bytes; null for the length -1. */
  value(): ByteString | null {
    const length = this.int32();
    return length === -1 ? null : byteString(this.#bytes, this.#take(length), this.#at);
  }

  #take(length: number): number {
    if (length < 0 || length > this.remaining) throw new ProtocolError("invalid message format");
    return (this.#at += length) - length;
  }
}

export type Row = (ByteString | null)[];

export function readDataRow(body: Reader): Row {
  return Array.from({ length: body.uint16() }, () => body.value());
}

/** The parameter values of a Bind. */
export function readBindValues(body: Reader): Row {
  body.string();
  body.string();
  body.bytes(2 * body.uint16());
  return readDataRow(body);
}

/** The fields of an ErrorResponse or NoticeResponse, by their letters. */
export function readErrorFields(body: Reader): Map<string, ByteString> {
  const fields = new Map<string, ByteString>();
  for (let letter = body.byte(); letter !== 0; letter = body.byte()) {
    fields.set(String.fromCharCode(letter), body.string());
  }
  return fields;
}
