import { Buffer } from "node:buffer";
import net from "node:net";
import type { ConnectionOptions } from "node:tls";
import { type Message, summarize } from "./backend.ts";
import { within } from "./wait.ts";

/** A host that starts with `/` or `@` is the folder of a Unix socket, as in libpq. */
export interface Address {
  host: string;
  port: number;
}

export class ConnectionClosed extends Error {
  override name = "ConnectionClosed";
}

export function openSocket({ host, port }: Address): Promise<net.Socket> {
  const socket = /^[/@]/.test(host)
    ? net.connect({ path: `${host.replace(/^@/, "\0")}/.s.PGSQL.${port}` })
    : net.connect({ host, port, noDelay: true });
  return new Promise((resolve, reject) => {
    socket.once("connect", () => resolve(socket)).once("error", reject);
  });
}

const READ_AHEAD_BYTES = 1 << 20;

/** A socket read as protocol messages. It reads little ahead, so not reading is back-pressure. */
export class Wire {
  socket: net.Socket;
  #chunks: Buffer[] = [];
  #buffered = 0;
  #ended = false;
  #wake?: () => void;
  #recent: Message[] = [];

  constructor(socket: net.Socket) {
    this.socket = socket;
    this.#listen();
  }

  /** Sends everything in one write. */
  send(...messages: (Uint8Array | Uint8Array[])[]): void {
    this.socket.write(Buffer.concat(messages.flat()));
  }

  /** Like `send`, but waits until the kernel has taken the bytes. */
  write(...messages: (Uint8Array | Uint8Array[])[]): Promise<void> {
    const bytes = Buffer.concat(messages.flat());
    return within("a write", new Promise((resolve) => this.socket.write(bytes, () => resolve())));
  }

  async readBytes(count: number): Promise<Buffer> {
    while (this.#buffered < count) {
      if (this.#ended) throw new ConnectionClosed(`connection closed; ${this.#history()}`);
      this.socket.resume();
      const arrival = new Promise<void>((resolve) => this.#wake = resolve);
      await within(() => `a reply; ${this.#history()}`, arrival);
      this.#wake = undefined;
    }
    if (count === 0) return Buffer.alloc(0);
    if (this.#chunks[0].length < count) this.#chunks = [Buffer.concat(this.#chunks)];
    const first = this.#chunks[0];
    if (first.length === count) this.#chunks.shift();
    else this.#chunks[0] = first.subarray(count);
    this.#buffered -= count;
    return first.subarray(0, count);
  }

  async read(): Promise<Message> {
    const header = await this.readBytes(5);
    const body = await this.readBytes(header.readInt32BE(1) - 4);
    const message = { type: String.fromCharCode(header[0]), body };
    if (this.#recent.push(message) > 8) this.#recent.shift();
    return message;
  }

  /** Reads through the `count`th message whose type is one of the letters in `types`. */
  async readUntil(types = "Z", count = 1): Promise<Message[]> {
    const messages = [];
    while (count > 0) {
      const message = await this.read();
      messages.push(message);
      if (types.includes(message.type)) count--;
    }
    return messages;
  }

  /** `readUntil`, as lines such as "DataRow 1" and "ERROR 22012 division by zero". */
  async replies(types = "Z", count = 1): Promise<string[]> {
    return (await this.readUntil(types, count)).map(summarize);
  }

  /** Waits for the other side to close, and returns what it sent first, as lines. */
  async closed(): Promise<string[]> {
    const lines = [];
    try {
      while (true) lines.push(summarize(await this.read()));
    } catch (error) {
      if (error instanceof ConnectionClosed) return lines;
      throw error;
    }
  }

  /** Starts the handshake at once; sending SSLRequest first is the caller's choice. */
  async startTls(options: ConnectionOptions): Promise<void> {
    const tls = await import("node:tls");
    for (const event of ["data", "end", "close"]) this.socket.removeAllListeners(event);
    const secure = this.socket = tls.connect({ ...options, socket: this.socket });
    const handshake = new Promise((resolve, reject) => {
      secure.once("secureConnect", resolve).once("error", reject);
    });
    this.#listen();
    await within("the TLS handshake", handshake);
  }

  /** Closes with no goodbye, as a killed process does. */
  kill(): void {
    this.socket.destroy();
  }

  #listen(): void {
    const end = () => {
      this.#ended = true;
      this.#wake?.();
    };
    this.socket.on("end", end).on("close", end).on("error", end).on("data", (chunk: Buffer) => {
      this.#chunks.push(chunk);
      this.#buffered += chunk.length;
      if (this.#wake) this.#wake();
      else if (this.#buffered > READ_AHEAD_BYTES) this.socket.pause();
    });
  }

  #history(): string {
    const lines = this.#recent.map((message) => summarize(message).slice(0, 200));
    return `last received: ${JSON.stringify(lines)}`;
  }
}
