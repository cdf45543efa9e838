import { didYouMean } from "./nearest.ts";
import { CURLY_QUOTES, readQuoted, skipWhile } from "./text.ts";
import { ValueError } from "./value_types.ts";

const SPACE = /\s/;

function readValue(text: string, key: string, start: number): { value: string; end: number } {
  if (CURLY_QUOTES.includes(text[start])) {
    throw new ValueError(`the value of ${key} is in curly quotes; use straight single quotes`);
  }
  if (text[start] !== "'") {
    const end = skipWhile(text, start, /\S/);
    return { value: text.slice(start, end), end };
  }
  const quoted = readQuoted(text, start);
  if (!quoted) throw new ValueError(`the quote around the value of ${key} is never closed`);
  return quoted;
}

/**
 * Splits `key=value key='a b'` into pairs with lower-case keys, which must be among `keys`. Inside
 * single quotes `''` is a quote, and a backslash is never special.
 */
export function parseConnectionString(text: string, keys: readonly string[]): Map<string, string> {
  const pairs = new Map<string, string>();
  let previous = "";
  for (let at = skipWhile(text, 0, SPACE); at < text.length; at = skipWhile(text, at, SPACE)) {
    if (text[at] === ";" || text[at] === "#") {
      throw new ValueError("a comment must be on a line of its own");
    }
    if (/^postgres(ql)?:\/\//.test(text.slice(at, at + 13))) {
      throw new ValueError("expected key=value pairs such as host=... dbname=..., not a URL");
    }
    const keyEnd = skipWhile(text, at, /[^\s=]/);
    const key = text.slice(at, keyEnd).toLowerCase();
    // What follows a password may be the rest of it, and must not reach a log.
    const shown = pairs.has("password") ? `the word after ${previous}` : `"${key}"`;
    const equals = skipWhile(text, keyEnd, SPACE);
    if (text[equals] !== "=") {
      throw new ValueError(`${shown} has no "="; a value with spaces needs single quotes`);
    }
    if (!keys.includes(key)) {
      throw new ValueError(`${shown} is not a known key${didYouMean(key, keys)}`);
    }
    const start = skipWhile(text, equals + 1, SPACE);
    const { value, end } = readValue(text, key, start);
    const tookNextPair = start > equals + 1 && text[start] !== "'" &&
      keys.some((other) => value.startsWith(`${other}=`));
    if (value === "" || tookNextPair) throw new ValueError(`${key} has no value`);
    pairs.set(previous = key, value);
    at = end;
  }
  return pairs;
}
