import { DEFAULT_EXECUTABLE, runScript, userPath } from "./build/support.ts";
import { buildWithDeno } from "./build/with_deno.ts";

const USAGE = `Usage: deno task compile [--target TRIPLE] [--output FILE]

Builds dist/pgsluice with deno compile. It downloads Deno's runtime, unless DENORT_BIN names one.`;

await runScript(USAGE, ["target", "output"], async ({ target, output = DEFAULT_EXECUTABLE }) => {
  await buildWithDeno(userPath(output), target);
  console.log(`Wrote ${userPath(output)}`);
});
