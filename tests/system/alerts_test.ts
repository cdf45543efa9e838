import assert from "node:assert/strict";
import { msg, projectRoot, runOk, testWith } from "../support/mod.ts";
import { leaks, startObserved } from "../support/observed.ts";

const RULES = `${projectRoot}/scripts/deploy/alerts.yml`;

testWith("promtool", "the alert rules fire on what an exhausted pool really exports", async () => {
  assert.match(await runOk("promtool", ["check", "rules", RULES]), /SUCCESS/);
  await using pooler = await startObserved({ default_pool_size: 1 });
  const [holder, waiter] = await pooler.connect(2);
  await holder.query("BEGIN");
  waiter.send(msg.query("SELECT 1"));
  await pooler.until({ cl_waiting: 1 });
  await leaks(pooler, 1);
  const metrics = await pooler.metrics();

  const { text } = await pooler.get("/metrics");
  const manual = Deno.readTextFileSync(`${projectRoot}/docs/monitoring.md`);
  for (const [name] of Deno.readTextFileSync(RULES).matchAll(/\bpg(sluice|bouncer)_\w+/g)) {
    assert(text.includes(`# TYPE ${name.replace(/_bucket$/, "")} `), `${name} is not exported`);
  }
  for (const [, name] of text.matchAll(/# TYPE (pgsluice_\w+)/g)) {
    assert(manual.includes(name), `${name} is not in the manual`);
  }

  const pool = 'database="db",user="postgres"';
  const firing = (name, severity) => ({
    labels: `ALERTS{alertname="${name}",alertstate="firing",severity="${severity}",${pool}}`,
    value: 1,
  });
  const test = {
    interval: "1m",
    input_series: [...metrics].map(([series, value]) => ({ series, values: `${value}+0x20` })),
    promql_expr_test: [{
      expr: "ALERTS",
      eval_time: "20m",
      exp_samples: [
        firing("PgsluicePoolStuck", "critical"),
        firing("PgsluiceLeakedTransactions", "warning"),
      ],
    }],
  };
  const path = `${pooler.dir}/test.yml`;
  Deno.writeTextFileSync(path, JSON.stringify({ rule_files: [RULES], tests: [test] }));
  await runOk("promtool", ["test", "rules", path]);
});
