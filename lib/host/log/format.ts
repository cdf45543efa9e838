/** A log line as text or JSON. Whatever a client sent stays inside its own line. */
import type { LogLevel, LogSubject } from "../../ports.ts";

const MAX_MESSAGE_LENGTH = 8192;
// deno-lint-ignore no-control-regex
const CONTROL = /[\x00-\x08\x0a-\x1f\x7f-\x9f]/;
const EVERY_CONTROL = new RegExp(CONTROL, "g");

/** The part of a line after its level, which is also what syslog gets. */
export function formatBody(message: string, subject?: LogSubject): string {
  let body = shorten(message);
  if (subject) {
    const { side, pointer, database, user, address } = subject;
    body = `${side}-${pointer}: ${database}${user === null ? "" : "/" + user}@${address} ${body}`;
  }
  return CONTROL.test(body) ? body.replace(EVERY_CONTROL, escapeControl) : body;
}

export function formatJson(
  epochMs: number,
  pid: number,
  level: LogLevel,
  message: string,
  subject?: LogSubject,
): string {
  return JSON.stringify({
    time: new Date(epochMs).toISOString(),
    pid,
    level,
    message: shorten(message),
    side: subject && (subject.side === "C" ? "client" : "server"),
    ptr: subject?.pointer,
    database: subject?.database,
    user: subject?.user ?? undefined,
    address: subject?.address,
  });
}

function shorten(message: string): string {
  if (message.length <= MAX_MESSAGE_LENGTH) return message;
  return message.slice(0, MAX_MESSAGE_LENGTH) + "...";
}

/** A continuation line starts with a tab, so it cannot pass for an entry of its own. */
function escapeControl(character: string): string {
  if (character === "\n") return "\n\t";
  return "\\x" + character.charCodeAt(0).toString(16).padStart(2, "0");
}
