/** The files of the container image, and how it is run. The Dockerfile says the same. */
import fs from "node:fs";
import { dirname, join } from "node:path";
import { rootCertificates } from "node:tls";
import { capture } from "./support.ts";

const USER_ID = 65532;
const EXECUTABLE = "/pgsluice";
const CA_BUNDLE = "/etc/ssl/certs/ca-certificates.crt";

/** An OCI image configuration's `config`. */
export const RUN_CONFIG = {
  User: `${USER_ID}:${USER_ID}`,
  Env: ["LISTEN_ADDR=*", "LISTEN_PORT=5432", `SSL_CERT_FILE=${CA_BUNDLE}`],
  ExposedPorts: { "5432/tcp": {} },
  Entrypoint: [EXECUTABLE],
  Healthcheck: { Test: ["CMD", EXECUTABLE, "--ping"], Interval: 10e9 },
};

const TEXT_FILES = {
  "/etc/passwd": `pgsluice:x:${USER_ID}:${USER_ID}::/:/sbin/nologin\n`,
  "/etc/group": `pgsluice:x:${USER_ID}:\n`,
  "/etc/nsswitch.conf": "passwd: files\ngroup: files\nhosts: files dns\n",
  // Mozilla's list as the runtime carries it. This machine's bundle may hold private authorities.
  [CA_BUNDLE]: rootCertificates.join("\n") + "\n",
};

/** Fills `root` with the executable and what it loads, taken from this machine. */
export async function writeRootFolder(root: string, executable: string): Promise<void> {
  const place = (path: string) => {
    fs.mkdirSync(dirname(join(root, path)), { recursive: true });
    return join(root, path);
  };
  const previousMask = Deno.umask(0o022);
  try {
    const copies = new Map([[EXECUTABLE, executable]]);
    for (const library of await libraries(executable)) copies.set(library, library);
    for (const [path, source] of copies) {
      fs.copyFileSync(source, place(path));
      fs.chmodSync(place(path), 0o755);
    }
    for (const [path, text] of Object.entries(TEXT_FILES)) fs.writeFileSync(place(path), text);
    fs.mkdirSync(place("/tmp"));
    fs.chmodSync(place("/tmp"), 0o1777);
  } finally {
    Deno.umask(previousMask);
  }
}

async function libraries(executable: string): Promise<Set<string>> {
  const linked = await linkedTo(executable);
  // OpenSSL is opened at run time, so `ldd` does not list it. It lives beside the C library.
  const libc = linked.find((path) => path.endsWith("/libc.so.6"));
  const libssl = libc && join(dirname(libc), "libssl.so.3");
  if (!libssl || !fs.existsSync(libssl)) {
    throw new Error("the image takes glibc and libssl.so.3 from this machine, and one is missing");
  }
  return new Set([...linked, libssl, ...await linkedTo(libssl)]);
}

async function linkedTo(file: string): Promise<string[]> {
  return [...(await capture("ldd", [file])).matchAll(/(\/\S+) \(0x/g)].map((match) => match[1]);
}
