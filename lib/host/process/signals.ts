import fs from "node:fs";
import { constants } from "node:os";
import process from "node:process";
import { promisify } from "node:util";
import type { Log, Signal } from "../../ports.ts";
import type { Engine } from "../engines/engine.ts";
import { runtimeName } from "../runtime/ffi.ts";
import { errorText, lazyLibc } from "../runtime/libc.ts";
import { StartupError } from "../system_error.ts";
import { SIGNALS, signalSet } from "./signal_mask.ts";

const SFD_NONBLOCK = 0o4000;
const SFD_CLOEXEC = 0o2000000;
/** `struct signalfd_siginfo`, which begins with the signal's number. */
const RECORD_BYTES = 128;

const libc = lazyLibc({
  signalfd: { parameters: ["i32", "buffer", "i32"], result: "i32" },
  read: { parameters: ["i32", "buffer", "i64"], result: "i64" },
  // Deno runs this one on a thread of its own and returns a promise.
  readLater: {
    name: "read",
    parameters: ["i32", "buffer", "i64"],
    result: "i64",
    nonblocking: true,
  },
});

/** Has `deliver` called inside a turn for each signal. `maskFault` is from `blockSignals`. */
export function watchSignals(
  engine: Engine,
  maskFault: string | null,
  log: Log,
  deliver: (signal: Signal) => void,
): void {
  if (maskFault !== null) return listenThroughRuntime(engine, maskFault, log, deliver);

  const flags = SFD_CLOEXEC | (engine.native ? SFD_NONBLOCK : 0);
  const descriptor = libc().signalfd(-1, signalSet(), flags);
  if (descriptor < 0) throw new StartupError(`cannot receive signals: ${errorText()}`);
  const records = new Uint8Array(RECORD_BYTES * SIGNALS.length);
  const decode = (length: number | bigint) => {
    const signals: Signal[] = [];
    for (let offset = 0; offset < length; offset += RECORD_BYTES) {
      signals.push(SIGNALS.find((signal) => constants.signals[signal] === records[offset])!);
    }
    return signals;
  };

  const size = BigInt(records.length);
  if (engine.native) {
    engine.watch(descriptor, () => decode(libc().read(descriptor, records, size)).forEach(deliver));
    return;
  }
  // Deno's `node:fs` refuses a descriptor that it did not open, and Bun's FFI always blocks.
  const read = runtimeName === "deno"
    ? () => libc().readLater(descriptor, records, size)
    : async () =>
      (await promisify(fs.read)(descriptor, records, 0, records.length, null)).bytesRead;
  (async () => {
    while (true) {
      const signals = decode(await read());
      engine.post(() => signals.forEach(deliver));
    }
  })();
}

function listenThroughRuntime(
  engine: Engine,
  maskFault: string,
  log: Log,
  deliver: (signal: Signal) => void,
): void {
  const windows = process.platform === "win32";
  for (const signal of windows ? ["SIGINT" as const] : SIGNALS) {
    process.on(signal, () => engine.post(() => deliver(signal)));
  }
  if (windows || runtimeName !== "deno") return;
  log.write(
    "WARNING",
    `SIGUSR1 cannot be kept from Deno, which opens its debugger on it: ${maskFault}. ` +
      "Use PAUSE on the console instead",
  );
}
