import { PROJECT_ROOT, WORKER_ENTRY } from "./support.ts";

/** Builds an executable with `deno compile`, which needs a runtime from outside npm. */
export async function buildWithDeno(output: string, target?: string): Promise<void> {
  const child = new Deno.Command(Deno.execPath(), {
    args: [
      "compile",
      "--allow-all",
      "--frozen",
      "--no-check",
      `--include=${WORKER_ENTRY}`,
      `--output=${output}`,
      ...target ? [`--target=${target}`] : [],
      "main.ts",
    ],
    cwd: PROJECT_ROOT,
    stderr: "piped",
  }).spawn();
  const { success, stderr } = await child.output();
  if (success) return;
  const report = new TextDecoder().decode(stderr).replace(/\nStack backtrace:.*/s, "").trim();
  // The list of embedded files comes first, and is of no help.
  const cause = report.slice(Math.max(0, report.search(/^\S*error/m)));
  const advice = !/denort|download/i.test(cause) ? "" : `

deno compile needs Deno's runtime, denort ${Deno.version.deno}, which is not in the npm registry.
There are two ways on:
  - fetch denort elsewhere, then run: DENORT_BIN=/path/to/denort deno task compile
  - build from npm alone:             deno task compile:bun`;
  throw new Error(`deno compile failed:\n${cause}${advice}`);
}
