import { hasLibc, lazyLibc } from "../../lib/host/runtime/libc.ts";
import { waitFor } from "./wait.ts";

/** For `testWith`. */
export const NEEDS_LIBC = { glibc: hasLibc() };

const libc = lazyLibc({
  socket: { parameters: ["i32", "i32", "i32"], result: "i32" },
  bind: { parameters: ["i32", "buffer", "u32"], result: "i32" },
  read: { parameters: ["i32", "buffer", "i64"], result: "i64" },
  close: { parameters: ["i32"], result: "i32" },
});

const AF_UNIX = 1;
const NONBLOCKING_DATAGRAMS = 2 | 0o4000 | 0o2000000;

/** Listens as syslog or systemd would. Nothing is read until a test asks. */
export function datagramSocket(path: string) {
  const descriptor = libc().socket(AF_UNIX, NONBLOCKING_DATAGRAMS, 0);
  const address = Uint8Array.of(AF_UNIX, 0, ...new TextEncoder().encode(path.replace(/^@/, "\0")));
  if (libc().bind(descriptor, address, address.length) !== 0) {
    throw new Error(`cannot bind ${path}`);
  }
  const buffer = new Uint8Array(65536);
  const received: string[] = [];
  const messages = () => {
    for (let length; (length = Number(libc().read(descriptor, buffer, 65536n))) > 0;) {
      received.push(new TextDecoder().decode(buffer.subarray(0, length)));
    }
    return received;
  };
  return {
    messages,
    /** Waits for the `count`th message that matches, and returns it. */
    waitFor: (pattern: RegExp, count = 1) =>
      waitFor(
        () => `${pattern} in ${received.slice(-20)}`,
        () => messages().filter((message) => pattern.test(message))[count - 1],
      ),
    [Symbol.dispose]: () => void libc().close(descriptor),
  };
}
