import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { findProgram, run, scratchDir, startPooler, testWith, waitFor } from "../support/mod.ts";

const UNSHARE = ["unshare", ...(Deno.uid() === 0 ? [] : ["--map-root-user"]), "--mount"];
const NEEDS = {
  libpam: existsSync("/etc/pam.d"),
  "mount namespaces": findProgram("unshare") !== undefined &&
    (await run(UNSHARE[0], [...UNSHARE.slice(1), "true"])).code === 0,
};
const REFUSED = /PAM authentication failed/;

/** A pooler that sees its own /etc/pam.d, in a mount namespace: the machine's stays as it is. */
function startWithService(dir, rules, script) {
  Deno.writeTextFileSync(`${dir}/pgbouncer`, rules.join("\n") + "\n");
  Deno.writeTextFileSync(`${dir}/check`, `#!/bin/sh\n${script}\n`, { mode: 0o755 });
  const mount = `mount --bind ${dir} /etc/pam.d && exec "$@"`;
  return startPooler({ auth_type: "pam" }, {
    wrapper: [...UNSHARE, "sh", "-c", mount, "sh"],
    databases: { db: "user=postgres" },
  });
}

testWith(
  NEEDS,
  "PAM judges the password, the host and the account, and holds up nobody",
  async () => {
    using scratch = scratchDir();
    const dir = scratch.path;
    await using pooler = await startWithService(
      dir,
      [
        "auth optional pam_echo.so Welcome",
        "auth [success=1 default=ignore] pam_succeed_if.so quiet user != delayed",
        "auth optional pam_faildelay.so delay=600000000",
        `auth required pam_exec.so quiet expose_authtok ${dir}/check`,
        "account required pam_succeed_if.so quiet user != locked",
      ],
      `touch "${dir}/saw-$PAM_USER"
     while [ "$PAM_USER" = slow -a -d ${dir} -a ! -e ${dir}/go ]; do sleep 0.02; done
     [ "$(tr -d '\\0')" = "pässword of $PAM_USER" -a "$PAM_RHOST" = 127.0.0.1 ]`,
    );
    const login = (user, password = `pässword of ${user}`) => pooler.connect({ user, password });
    const seen = (user) => waitFor(`PAM to see ${user}`, () => existsSync(`${dir}/saw-${user}`));
    const ann = await login("ann");
    await assert.rejects(login("ann", "wrong"), REFUSED);
    await assert.rejects(login("ann", ""), /empty password/);
    await assert.rejects(login("admin", "admin-password"), REFUSED, "the auth file is not used");
    await assert.rejects(login("locked"), REFUSED);
    await pooler.waitForLog("pam_acct_mgmt failed");

    const slow = login("slow");
    await seen("slow");
    assert.equal(await ann.value("SELECT 1"), "1");
    Deno.writeTextFileSync(`${dir}/go`, "");
    await slow;

    let answered = false;
    login("delayed", "wrong").catch(() => answered = true);
    await seen("delayed");
    await login("bob");
    assert.equal(answered, false, "the wrong password waits out PAM's delay, and only that");
  },
);
