export const ENGINES = ["io_uring", "epoll", "deno"];

const IO_URING_SETUP = 425n;
const SINGLE_ISSUER_AND_DEFER_TASKRUN = (1 << 12) | (1 << 13);

/** Asks the kernel, not the pooler: an engine that is broken must fail its tests, not drop out. */
export function availableEngines(): string[] {
  if (Deno.build.os !== "linux") return ["deno"];
  const libc = Deno.dlopen("libc.so.6", {
    syscall: { parameters: ["i64", "i64", "buffer"], result: "i32" },
    close: { parameters: ["i32"], result: "i32" },
  });
  const parameters = new Uint32Array(30);
  parameters[2] = SINGLE_ISSUER_AND_DEFER_TASKRUN;
  const ring = libc.symbols.syscall(IO_URING_SETUP, 4n, parameters);
  if (ring >= 0) libc.symbols.close(ring);
  libc.close();
  return ring >= 0 ? ENGINES : ENGINES.filter((name) => name !== "io_uring");
}
