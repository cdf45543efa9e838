/** Long enough for a loaded machine: only a failing test ever waits this long. */
export const PATIENCE_MS = Number(Deno.env.get("TEST_PATIENCE_MS") ?? 20_000);

export function sleep(ms: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, ms));
}

/** Polls until `probe` gives something truthy, and returns that. */
export async function waitFor<T>(
  what: string | (() => string),
  probe: () => T | Promise<T>,
  timeoutMs = PATIENCE_MS,
): Promise<NonNullable<T>> {
  const deadlineMs = performance.now() + timeoutMs;
  for (let delayMs = 2;; delayMs = Math.min(delayMs * 1.5, 50)) {
    const value = await probe();
    if (value) return value;
    if (performance.now() > deadlineMs) {
      throw new Error(`timed out waiting for ${typeof what === "string" ? what : what()}`);
    }
    await sleep(delayMs);
  }
}

/** Turns a promise that never settles into a failure that says what was awaited. */
export function within<T>(
  what: string | (() => string),
  promise: Promise<T>,
  timeoutMs = PATIENCE_MS,
): Promise<T> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => {
      reject(new Error(`timed out waiting for ${typeof what === "string" ? what : what()}`));
    }, timeoutMs);
    promise.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}
