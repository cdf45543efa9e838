/** Protocol messages as strings with one character for each byte. It shares no code with lib/. */

export interface Message {
  readonly type: string;
  readonly body: string;
}

export const int16 = (value: number) => String.fromCharCode(value >> 8 & 255, value & 255);
export const int32 = (value: number) => int16(value >> 16) + int16(value);
export const sized = (value: string) => int32(value.length) + value;
export const message = (type: string, body = ""): Message => ({ type, body });

export function readInt32(text: string, at: number): number {
  return text.charCodeAt(at) << 24 | text.charCodeAt(at + 1) << 16 | text.charCodeAt(at + 2) << 8 |
    text.charCodeAt(at + 3);
}

/** An empty type gives a packet of the start-up phase. */
export function encode({ type, body }: Message): string {
  return type + int32(body.length + 4) + body;
}

export function startup(parameters: Record<string, string>): string {
  return encode(
    message("", int32(0x30000) + Object.entries(parameters).flat().join("\0") + "\0\0"),
  );
}

export const CANCEL_REQUEST = 80877102;
export const SSL_REQUEST = 80877103;

/** One field of an error or a notice. */
export function field({ body }: Message, letter: string): string {
  return body.split("\0").find((one) => one[0] === letter)?.slice(1) ?? "";
}

/** The values that follow a count at `at`, as in Bind, DataRow and FunctionCall. */
export function readValues(body: string, at: number): string[] {
  const values = [];
  let count = body.charCodeAt(at + 1);
  for (at += 2; count > 0; count--) {
    const length = Math.max(0, readInt32(body, at));
    values.push(body.slice(at + 4, at += 4 + length));
  }
  return values;
}

/** What two honest servers must agree on. */
export function essence(reply: Message): string {
  const { type, body } = reply;
  if (type === "E") return `E ${field(reply, "C")}`;
  if (type === "T") return `T ${body.slice(2, body.indexOf("\0", 2))}`;
  return `${type} ${body}`;
}

/** For a trace or a failure. */
export function show({ type, body }: Message): string {
  const text = body.replace(/[^ -~]+/g, "·");
  return `${type} ${text.length > 150 ? `${text.slice(0, 110)}…(${body.length})` : text}`;
}

/** Cuts a stream into messages. */
export class Framer {
  text = "";

  next(): Message | null {
    const { text } = this;
    if (text.length < 5) return null;
    const end = 1 + readInt32(text, 1);
    if (end < 5) throw new Error(`a stream is out of step at ${show(message("", text))}`);
    if (text.length < end) return null;
    this.text = text.slice(end);
    return { type: text[0], body: text.slice(5, end) };
  }
}
