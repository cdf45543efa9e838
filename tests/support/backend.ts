// Decodes what a server sends.
import type { Buffer } from "node:buffer";

export interface Message {
  type: string;
  body: Buffer;
}

export interface Column {
  name: string;
  typeOid: number;
  format: number;
}

export type Row = Record<string, string | null>;

export function cstrings(body: Buffer): string[] {
  return body.toString().split("\0").slice(0, -1);
}

/** The fields of an ErrorResponse or NoticeResponse, by their letter. */
export function fieldsOf({ body }: Message): Record<string, string> {
  return Object.fromEntries(cstrings(body).filter(Boolean).map((f) => [f[0], f.slice(1)]));
}

export function columnsOf({ body }: Message): Column[] {
  const columns = [];
  for (let at = 2; at < body.length;) {
    const end = body.indexOf(0, at);
    columns.push({
      name: body.toString("utf8", at, end),
      typeOid: body.readUInt32BE(end + 7),
      format: body.readUInt16BE(end + 17),
    });
    at = end + 19;
  }
  return columns;
}

export function valuesOf({ body }: Message): (string | null)[] {
  const values = [];
  for (let at = 2; at < body.length;) {
    const length = body.readInt32BE(at);
    at += 4;
    values.push(length < 0 ? null : body.toString("utf8", at, at += length));
  }
  return values;
}

export class PgError extends Error {
  override name = "PgError";
  readonly code: string;
  readonly severity: string;
  readonly detail?: string;
  readonly fields: Record<string, string>;

  constructor(response: Message) {
    const fields = fieldsOf(response);
    super(fields.M);
    this.code = fields.C;
    this.severity = fields.S;
    this.detail = fields.D;
    this.fields = fields;
  }
}

const NAMES: Record<string, string> = {
  1: "ParseComplete",
  2: "BindComplete",
  3: "CloseComplete",
  c: "CopyDone",
  G: "CopyInResponse",
  H: "CopyOutResponse",
  I: "EmptyQueryResponse",
  K: "BackendKeyData",
  n: "NoData",
  s: "PortalSuspended",
  W: "CopyBothResponse",
};

/** One line for a message, less what differs between two honest servers (ids, source lines). */
export function summarize(message: Message): string {
  const { type, body } = message;
  switch (type) {
    case "A":
      return `Notification ${cstrings(body.subarray(4)).join(" ")}`;
    case "C":
      return `CommandComplete ${cstrings(body)[0]}`;
    case "d":
      return `CopyData ${body}`;
    case "D":
      return `DataRow ${valuesOf(message).map((value) => value ?? "NULL").join("|")}`;
    case "E":
    case "N": {
      const { S, C, M } = fieldsOf(message);
      return `${S} ${C} ${M}`;
    }
    case "R":
      return `Authentication ${body.readInt32BE(0)}`;
    case "S":
      return `ParameterStatus ${cstrings(body).join("=")}`;
    case "t":
      return `ParameterDescription ${body.toString("hex")}`;
    case "T": {
      const columns = columnsOf(message).map((c) => `${c.name}:${c.typeOid}:${c.format}`);
      return `RowDescription ${columns.join(" ")}`;
    }
    case "V":
      return `FunctionCallResponse ${body.subarray(4)}`;
    case "Z":
      return `ReadyForQuery ${body}`;
    default:
      return NAMES[type] ?? `${type} ${body.toString("hex")}`;
  }
}
