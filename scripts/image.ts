import { existsSync } from "node:fs";
import { join } from "node:path";
import { writeOciArchive } from "./build/oci_archive.ts";
import { writeRootFolder } from "./build/root_folder.ts";
import {
  PROJECT_ROOT,
  reportWritten,
  runScript,
  temporaryFolder,
  userPath,
} from "./build/support.ts";
import { buildWithBun } from "./build/with_bun.ts";

const USAGE = `Usage: deno task image [--executable FILE] [--output FILE | --rootfs FOLDER]

Writes dist/pgsluice-image.tar, an OCI image archive, without Docker.

  --executable FILE  use this executable; otherwise one is built as by compile:bun
  --rootfs FOLDER    write the image's files to a new FOLDER instead of an archive`;

await runScript(USAGE, ["executable", "output", "rootfs"], async (flags) => {
  using work = temporaryFolder();
  const root = flags.rootfs ? userPath(flags.rootfs) : join(work.path, "root");
  if (existsSync(root)) throw new Error(`${root} exists already`);
  const executable = flags.executable ? userPath(flags.executable) : join(work.path, "pgsluice");
  if (!flags.executable) await buildWithBun(executable);
  await writeRootFolder(root, executable);
  if (flags.rootfs) return console.log(`Wrote ${root}`);
  const output = userPath(flags.output ?? join(PROJECT_ROOT, "dist/pgsluice-image.tar"));
  await writeOciArchive(output, root);
  reportWritten(output);
});
