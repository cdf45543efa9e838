import { decodeUtf8 } from "../util/bytes.ts";
import type { Problem } from "./backend.ts";
import { type Reader, readErrorFields } from "./reader.ts";

export interface ServerError extends Problem {
  readonly severity: string;
  readonly code: string;
  /** The server is about to close the connection. */
  readonly fatal: boolean;
}

export function readServerError(body: Reader): ServerError {
  const fields = readErrorFields(body);
  const text = (letter: string) => fields.has(letter) ? decodeUtf8(fields.get(letter)!) : undefined;
  // `S` is translated; `V` never is.
  const severity = text("V") ?? text("S") ?? "ERROR";
  return {
    severity,
    fatal: severity === "FATAL" || severity === "PANIC",
    code: text("C") ?? "08P01",
    message: text("M") ?? "",
    detail: text("D"),
    hint: text("H"),
  };
}
