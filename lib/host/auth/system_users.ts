import { ffi } from "../runtime/ffi.ts";
import { errorText, lazyLibc } from "../runtime/libc.ts";

const libc = lazyLibc({
  getpwuid_r: { parameters: ["u32", "buffer", "pointer", "i64", "buffer"], result: "i32" },
});

/** Where the entry's strings are put. */
const strings = new Uint8Array(65536);

/** Asks the C library, and so every source that nsswitch.conf names. May block. */
export function systemUserName(uid: number): string {
  const entry = new BigUint64Array(6); // struct passwd, which begins with the name
  const found = new BigUint64Array(1);
  const code = libc().getpwuid_r(uid, entry, ffi.pointerTo(strings), strings.length, found);
  if (code !== 0) throw new Error(`cannot look up uid ${uid}: ${errorText(code)}`);
  if (found[0] === 0n) throw new Error(`no system user has uid ${uid}`);
  return ffi.stringAt(ffi.pointerAt(entry[0])!);
}
