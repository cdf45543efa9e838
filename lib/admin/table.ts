/** The console's result sets, and their form on the wire. */
import { Backend } from "../protocol/codes.ts";
import { cString, int16, int32, message, sized } from "../protocol/writer.ts";
import { type ByteString, encodeUtf8 } from "../util/bytes.ts";

const TYPES = {
  text: { oid: 25, size: -1 },
  int4: { oid: 23, size: 4 },
  int8: { oid: 20, size: 8 },
  numeric: { oid: 1700, size: -1 },
  bytea: { oid: 17, size: -1 },
} as const;

export type ColumnType = keyof typeof TYPES;

export interface Column {
  readonly name: string;
  readonly type: ColumnType;
}

/** Ordinary text, but a `ByteString` in a bytea column. Numbers are cut to whole ones. */
export type Cell = string | number | bigint | null;
export type Row = readonly Cell[];

/** Columns from a list such as `"name size:int4"`. The type is text unless given. */
export function columns(list: string): Column[] {
  return list.trim().split(/\s+/).map((entry) => {
    const [name, type = "text"] = entry.split(":");
    if (!(type in TYPES)) throw new Error(`unknown column type in ${entry}`);
    return { name, type: type as ColumnType };
  });
}

/** The result format codes of a Bind: none for all text, one for all columns, or one for each. */
export type Formats = readonly number[];

function formatOf(formats: Formats, column: number): number {
  return formats[formats.length === 1 ? 0 : column] ?? 0;
}

export function rowDescription(all: readonly Column[], formats: Formats = []): Uint8Array {
  const fields = all.map(({ name, type }, index) =>
    cString(name) + int32(0) + int16(0) + int32(TYPES[type].oid) + int16(TYPES[type].size) +
    int32(-1) + int16(formatOf(formats, index))
  );
  return message(Backend.RowDescription, int16(all.length) + fields.join(""));
}

function whole(cell: string | number | bigint): bigint {
  return BigInt(typeof cell === "number" ? Math.trunc(cell) : cell);
}

/** A count of digits in base 10,000, the weight of the first, a sign, a scale, and the digits. */
function binaryNumeric(value: bigint): ByteString {
  const digits: number[] = [];
  for (let rest = value < 0n ? -value : value; rest > 0n; rest /= 10_000n) {
    digits.unshift(Number(rest % 10_000n));
  }
  const header = [digits.length, Math.max(digits.length - 1, 0), value < 0n ? 0x4000 : 0, 0];
  return [...header, ...digits].map(int16).join("");
}

function asBinary(type: ColumnType, cell: string | number | bigint): ByteString {
  if (type === "text") return encodeUtf8(String(cell));
  if (type === "bytea") return String(cell);
  const value = whole(cell);
  if (type === "numeric") return binaryNumeric(value);
  const low = int32(Number(BigInt.asIntN(32, value)));
  return type === "int4" ? low : int32(Number(value >> 32n)) + low;
}

function asText(type: ColumnType, cell: string | number | bigint): ByteString {
  if (type === "bytea") {
    const hex = (byte: string) => byte.charCodeAt(0).toString(16).padStart(2, "0");
    return `\\x${Array.from(String(cell), hex).join("")}`;
  }
  return typeof cell === "number" ? String(Math.trunc(cell)) : encodeUtf8(String(cell));
}

export function dataRow(all: readonly Column[], row: Row, formats: Formats = []): Uint8Array {
  let body = int16(all.length);
  all.forEach(({ type }, index) => {
    const cell = row[index];
    const encode = formatOf(formats, index) === 1 ? asBinary : asText;
    body += sized(cell === null ? null : encode(type, cell));
  });
  return message(Backend.DataRow, body);
}
