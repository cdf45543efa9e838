import { ffi } from "../../runtime/ffi.ts";
import { libc } from "./system.ts";

const CLOCK_MONOTONIC = 1;

/** A `struct timespec` in 32-bit words. */
const time = new Int32Array(new ArrayBuffer(16));
const timePointer = ffi.pointerTo(time);

function systemMs(): number {
  libc.clock_gettime(CLOCK_MONOTONIC, timePointer);
  return time[0] * 1e3 + time[2] / 1e6;
}

const originMs = systemMs() - performance.now();

/** What `performance.now()` would say, at a third of the cost. */
export function readClockMs(): number {
  return systemMs() - originMs;
}
