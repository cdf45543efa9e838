import { homedir } from "node:os";
import { delimiter, join } from "node:path";
import { runScript, userPath } from "./build/support.ts";
import { buildWithBun } from "./build/with_bun.ts";
import { buildWithDeno } from "./build/with_deno.ts";

const USAGE = `Usage: deno task install [--prefix FOLDER]

Builds the executable and puts it in FOLDER/bin. It needs neither Deno nor the checkout afterwards.
FOLDER is /usr/local for root, and ~/.local for others.`;

const DEFAULT_PREFIX = Deno.uid() === 0 ? "/usr/local" : join(homedir(), ".local");

await runScript(USAGE, ["prefix"], async ({ prefix = DEFAULT_PREFIX }) => {
  const folder = join(userPath(prefix), "bin");
  const suffix = Deno.build.os === "windows" ? ".exe" : "";
  const installed = join(folder, `pgsluice${suffix}`);
  // A running pooler's file cannot be written to, but it can be replaced.
  const built = join(folder, `pgsluice-new${suffix}`);
  Deno.mkdirSync(folder, { recursive: true });
  await (Deno.build.os === "linux" ? buildWithBun(built) : buildWithDeno(built));
  Deno.renameSync(built, installed);
  console.log(`Installed ${installed}`);
  const onPath = Deno.env.get("PATH")?.split(delimiter).includes(folder);
  if (!onPath) console.log(`Add ${folder} to PATH to run it as pgsluice.`);
});
