// Reads a task's command line. A mistake in it ends the task with its usage and status 2.
import { parseArgs, type ParseArgsConfig } from "node:util";

export function refuse(usage: string, problem: string): never {
  console.error(`${problem}\n\n${usage}`);
  Deno.exit(2);
}

export function readFlags<const Config extends ParseArgsConfig>(
  usage: string,
  config: Config,
): ReturnType<typeof parseArgs<Config>> {
  try {
    return parseArgs<Config>({ ...config, args: Deno.args });
  } catch (error) {
    refuse(usage, (error as Error).message);
  }
}
