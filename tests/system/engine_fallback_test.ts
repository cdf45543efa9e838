import assert from "node:assert/strict";
import { projectRoot, startPooler, testWith } from "../support/mod.ts";

/** Fails the call as a container's seccomp profile does. */
const WITHOUT_IO_URING =
  "strace -D -f --seccomp-bpf -o /dev/null -e io_uring_setup -e inject=io_uring_setup:error=EPERM"
    .split(" ");
const REASON = "io_uring is not available: io_uring_setup: Operation not permitted";

testWith("strace", "auto takes epoll where io_uring is forbidden, and says why", async () => {
  await using pooler = await startPooler({ io_engine: "auto" }, { wrapper: WITHOUT_IO_URING });
  assert.ok(pooler.log.includes(`io_engine: epoll (${REASON})`), pooler.log);
  assert.equal(await (await pooler.connect()).value("SELECT 1"), "1");
});

testWith("strace", "an engine that is named and forbidden stops the start", async () => {
  await using pooler = await startPooler({ io_engine: "io_uring" }, {
    wrapper: WITHOUT_IO_URING,
    ready: `FATAL io_engine = io_uring: ${REASON}`,
  });
  assert.equal((await pooler.exited()).code, 1);
});

Deno.test("auto takes the deno engine without FFI", async () => {
  const command = [Deno.execPath(), "run", "-qA", "--deny-ffi", `${projectRoot}/main.ts`];
  await using pooler = await startPooler({}, { command });
  assert.match(pooler.log, /io_engine: deno \(io_uring is not available: .*epoll is not available/);
  assert.equal(await (await pooler.connect()).value("SELECT 1"), "1");
});
