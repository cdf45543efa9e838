import assert from "node:assert/strict";
import fs from "node:fs";
import { datagramSocket, NEEDS_LIBC } from "../support/datagram_socket.ts";
import { isRoot, runOk, scratchDir, startPooler, testWith, waitFor } from "../support/mod.ts";

const read = (path: string) => fs.readFileSync(path, "utf8");

/** Fills the log through logins that are refused. */
async function makeNoise(pooler, times: number) {
  for (let count = 0; count < times; count++) {
    await assert.rejects(pooler.connect({ parameters: { ["x".repeat(1900)]: "y" } }));
  }
}

testWith(
  [NEEDS_LIBC, "/usr/share/zoneinfo/Asia/Tokyo"],
  "the file has a line before the client has its error; rotation and JSON need only a reload",
  async () => {
    await using pooler = await startPooler({ logfile: "$DIR/log" }, { env: { TZ: "Asia/Tokyo" } });
    const path = `${pooler.dir}/log`;
    await assert.rejects(pooler.connect({ database: "nowhere" }));
    const line = read(path).split("\n").find((line) => line.includes("pooler error"));
    const [, time, rest] = /^(\d{4}-\d\d-\d\d \d\d:\d\d:\d\d\.\d{3}) JST (.*)/.exec(line);
    assert(Math.abs(Date.parse(`${time}+09:00`) - Date.now()) < 600_000);
    assert.match(
      rest,
      RegExp(`^\\[${pooler.pid}] WARNING C-0x\\w+: \\S+/\\S+@127.0.0.1:\\d+ pool`),
    );

    fs.renameSync(path, `${path}.1`);
    await pooler.reload({ log_format: "json" });
    await pooler.connect();
    const entries = read(path).match(/^\{.*/gm).map((line) => JSON.parse(line));
    const login = entries.find(({ message }) => message.startsWith("login attempt: db=db"));
    assert.deepEqual([login.level, login.side, login.user], ["LOG", "client", "postgres"]);

    pooler.rewrite({ pool_mode: "nonsense" });
    fs.renameSync(path, `${path}.2`);
    await assert.rejects(pooler.console("RELOAD"));
    assert.match(read(path), /nonsense/);
  },
);

testWith(
  [NEEDS_LIBC, "mkfifo"],
  "stderr that nobody reads stalls neither traffic nor exit",
  async () => {
    using dir = scratchDir();
    await runOk("mkfifo", [`${dir.path}/pipe`]);
    await using pooler = await startPooler({ logfile: `${dir.path}/log` }, {
      // The pipe is full before the pooler writes its first line.
      wrapper: [
        "/bin/sh",
        "-c",
        `exec 2<>${dir.path}/pipe; printf %65536s >&2; : >${dir.path}/log; exec "$@"`,
        "sh",
      ],
      ready: false,
    });
    await waitFor("the log", () => fs.existsSync(`${dir.path}/log`));
    await waitFor("start-up", () => read(`${dir.path}/log`).includes("process up"));
    await makeNoise(pooler, 50);
    assert.equal(await (await pooler.connect()).value("SELECT 1"), "1");
    pooler.signal("SIGQUIT");
    assert.equal((await pooler.exited()).code, 0);
  },
);

testWith(
  [NEEDS_LIBC, "unshare", { root: isRoot }],
  "a full disk is reported once, syslog goes on, and the file catches up when there is room",
  async () => {
    using disk = scratchDir();
    using dev = scratchDir();
    using syslog = datagramSocket(`${dev.path}/log`);
    const mounts = `mount -t tmpfs -o size=256k none ${disk.path} && cd ${dev.path} && ` +
      "for name in null urandom; do : >$name; mount --bind /dev/$name $name; done && " +
      'mount --rbind . /dev && exec "$@"';
    await using pooler = await startPooler({ logfile: `${disk.path}/log`, syslog: 1 }, {
      wrapper: ["unshare", "--mount", "/bin/sh", "-c", mounts, "sh"],
      env: { PATH: "/usr/bin:/bin" },
    });
    const inside = `/proc/${pooler.pid}/root${disk.path}`;
    assert.throws(() => fs.writeFileSync(`${inside}/filler`, new Uint8Array(1 << 20)));
    await makeNoise(pooler, 40);
    assert.equal(await (await pooler.connect()).value("SELECT 1"), "1");
    await syslog.waitFor(/^<28>.* pgbouncer\[\d+\]: cannot write to logfile .*No space left/);

    fs.rmSync(`${inside}/filler`);
    await waitFor(
      "the held lines",
      () => read(`${inside}/log`).includes("cannot write to logfile"),
    );
    assert.equal(read(`${inside}/log`).match(/cannot write to logfile/g).length, 1);
  },
);
