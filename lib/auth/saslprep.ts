import { Buffer, isUtf8 } from "node:buffer";
import { saslprep } from "@mongodb-js/saslprep";

/**
 * Normalises a password as PostgreSQL does: one that SASLprep refuses is used as it stands. The
 * tables take megabytes, so only the PBKDF2 job imports this, and only for a non-ASCII password.
 */
export function preparePassword(password: Uint8Array): Uint8Array {
  if (password.every((byte) => byte < 0x80) || !isUtf8(password)) return password;
  try {
    const prepared = saslprep(Buffer.from(password).toString());
    return prepared === "" ? password : Buffer.from(prepared);
  } catch {
    return password;
  }
}
