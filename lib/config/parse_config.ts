import type { Config } from "./config.ts";
import { Draft } from "./draft.ts";
import { parseUserList } from "./user_list.ts";
import { ValueError } from "./value_types.ts";

/** A configuration from text alone, for a core run without a host. Throws if it has faults. */
export function parseConfig(ini: string, userList = ""): Config {
  const draft = new Draft();
  draft.readIni({ path: "pgbouncer.ini", text: ini }, (path) => {
    throw new ValueError(`cannot read ${path}: there are no files here`);
  });
  const passwords = parseUserList({ path: "userlist.txt", text: userList }, draft.findings);
  if (draft.findings.errors.length > 0) throw new ValueError(draft.findings.errors.join("\n"));
  return { ...draft.finish(), passwords };
}
