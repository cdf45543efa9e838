/** A helper thread's line to the traffic thread. */
import { workerData } from "node:worker_threads";
import type { Done } from "../../ports.ts";
import { lazyLibc } from "../runtime/libc.ts";
import type { FromThread, Reply, ThreadSetup } from "./messages.ts";

const libc = lazyLibc({ eventfd_write: { parameters: ["i32", "i64"], result: "i32" } });
const questions = new Map<number, Done<unknown>>();
let lastId = 0;

export function sendToTraffic(message: FromThread): void {
  const { port, waker } = workerData as ThreadSetup;
  port.postMessage(message);
  if (waker !== null) libc().eventfd_write(waker, 1n);
}

/** Has the function given to `Threads.answer` for `topic` run in a turn, and returns its result. */
export function askTraffic<T>(topic: string, value?: unknown): Promise<T> {
  return new Promise((resolve, reject) => {
    questions.set(++lastId, (outcome) => {
      if (outcome.ok) resolve(outcome.value as T);
      else reject(new Error(outcome.error));
    });
    sendToTraffic({ kind: "ask", id: lastId, topic, value });
  });
}

export function receiveAnswer({ id, outcome }: Reply): void {
  questions.get(id)?.(outcome);
  questions.delete(id);
}
