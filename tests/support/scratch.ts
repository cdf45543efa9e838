import { randomBytes, randomInt } from "node:crypto";

/** `prefix_1a2b3c4d`, for objects on the server that all tests share. */
export function uniqueName(prefix: string): string {
  return `${prefix}_${randomBytes(4).toString("hex")}`;
}

/** A port below the ephemeral range, so no outgoing connection takes it before it is bound. */
export function freePort(): number {
  for (let attempt = 0; attempt < 100; attempt++) {
    const port = randomInt(10_000, 32_000);
    try {
      Deno.listen({ hostname: "127.0.0.1", port }).close();
      return port;
    } catch (error) {
      if (!(error instanceof Deno.errors.AddrInUse)) throw error;
    }
  }
  throw new Error("found no free port");
}

/** A temporary folder that other users can read, removed on disposal. */
export function scratchDir(): { path: string } & Disposable {
  const path = Deno.makeTempDirSync({ prefix: "pgsluice-" });
  Deno.chmodSync(path, 0o755);
  return { path, [Symbol.dispose]: () => removeTree(path) };
}

export function removeTree(path: string): void {
  try {
    Deno.removeSync(path, { recursive: true });
  } catch (error) {
    if (!(error instanceof Deno.errors.NotFound)) throw error;
  }
}
