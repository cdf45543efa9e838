import { ValueError } from "./value_types.ts";

export function isDatabaseUrl(text: string): boolean {
  return /^postgres(ql)?:\/\//i.test(text);
}

function unescape(text: string, what: string): string {
  try {
    const plain = decodeURIComponent(text);
    if (!plain.includes("\0")) return plain;
  } catch {
    // Reported below, without the text: it may be a password.
  }
  throw new ValueError(`the ${what} has a bad % escape; write a percent sign as %25`);
}

/**
 * A libpq connection URL as connection keys. `URL` cannot read these: they may list several hosts,
 * or none. Parts that are absent are left out.
 */
export function parseDatabaseUrl(url: string): Map<string, string> {
  const parts = /^postgres(?:ql)?:\/\/([^/?]*)(?:\/([^?]*))?(?:\?(.*))?$/is.exec(url);
  if (!parts) throw new ValueError("expected postgres://user:password@host:port/database");
  const [, authority, path = "", query = ""] = parts;
  const pairs = new Map<string, string>();
  const put = (key: string, escaped: string) => escaped && pairs.set(key, unescape(escaped, key));

  const at = authority.lastIndexOf("@");
  const [user, ...password] = authority.slice(0, Math.max(at, 0)).split(":");
  put("user", user);
  put("password", password.join(":"));

  const addresses = authority.slice(at + 1).split(",").map((address) => {
    const match = /^(?:\[([^\]]*)\]|([^:[\]]*))(?::(\d*))?$/.exec(address);
    if (!match || path.includes("@")) {
      throw new ValueError("cannot find the host and port; write / as %2F, ? as %3F and @ as %40");
    }
    return { host: match[1] ?? match[2], port: match[3] };
  });
  put("host", addresses.map(({ host }) => host).join(","));
  if (addresses.some(({ port }) => port)) {
    put("port", addresses.map(({ port }) => port || "5432").join(","));
  }
  put("dbname", path);

  for (const parameter of query.split("&").filter(Boolean)) {
    const [key, ...value] = parameter.split("=");
    if (value.length === 0) throw new ValueError('a parameter after "?" has no "="');
    put(unescape(key, "name of a parameter"), value.join("="));
  }
  return pairs;
}
