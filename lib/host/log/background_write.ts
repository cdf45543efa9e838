/**
 * One write on another thread, whose end the caller polls for.
 *
 * The native engines starve the runtime's loop, so `fs.write` would report back late there. glibc's
 * POSIX AIO needs no loop, and its thread costs kilobytes where a worker costs megabytes.
 */
import fs from "node:fs";
import { viewAddress } from "../runtime/ffi.ts";
import { Errno, errorText, openLibc } from "../runtime/libc.ts";

/** Null while under way; then the count of bytes taken, or what went wrong. */
export type WriteProgress = () => number | Error | null;
export type StartWrite = (bytes: Uint8Array) => WriteProgress;

const AIO = {
  aio_write: { parameters: ["buffer"], result: "i32" },
  aio_error: { parameters: ["buffer"], result: "i32" },
  aio_return: { parameters: ["buffer"], result: "i64" },
  fcntl: { parameters: ["i32", "i32", "i64"], result: "i32" },
} as const;

/** `struct aiocb`. */
const Request = { SIZE: 168, DESCRIPTOR: 0, BUFFER: 16, LENGTH: 24, NOTIFY: 44 } as const;
const SIGEV_NONE = 1;
const F_GETFL = 3;
const F_SETFL = 4;

/** For one write at a time. The caller keeps the bytes, unchanged, until it has ended. */
export function backgroundWriter(descriptor: number): StartWrite {
  try {
    return aioWriter(descriptor);
  } catch {
    return (bytes) => writeByRuntime(descriptor, bytes);
  }
}

function aioWriter(descriptor: number): StartWrite {
  const libc = openLibc(AIO);
  // AIO writes at a given offset, unless the file appends.
  const flags = libc.fcntl(descriptor, F_GETFL, 0n);
  libc.fcntl(descriptor, F_SETFL, BigInt(flags | fs.constants.O_APPEND));
  const request = new DataView(new ArrayBuffer(Request.SIZE));
  request.setInt32(Request.DESCRIPTOR, descriptor, true);
  request.setInt32(Request.NOTIFY, SIGEV_NONE, true);
  const progress = () => {
    const code = libc.aio_error(request);
    if (code === Errno.EINPROGRESS) return null;
    const count = Number(libc.aio_return(request));
    return code === 0 ? count : code === Errno.EAGAIN ? 0 : new Error(errorText(code));
  };
  return (bytes) => {
    request.setBigInt64(Request.BUFFER, BigInt(viewAddress(bytes)), true);
    request.setBigInt64(Request.LENGTH, BigInt(bytes.length), true);
    if (libc.aio_write(request) === 0) return progress;
    const error = new Error(errorText());
    return () => error;
  };
}

function writeByRuntime(descriptor: number, bytes: Uint8Array): WriteProgress {
  let result: number | Error | null = null;
  fs.write(descriptor, bytes, 0, bytes.length, null, (error, count) => {
    result = !error ? count : error.code === "EAGAIN" ? 0 : error;
  });
  return () => result;
}
