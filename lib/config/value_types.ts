import { didYouMean } from "./nearest.ts";

/** A value that cannot be used. The message gives the cause; whoever catches it adds the place. */
export class ValueError extends Error {}

/** How one kind of value is read from text and shown again. */
export interface ValueType<T> {
  /** What may be written, for the reference page. */
  readonly summary: string;
  /** Throws `ValueError`. */
  parse(text: string): T;
  /** Text that parses back to `value`. */
  format(value: T): string;
}

export const INT32_MAX = 2 ** 31 - 1;

function refuse(text: string, expected: string, advice = ""): never {
  if (/\s[;#]/.test(text)) advice = "; a comment must be on a line of its own";
  else if (/[‘’“”]/.test(text)) advice = "; remove the curly quotes";
  else if (/^["']/.test(text)) advice = "; remove the quotes";
  throw new ValueError(`expected ${expected}, got "${text}"${advice}`);
}

export const text: ValueType<string> = {
  summary: "text",
  parse: (value) => value,
  format: (value) => value,
};

const BOOLEAN_WORDS: ReadonlyMap<string, boolean> = new Map([
  ["on", true],
  ["true", true],
  ["yes", true],
  ["off", false],
  ["false", false],
  ["no", false],
]);

export const boolean: ValueType<boolean> = {
  summary: "boolean",
  parse(value) {
    if (/^-?\d+$/.test(value)) return Number(value) !== 0;
    return BOOLEAN_WORDS.get(value.toLowerCase()) ??
      refuse(value, "1, 0, on, off, true, false, yes or no");
  },
  format: (value) => value ? "1" : "0",
};

/** As in C, a leading `0` means octal and `0x` hexadecimal: `unix_socket_mode` relies on it. */
export function integer(min = 0, max = INT32_MAX): ValueType<number> {
  const range = max === INT32_MAX ? `from ${min}` : `from ${min} to ${max}`;
  return {
    summary: `integer ${range}`,
    parse(value) {
      const match = /^([+-]?)(?:0x([0-9a-f]+)|(0[0-7]*)|([1-9]\d*))$/i.exec(value);
      if (!match) {
        refuse(value, "a whole number", /^0\d+$/.test(value) ? "; a leading 0 means octal" : "");
      }
      const [, sign, hex, octal, decimal] = match;
      const size = hex ? parseInt(hex, 16) : octal ? parseInt(octal, 8) : Number(decimal);
      const number = sign === "-" ? 0 - size : size;
      if (number < min || number > max) refuse(value, `a number from ${min} to ${max}`);
      return number;
    },
    format: String,
  };
}

const UNIT_MS: ReadonlyMap<string, number> = new Map([
  ["us", 0.001],
  ["ms", 1],
  ["s", 1000],
  ["min", 60_000],
  ["h", 3_600_000],
  ["d", 86_400_000],
]);

const MAX_DURATION_MS = INT32_MAX * 1000;

function parseMs(value: string, bareUnit: string): number {
  const match = /^\+?((?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?)\s*([a-z]*)$/i.exec(value);
  const unitMs = UNIT_MS.get(match?.[2].toLowerCase() || bareUnit);
  if (!match || unitMs === undefined) {
    refuse(value, `a time: a number of ${bareUnit}, or one with the unit us, ms, s, min, h or d`);
  }
  const ms = Math.round(Number(match[1]) * unitMs * 1000) / 1000;
  if (ms > MAX_DURATION_MS) refuse(value, `a time of at most ${INT32_MAX} s`);
  return ms;
}

/** Written and shown in seconds, held in milliseconds. */
export const duration: ValueType<number> = {
  summary: "time",
  parse: (value) => parseMs(value, "s"),
  format: (ms) => String(Math.round(ms * 1000) / 1e6),
};

/** A time that goes to the kernel as a whole number of `unit`, and is held in that unit. */
export function wholeTime(unit: "s" | "ms"): ValueType<number> {
  return {
    summary: `time, in whole ${unit}`,
    parse(value) {
      const count = parseMs(value, unit) / UNIT_MS.get(unit)!;
      if (!Number.isInteger(count) || count > INT32_MAX) {
        refuse(value, `a whole number of ${unit}, at most ${INT32_MAX}`);
      }
      return count;
    },
    format: String,
  };
}

export function oneOf<const T extends string>(...choices: T[]): ValueType<T> {
  return {
    summary: choices.join(", "),
    parse(value) {
      const lower = value.toLowerCase();
      return choices.find((choice) => choice === lower) ??
        refuse(value, `one of ${choices.join(", ")}`, didYouMean(lower, choices));
    },
    format: (value) => value,
  };
}

/** Comma-separated. `item` checks each entry, and may put it in its usual form. */
export function list(item = (entry: string) => entry): ValueType<readonly string[]> {
  return {
    summary: "list",
    parse: (value) => value.split(",").map((entry) => entry.trim()).filter(Boolean).map(item),
    format: (entries) => entries.join(","),
  };
}

/** `host:port`, or empty for none. */
export const hostAndPort: ValueType<string> = {
  ...text,
  parse(value) {
    const port = Number(/^(?:\[.+\]|[^:]+):(\d+)$/.exec(value)?.[1]);
    return value === "" || (port >= 1 && port <= 65535) ? value : refuse(value, "host:port");
  },
};

export function sqlState(entry: string): string {
  if (!/^[0-9a-z]{5}$/i.test(entry)) refuse(entry, "a five-character SQLSTATE such as 40001");
  return entry.toUpperCase();
}

/** As `type.parse`, with `name` in the message. */
export function parseAs<T>(name: string, type: ValueType<T>, value: string): T {
  try {
    return type.parse(value);
  } catch (error) {
    if (!(error instanceof ValueError)) throw error;
    throw new ValueError(`invalid value for ${name}: ${error.message}`);
  }
}
