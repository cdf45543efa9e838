import { type ByteString, byteString, copyBytes } from "../util/bytes.ts";

/** How much of a statement is kept for diagnosis. */
export const CAPTURE_BYTES = 256;
const REMEMBERED_NAMES = 1000;

/** The last statement sent on a link. It holds users' literals: mask it before it is shown. */
export class Capture {
  readonly #bytes = new Uint8Array(CAPTURE_BYTES);
  #length = 0;
  #kind: "sql" | "name" = "sql";
  #prepared: ByteString | null = null;
  /** The texts of statements that the pooler does not otherwise follow, as in session mode. */
  #named: Map<ByteString, ByteString> | null = null;

  sql(bytes: Uint8Array, start: number, end: number): void {
    this.#keep("sql", bytes, start, end);
  }

  prepared(sql: ByteString): void {
    this.#prepared = sql;
  }

  /** The statement just captured was given this name. */
  named(name: ByteString): void {
    this.#named ??= new Map();
    if (this.#named.size >= REMEMBERED_NAMES) this.#named.delete(this.#named.keys().next().value!);
    this.#named.set(name, this.text());
  }

  bound(bytes: Uint8Array, start: number, end: number): void {
    this.#keep("name", bytes, start, end);
  }

  clear(): void {
    this.#length = 0;
    this.#prepared = this.#named = null;
  }

  /** At most `CAPTURE_BYTES`, so it may stop in the middle of a literal. */
  text(): ByteString {
    if (this.#prepared !== null) return this.#prepared.slice(0, CAPTURE_BYTES);
    const kept = byteString(this.#bytes, 0, this.#length);
    return this.#kind === "sql" ? kept : this.#named?.get(kept) ?? "";
  }

  #keep(kind: "sql" | "name", bytes: Uint8Array, start: number, end: number): void {
    this.#kind = kind;
    this.#prepared = null;
    this.#length = Math.min(end - start, CAPTURE_BYTES);
    copyBytes(bytes, start, start + this.#length, this.#bytes, 0);
  }
}
