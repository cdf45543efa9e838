import { pbkdf2 } from "node:crypto";
import { promisify } from "node:util";

/** Uses the runtime's thread pool, so that one secret with very many rounds holds up no other. */
export async function derive(
  password: Uint8Array,
  salt: Uint8Array,
  rounds: number,
): Promise<Uint8Array> {
  // SASLprep leaves ASCII alone, and its tables cost megabytes.
  if (password.some((byte) => byte >= 0x80)) {
    password = (await import("../../auth/saslprep.ts")).preparePassword(password);
  }
  return new Uint8Array(await promisify(pbkdf2)(password, salt, rounds, 32, "sha256"));
}
