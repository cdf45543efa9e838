/** The console's grammar: a verb with at most one argument, or SET. */
import { readQuoted, skipWhile } from "../config/text.ts";

export type Statement =
  /** Nothing but space, comments and semicolons. */
  | { readonly kind: "empty" }
  /** `verb` is in upper case. */
  | { readonly kind: "command"; readonly verb: string; readonly argument: string | null }
  | { readonly kind: "set"; readonly name: string; readonly value: string };

interface Token {
  readonly text: string;
  readonly quoted: boolean;
}

/** `SET name = value;` has the most. */
const MAX_TOKENS = 5;

function endOfComment(sql: string, at: number): number | null {
  if (sql.startsWith("--", at)) return skipWhile(sql, at, /[^\n]/);
  const end = sql.startsWith("/*", at) ? sql.indexOf("*/", at + 2) : -1;
  return end < 0 ? null : end + 2;
}

/** Null if a quote is left open, or there are too many. */
function tokenize(sql: string): Token[] | null {
  const tokens: Token[] = [];
  for (let at = skipWhile(sql, 0, /\s/); at < sql.length; at = skipWhile(sql, at, /\s/)) {
    const afterComment = endOfComment(sql, at);
    if (afterComment !== null) {
      at = afterComment;
    } else if (sql[at] === "'" || sql[at] === '"') {
      const quoted = readQuoted(sql, at);
      if (!quoted) return null;
      tokens.push({ text: quoted.value, quoted: true });
      at = quoted.end;
    } else {
      const end = Math.max(at + 1, skipWhile(sql, at, /[^\s'"=;]/));
      tokens.push({ text: sql.slice(at, end), quoted: false });
      at = end;
    }
    if (tokens.length > MAX_TOKENS) return null;
  }
  return tokens;
}

const is = (token: Token | undefined, ...words: string[]) =>
  token !== undefined && !token.quoted && words.includes(token.text.toUpperCase());

/** Null if `sql` is not one statement of the console. */
export function parseStatement(sql: string): Statement | null {
  const tokens = tokenize(sql);
  if (!tokens) return null;
  while (is(tokens.at(-1), ";")) tokens.pop();
  if (tokens.length === 0) return { kind: "empty" };
  const [verb, first, second, third] = tokens;
  if (verb.quoted || [verb, first, third].some((token) => is(token, "=", ";"))) return null;
  if (is(verb, "SET")) {
    const complete = tokens.length === 4 && is(second, "=", "TO");
    return complete ? { kind: "set", name: first.text, value: third.text } : null;
  }
  if (tokens.length > 2) return null;
  return { kind: "command", verb: verb.text.toUpperCase(), argument: first?.text ?? null };
}
