import { pbkdf2Sync, randomBytes } from "node:crypto";
import { Keyring } from "../../../lib/auth/keyring.ts";

export const random = { bytes: (length) => randomBytes(length) };

/** A keyring whose derivations run when `finish` is called. */
export function manualKeyring() {
  const pending = [];
  const jobs = {
    started: 0,
    pbkdf2Sha256(password, salt, rounds, done) {
      jobs.started++;
      pending.push(() =>
        done({ ok: true, value: pbkdf2Sync(password, salt, rounds, 32, "sha256") })
      );
    },
    finish() {
      while (pending.length > 0) pending.shift()();
    },
  };
  return { jobs, keyring: new Keyring({ jobs, random }) };
}
