import assert from "node:assert/strict";
import {
  closedGate,
  engine,
  freePort,
  md5Secret,
  msg,
  openSocket,
  PoolerProcess,
  run,
  scramSecret,
  startPooler,
  testWith,
  waitFor,
  Wire,
} from "../support/mod.ts";
import { app, basic, leaks, startObserved } from "../support/observed.ts";

const POOL = 'database="db",user="postgres"';
const AWKWARD = 'a"b\\c{d} <i>';

function stuckSentence(pooler, expected) {
  let said;
  return waitFor(() => `"${expected}", not "${said}"`, async () => {
    said = (await pooler.state()).stuck[0]?.stuck;
    return said === expected;
  });
}

Deno.test("metrics agree with the console, and count errors, leaks, pins and recoveries", async () => {
  await using pooler = await startObserved({ pool_mode: "transparent", default_pool_size: 2 });
  const [pinned, vanishing, leaking, waiting] = await pooler.connect(4, app("job"));
  await pinned.query("CREATE TEMP TABLE t ()");
  await vanishing.query("SELECT pg_sleep(0.03)");
  await assert.rejects(pooler.connect({ database: "missing" }));
  await vanishing.query("BEGIN");
  vanishing.kill();
  await leaking.query("BEGIN; SELECT 1 AS unmentionable");
  waiting.send(msg.query("SELECT 1"));
  await pooler.until({ cl_waiting: 1 });
  await pooler.waitForLog(/leak: .*unmentionable/);

  const stats = (await pooler.console("SHOW STATS")).find((row) => row.database === "db");
  const metrics = await pooler.metrics();
  const expected = {
    "pgbouncer_up": 1,
    "pgbouncer_config_max_client_connections": 100,
    "pgbouncer_pools": 2,
    [`pgbouncer_pools_client_active_connections{${POOL}}`]: 2,
    [`pgbouncer_pools_client_waiting_connections{${POOL}}`]: 1,
    [`pgbouncer_pools_server_active_connections{${POOL}}`]: 2,
    [`pgbouncer_pools_server_idle_connections{${POOL}}`]: 0,
    'pgbouncer_client_connections{application_name="job",database="db",state="active",user="postgres"}':
      2,
    [`pgbouncer_databases_pool_size{database="postgres",force_user="",host="127.0.0.1",name="db",pool_mode="",port="${pooler.postgres.port}"}`]:
      2,
    'pgbouncer_stats_queries_pooled_total{database="db"}': +stats.total_query_count,
    'pgbouncer_stats_totals_queries_pooled_total{database="db"}': +stats.total_query_count,
    'pgbouncer_stats_totals_sent_bytes_total{database="db"}': +stats.total_sent,
    'pgsluice_query_duration_seconds_bucket{database="db",le="+Inf"}': +stats.total_query_count,
    'pgsluice_transaction_duration_seconds_count{database="db"}': +stats.total_xact_count,
    'pgsluice_wait_duration_seconds_count{database="db"}': +stats.total_server_assignment_count,
    [`pgsluice_leaked_servers{${POOL},state="idle in transaction"}`]: 1,
    [`pgsluice_leaked_servers{${POOL},state="pinned"}`]: 1,
    [`pgsluice_leaked_servers{${POOL},state="aborted"}`]: 0,
    [`pgsluice_pinned_clients{${POOL}}`]: 1,
    [`pgsluice_pins_total{${POOL}}`]: 1,
    [`pgsluice_recoveries_total{${POOL},kind="rollbacks"}`]: 1,
    [`pgsluice_pool_stuck{${POOL}}`]: 1,
    'pgsluice_errors_total{reason="no_such_database"}': 1,
  };
  const found = Object.keys(expected).map((series) => [series, metrics.get(series)]);
  assert.deepEqual(Object.fromEntries(found), expected);
  assert(metrics.get(`pgsluice_leaks_total{${POOL}}`) >= 2);
  const seconds = metrics.get('pgsluice_query_duration_seconds_sum{database="db"}');
  assert(Math.abs(seconds - stats.total_query_time / 1e6) < 1e-5);
  const quick = metrics.get('pgsluice_query_duration_seconds_bucket{database="db",le="0.025"}');
  assert(quick < stats.total_query_count);
  assert.doesNotMatch((await pooler.get("/metrics")).text, /unmentionable/);
});

testWith("promtool", "metrics pass promtool, whatever clients call themselves", async () => {
  await using pooler = await startObserved();
  await pooler.reload({}, { databases: { "*": pooler.postgres.entry } });
  await (await pooler.connect(app(AWKWARD, { database: `${AWKWARD}\né` }))).query("SELECT 1");
  const { text, headers } = await pooler.get("/metrics");
  assert.equal(headers.get("content-type"), "text/plain; version=0.0.4; charset=utf-8");
  assert(text.includes('{database="a\\"b\\\\c{d} <i>\\né",user="postgres"}'));
  const { code, stdout, stderr } = await run("promtool", ["check", "metrics"], { input: text });
  assert.deepEqual([code, stdout + stderr], [0, ""]);
});

Deno.test("health checks need no password, and readiness follows pause and shutdown", async () => {
  await using pooler = await startObserved();
  const health = async () => {
    const answers = [await pooler.get("/healthz"), await pooler.get("/readyz")];
    return answers.map(({ status, text }) => `${status} ${text.trim()}`);
  };
  assert.deepEqual(await health(), ["200 ok", "200 ok"]);
  await pooler.console("PAUSE");
  assert.deepEqual(await health(), ["200 ok", "503 paused"]);
  await pooler.console("RESUME");
  const client = await pooler.connect();
  pooler.signal("SIGTERM");
  await waitFor("shutdown", async () => (await health())[1] === "503 shutting down");
  assert.equal((await health())[0], "200 ok");
  await client.close();
  assert.equal((await pooler.exited()).code, 0);
});

Deno.test("the page takes a console user's password, of any kind, and nothing else", async () => {
  const password = "pä:ss word";
  await using pooler = await startObserved({ stats_users: "plain, md5, scram, empty, unlisted" }, {
    auth: {
      plain: password,
      md5: md5Secret("md5", password),
      scram: scramSecret(password),
      empty: "",
      outsider: password,
    },
  });
  const status = async (user, password, path = "/state.json") =>
    (await pooler.get(path, { headers: basic({ user, password }) })).status;
  for (const user of ["plain", "md5", "scram"]) assert.equal(await status(user, password), 200);
  for (const path of ["/", "/uplot.js", "/page.js", "/page.css", "/state.json"]) {
    assert.equal(await status("scram", password, path), 200);
    const { status: code, headers } = await pooler.get(path);
    assert.deepEqual([code, headers.get("www-authenticate").split(" ")[0]], [401, "Basic"]);
  }
  const refused = await Promise.all([
    ...["plain", "md5", "scram"].flatMap((user) => [status(user, "wrong"), status(user, "")]),
    status("md5", md5Secret("md5", password)),
    status("empty", ""),
    status("unlisted", ""),
    status("outsider", password),
    pooler.get("/", { headers: { authorization: "Basic !" } }).then((answer) => answer.status),
  ]);
  assert.deepEqual(new Set(refused), new Set([401]));
  await pooler.waitForLog(/HTTP login from 127.0.0.1 failed/);

  await pooler.reload({ stats_users: "empty" }, { auth: { admin: "" } });
  const { status: code, text } = await pooler.get("/", { headers: basic() });
  assert.equal(code, 403);
  assert.match(text, /none to check against[^]*auth_file/);
  assert.equal(await status("scram", password), 403);
});

Deno.test("other requests are refused, and leave the server serving", async () => {
  await using pooler = await startObserved();
  assert.equal((await pooler.get("/metrics", { method: "POST" })).status, 405);
  assert.equal((await pooler.get("/pgbouncer.ini")).status, 404);
  assert.equal((await pooler.get("/metrics", { method: "HEAD" })).status, 200);
  const port = Number(new URL(pooler.origin).port);
  const wire = new Wire(await openSocket({ host: "127.0.0.1", port }));
  wire.send(msg.startup({ user: "postgres" }));
  assert.equal(String(await wire.readBytes(12)), "HTTP/1.1 400");
  wire.kill();
  assert.equal((await pooler.get("/healthz")).status, 200);
});

Deno.test("a stuck pool is explained in one sentence", async () => {
  await using pooler = await startObserved({ default_pool_size: 3 });
  const jobs = await pooler.connect(3, app("billing-job"));
  for (const job of jobs.slice(1)) await job.query("BEGIN");
  await leaks(pooler, 2);
  assert.deepEqual((await pooler.state()).stuck, []);
  await jobs[0].query("BEGIN");
  await stuckSentence(pooler, "3 of 3 servers are held idle in a transaction by billing-job.");

  await using gate = await closedGate(pooler.postgres);
  await jobs[0].query("SET application_name = ''");
  jobs[1].send(msg.query(gate.sql));
  (await pooler.connect()).send(msg.query("SELECT 1"));
  await stuckSentence(
    pooler,
    "2 of 3 servers are held idle in a transaction by billing-job (1) and postgres at " +
      "127.0.0.1 (1); 1 is kept busy by billing-job.",
  );
});

Deno.test("an address in use stops the start, unless another process is being succeeded", async () => {
  const port = freePort();
  const http_listen = `127.0.0.1:${port}`;
  const holder = Deno.listen({ hostname: "127.0.0.1", port });
  await using refused = await startPooler({ http_listen }, { ready: false });
  assert.equal((await refused.exited()).code, 1);
  assert.match(refused.log, /FATAL http_listen: cannot listen on \S+: Address already in use/);

  await using patient = await startPooler({ http_listen, so_reuseport: 1 }, {
    ready: "will retry",
  });
  holder.close();
  await patient.waitForLog("serving HTTP");
  assert.equal(await (await fetch(`http://${http_listen}/healthz`)).text(), "ok\n");
});

if (engine !== "deno") {
  Deno.test("after -R the new process serves HTTP, and has its predecessor's clients", async () => {
    await using pooler = await startObserved();
    await (await pooler.connect(app("job"))).query("BEGIN");
    await using successor = new PoolerProcess(["-R", pooler.iniPath], { cwd: pooler.dir });
    await successor.waitForLog("serving HTTP");
    await successor.waitForLog(/leak: idle in transaction .*"job"/);
    assert.equal((await pooler.state()).leaks[0].application, "job");
  });
}
