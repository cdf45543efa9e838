import { DEFAULT_EXECUTABLE, reportWritten, runScript, userPath } from "./build/support.ts";
import { buildWithBun } from "./build/with_bun.ts";

const USAGE = `Usage: deno task compile:bun [--target TRIPLE] [--output FILE]

Builds dist/pgsluice for Linux with Bun, downloading from the npm registry alone.
TRIPLE is x86_64-unknown-linux-gnu or aarch64-unknown-linux-gnu.`;

await runScript(USAGE, ["target", "output"], async ({ target, output = DEFAULT_EXECUTABLE }) => {
  await buildWithBun(userPath(output), target);
  reportWritten(userPath(output));
});
