import type { TextFile } from "./config.ts";
import type { Findings } from "./findings.ts";
import { CURLY_QUOTES, readQuoted, significantLines, skipWhile } from "./text.ts";
import { ValueError } from "./value_types.ts";

/** Messages never repeat the line, which holds a secret. */
function field(line: string, start: number, what: string): { value: string; end: number } {
  if (start >= line.length) throw new ValueError(`the ${what} is missing; write "" for none`);
  if (CURLY_QUOTES.includes(line[start])) {
    throw new ValueError(`the ${what} is in curly quotes; use straight double quotes`);
  }
  if (line[start] !== '"') throw new ValueError(`the ${what} must be in double quotes`);
  const quoted = readQuoted(line, start);
  if (!quoted) throw new ValueError(`the quote around the ${what} is never closed`);
  return quoted;
}

/** Reads the auth file: lines of `"user" "password"`, after which anything may follow. */
export function parseUserList({ path, text }: TextFile, findings: Findings): Map<string, string> {
  const passwords = new Map<string, string>();
  for (const [line, number] of significantLines(text)) {
    if (findings.full) break;
    findings.attempt(`${path}:${number}`, () => {
      const name = field(line, 0, "user name");
      const password = field(line, skipWhile(line, name.end, /\s/), "password");
      // Otherwise "ab"cd" would quietly become the password ab.
      if (/[^\s;#]/.test(line[password.end] ?? "")) {
        throw new ValueError(
          "text follows the password's closing quote; write a quote in it twice",
        );
      }
      passwords.set(name.value, password.value);
    });
  }
  return passwords;
}
