import assert from "node:assert/strict";
import { chart } from "../../../scripts/bench/chart.ts";
import { rowsOf } from "../../../scripts/bench/table.ts";

const samples = (...values) => values.map((cpu) => ({ cpu }));
const baseline = samples(10, 20, 100);
const result = {
  workload: {
    title: "a <b> & c",
    metrics: { cpu: [{ of: "ratio", limit: 0.8 }, { of: "ratio", limit: 1.05, only: "epoll" }] },
  },
  series: [
    { contender: "io_uring", samples: samples(5, 18, 70), baseline },
    { contender: "epoll", samples: samples(11, 22, 90), baseline },
  ],
};

Deno.test("ratios are taken within rounds, and judged by each engine's own target", () => {
  assert.deepEqual(rowsOf(result, ["io_uring"]).map((row) => row.slice(2)), [
    ["io_uring", "18.0 (5.00–70.0)", "20.0 (10.0–100)", "0.70 (0.50–0.90)", "ratio ≤ 0.8: met"],
    [
      "epoll",
      "22.0 (11.0–90.0)",
      "20.0 (10.0–100)",
      "1.10 (0.90–1.10)",
      "ratio ≤ 1.05: **missed**",
    ],
  ]);
});

Deno.test("the chart shows the median ratio, and keeps a title as text", () => {
  const svg = chart([result], "io_uring");
  assert.match(svg, />0\.70</);
  assert.ok(svg.includes("a &#60;b&#62; &#38; c"));
});
