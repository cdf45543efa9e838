import { randomBytes, randomInt } from "node:crypto";

/** `prefix_1a2b3c4d`, for objects on the server that all tests share. */
export function uniqueName(prefix: string): string {
  return `${prefix}_${randomBytes(4).toString("hex")}`;
}

// A port is bound some time after it is chosen, so files that run at once each have their own range.
// All are below the ephemeral one, from which an outgoing connection could take it.
const [LANE, LANES] = (Deno.env.get("TEST_LANE") ?? "0/1").split("/").map(Number);
const LANE_PORTS = Math.floor(22_000 / LANES);
let nextPort = randomInt(LANE_PORTS);

export function freePort(): number {
  for (let attempt = 0; attempt < 100; attempt++) {
    const port = 10_000 + LANE * LANE_PORTS + nextPort++ % LANE_PORTS;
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
