import { existsSync, readdirSync } from "node:fs";
import { PATIENCE_MS } from "./wait.ts";

export const isRoot = Deno.uid() === 0;

function searchPath(): string[] {
  // Debian keeps pgbench and its kin off PATH, in one folder per version.
  const base = "/usr/lib/postgresql";
  const versions = existsSync(base) ? readdirSync(base).sort((a, b) => +b - +a) : [];
  return [
    ...versions.map((version) => `${base}/${version}/bin`),
    ...(Deno.env.get("PATH") ?? "").split(":"),
    "/usr/sbin",
    "/sbin",
  ];
}

export function findProgram(name: string): string | undefined {
  if (name.includes("/")) return existsSync(name) ? name : undefined;
  return searchPath().map((dir) => `${dir}/${name}`).find((path) => existsSync(path));
}

/** A program's name, or conditions by name such as `{ root: isRoot }`. */
export type Need = string | Record<string, boolean>;

/** `Deno.test`, skipped with the missing things in its name when a need is not met. */
export function testWith(
  needs: Need | Need[],
  name: string,
  body: (context: Deno.TestContext) => void | Promise<void>,
): void {
  const missing = [needs].flat().flatMap((need) => {
    if (typeof need === "string") return findProgram(need) ? [] : [need];
    return Object.keys(need).filter((condition) => !need[condition]);
  });
  const ignore = missing.length > 0;
  Deno.test({ name: ignore ? `${name} (needs ${missing.join(", ")})` : name, ignore, fn: body });
}

export interface RunOptions {
  env?: Record<string, string>;
  clearEnv?: boolean;
  cwd?: string;
  input?: string;
  uid?: number;
  gid?: number;
  timeoutMs?: number;
}

export interface RunResult {
  code: number;
  stdout: string;
  stderr: string;
}

/** Runs a program to its end; one that overstays is killed. */
export async function run(
  program: string,
  args: (string | number)[],
  { input, timeoutMs = 3 * PATIENCE_MS, ...options }: RunOptions = {},
): Promise<RunResult> {
  const child = new Deno.Command(findProgram(program) ?? program, {
    ...options,
    args: args.map(String),
    stdin: input === undefined ? "null" : "piped",
    stdout: "piped",
    stderr: "piped",
  }).spawn();
  const timer = setTimeout(() => child.kill("SIGKILL"), timeoutMs);
  // A program may exit without reading its input; its status tells the story.
  if (input !== undefined) new Blob([input]).stream().pipeTo(child.stdin).catch(() => {});
  const { code, stdout, stderr } = await child.output().finally(() => clearTimeout(timer));
  const decoder = new TextDecoder();
  return { code, stdout: decoder.decode(stdout), stderr: decoder.decode(stderr) };
}

/** Like `run`, but throws unless the program succeeds, and returns what it printed. */
export async function runOk(
  program: string,
  args: (string | number)[],
  options?: RunOptions,
): Promise<string> {
  const { code, stdout, stderr } = await run(program, args, options);
  if (code === 0) return stdout;
  throw new Error(`${program} ${args.join(" ")} exited with ${code}\n${stdout}${stderr}`);
}
