/**
 * The modules that run off the traffic thread. Those that name the same thread share it, and one
 * that can block has its own. Each import is a literal, so that the compilers can follow it.
 */
export const SERVICES = {
  pbkdf2: { thread: "crypto", load: () => import("./pbkdf2.ts") },
} as const;

export type ServiceName = keyof typeof SERVICES;
export type Service<S extends ServiceName> = Awaited<ReturnType<typeof SERVICES[S]["load"]>>;
