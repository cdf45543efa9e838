import { errno, errorText, lazyLibc } from "../runtime/libc.ts";

const libc = lazyLibc({
  socket: { parameters: ["i32", "i32", "i32"], result: "i32" },
  sendto: { parameters: ["i32", "buffer", "i64", "i32", "buffer", "u32"], result: "i64" },
});

const AF_UNIX = 1;
const SOCK_DGRAM = 2;
const SOCK_NONBLOCK = 0o4000;
const SOCK_CLOEXEC = 0o2000000;
const encoder = new TextEncoder();

/** Sends to a Unix datagram socket without waiting, as syslog and systemd expect. Needs libc. */
export class DatagramSender {
  readonly #descriptor = libc().socket(AF_UNIX, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
  readonly #address: Uint8Array;

  /** `path` starts with `@` in the abstract namespace. */
  constructor(path: string) {
    if (this.#descriptor < 0) throw new Error(errorText());
    this.#address = Uint8Array.of(AF_UNIX, 0, ...encoder.encode(path.replace(/^@/, "\0")));
  }

  /** Returns 0 or the `errno`. Each send names the address, so a restarted receiver is found. */
  send(text: string): number {
    const bytes = encoder.encode(text);
    const address = this.#address;
    const length = BigInt(bytes.length);
    const sent = libc().sendto(this.#descriptor, bytes, length, 0, address, address.length);
    return sent < 0n ? errno() : 0;
  }
}
