/** How to trust an LDAP server, from OpenLDAP's own files and variables: see ldap.conf(5). */
import { Buffer } from "node:buffer";
import { readdir, readFile } from "node:fs/promises";
import { join } from "node:path";
import process from "node:process";
import { checkServerIdentity, type ConnectionOptions, type PeerCertificate } from "node:tls";
import { runtimeName } from "../runtime/ffi.ts";
import { Certificate } from "../tls/certificate.ts";

const NAMES = ["TLS_REQCERT", "TLS_CACERT", "TLS_CACERTDIR", "TLS_CERT", "TLS_KEY"];

/** Later sources win. The working directory's `ldaprc` is left out: anyone may have put it there. */
async function readSettings(): Promise<Map<string, string>> {
  const { HOME, LDAPCONF } = process.env;
  const paths = [
    ...["/etc/openldap/ldap.conf", "/etc/ldap/ldap.conf"],
    ...(HOME ? [join(HOME, "ldaprc"), join(HOME, ".ldaprc")] : []),
    ...(LDAPCONF ? [LDAPCONF] : []),
  ];
  const settings = new Map<string, string>();
  for (const path of paths) {
    const text = await readFile(path, "utf8").catch(() => "");
    for (const [, name, value] of text.matchAll(/^[ \t]*(\w+)[ \t]+(.+)$/gm)) {
      settings.set(name.toUpperCase(), value.trim());
    }
  }
  for (const name of NAMES) {
    const value = process.env[`LDAP${name}`];
    if (value) settings.set(name, value);
  }
  return settings;
}

export async function ldapTlsOptions(): Promise<ConnectionOptions> {
  const settings = await readSettings();
  const [demand, caFile, caFolder, certFile, keyFile] = NAMES.map((name) => settings.get(name));
  const read = (path: string) => readFile(path, "utf8");
  const identity = certFile && keyFile
    ? { cert: await read(certFile), key: await read(keyFile) }
    : {};
  if (/^(never|allow)$/i.test(demand ?? "")) return { ...identity, rejectUnauthorized: false };
  const texts = caFile ? [await read(caFile)] : [];
  for (const name of caFolder ? await readdir(caFolder) : []) {
    texts.push(await read(join(caFolder!, name)).catch(() => ""));
  }
  const ca = texts.filter((text) => text.includes("-----BEGIN CERTIFICATE-----"));
  if (ca.length === 0 && (caFile || caFolder)) {
    throw new Error(`no certificate in ${caFile ?? caFolder}`);
  }
  return {
    ...identity,
    rejectUnauthorized: true,
    ca: ca.length > 0 ? ca : undefined,
    checkServerIdentity: checkIdentity,
  };
}

function checkIdentity(host: string, peer: PeerCertificate): Error | undefined {
  // Deno does not check that whoever shows a version 1 certificate holds its key.
  if (runtimeName === "deno" && new Certificate(Buffer.from(peer.raw)).version !== 3) {
    return new Error("its certificate must be X.509 version 3");
  }
  return checkServerIdentity(host, peer);
}
