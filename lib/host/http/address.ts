import type { Server } from "node:net";
import { StartupError, systemError } from "../system_error.ts";

export interface HttpAddress {
  /** Undefined for every address. */
  readonly host: string | undefined;
  readonly port: number;
}

export function parseHttpListen(written: string): HttpAddress {
  const [, bracketed, plain, port] = /^(?:\[(.+)\]|([^:]+)):(\d+)$/.exec(written) ?? [];
  if (!(Number(port) >= 1 && Number(port) <= 65535)) {
    throw new StartupError(`http_listen: expected host:port, got "${written}"`);
  }
  return { host: plain === "*" ? undefined : bracketed ?? plain, port: Number(port) };
}

export function listen(server: Server, address: HttpAddress): Promise<void> {
  return new Promise((resolve, reject) => {
    server.once("error", reject).listen(address, () => {
      server.off("error", reject);
      resolve();
    });
  });
}

const WORDING: Record<string, string> = {
  EADDRINUSE: "Address already in use",
  EADDRNOTAVAIL: "Cannot assign requested address",
};

export function listenFault(written: string, error: unknown): string {
  const cause = WORDING[(error as { code?: string }).code ?? ""] ?? systemError(error);
  return `http_listen: cannot listen on ${written}: ${cause}`;
}
