import assert from "node:assert/strict";
import fs from "node:fs";
import { datagramSocket, NEEDS_LIBC } from "../support/datagram_socket.ts";
import { engine, freePort, scratchDir, startPooler, testWith } from "../support/mod.ts";

testWith(NEEDS_LIBC, "systemd hears of readiness, reloads, the watchdog and the stop", async () => {
  const NOTIFY_SOCKET = `@pgsluice-${crypto.randomUUID()}`;
  using systemd = datagramSocket(NOTIFY_SOCKET);
  await using pooler = await startPooler({}, {
    env: { NOTIFY_SOCKET, WATCHDOG_USEC: "100000" },
    args: ["-q"],
    ready: false,
  });
  await systemd.waitFor(/^READY=1$/);
  const client = await pooler.connect();
  await pooler.console("RELOAD");
  await systemd.waitFor(/^READY=1$/, 2);

  // Even a reload that fails must be answered, or `systemctl reload` hangs.
  pooler.rewrite({ pool_mode: "nonsense" });
  pooler.signal("SIGHUP");
  await systemd.waitFor(/^READY=1$/, 3);
  await systemd.waitFor(/^WATCHDOG=1$/, 3);
  pooler.signal("SIGTERM");
  await systemd.waitFor(/^STOPPING=1$/);
  await client.close();
  await pooler.exited();

  const states = systemd.messages().filter((message) => message !== "WATCHDOG=1").join(" ");
  assert.match(states, /^READY=1 (RELOADING=1\nMONOTONIC_USEC=\d{5,} READY=1 ){2}STOPPING=1$/);
  assert.equal(pooler.log, "");
});

testWith("systemd-socket-activate", "activated sockets are served and left in place", async () => {
  using dir = scratchDir();
  const port = freePort();
  const path = `${dir.path}/.s.PGSQL.${port}`;
  const passed = ["DENO_DIR", "XDG_CACHE_HOME"].filter((name) => Deno.env.has(name))
    .map((name) => `--setenv=${name}=${Deno.env.get(name)}`);
  await using pooler = await startPooler({ listen_port: port }, {
    wrapper: ["/usr/bin/systemd-socket-activate", ...passed, "-l", `127.0.0.1:${port}`, "-l", path],
    ready: `Listening on ${path}`,
  });
  if (engine === "deno") {
    await pooler.open();
    return void await pooler.waitForLog("FATAL socket activation needs io_engine epoll");
  }
  for (const host of ["127.0.0.1", dir.path]) {
    assert.equal(await (await pooler.connect({ host })).value("SELECT 1"), "1");
  }
  pooler.signal("SIGQUIT");
  await pooler.exited();
  assert(fs.existsSync(path));
});
