/** The command. Each action imports only what it needs, since `run` starts twice: see below. */
import process from "node:process";
import { type CommandLine, HELP, parseCommandLine } from "./lib/host/command_line.ts";
import { isDaemon, startDaemon } from "./lib/host/process/daemon.ts";
import { blockSignals } from "./lib/host/process/signal_mask.ts";
import { VERSION } from "./lib/version.ts";

async function main(args: string[]): Promise<number> {
  let commandLine: CommandLine;
  try {
    commandLine = parseCommandLine(args);
  } catch (error) {
    console.error(`pgsluice: ${(error as Error).message}\nTry "pgsluice --help".`);
    return 1;
  }
  switch (commandLine.action) {
    case "help":
      console.log(HELP);
      return 0;
    case "version":
      console.log(VERSION);
      return 0;
    case "check":
      return (await import("./lib/host/check.ts")).check(commandLine);
    case "ping":
      return (await import("./lib/host/ping.ts")).ping(commandLine);
    case "run": {
      if (commandLine.daemon && !isDaemon()) return startDaemon();
      // The first time, this replaces the process with a new one that runs `main` from the top.
      const maskFault = blockSignals();
      return (await import("./lib/host/run.ts")).run(commandLine, maskFault);
    }
  }
}

process.exit(await main(process.argv.slice(2)));
