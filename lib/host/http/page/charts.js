import { compact, duration, element, setText } from "./format.js";

const HEIGHT = 140;
const WINDOW_S = 15 * 60;
const SHORTEST_WINDOW_S = 60;

/** Each line is a measure of the history, its label, and a colour of the style sheet. */
export const CHARTS = [
  {
    title: "Throughput, per second",
    format: compact,
    lines: [["queries", "queries", "blue"], ["transactions", "transactions", "green"]],
  },
  {
    title: "Wait for a server",
    format: duration,
    lines: [["longestWaitMs", "longest in queue", "red"], ["meanWaitMs", "mean", "blue"]],
  },
  {
    title: "Servers",
    format: compact,
    counts: true,
    lines: [["servers", "open", "grey"], ["active", "in use", "blue"], [
      "held",
      "held idle",
      "amber",
    ]],
  },
];

/** One in each chart, since shades that overlap turn grey. */
const SHADED = ["queries", "longestWaitMs", "held"];

/** A function, which uPlot calls at each drawing, so that a change of theme shows. */
const colour = (name, alpha = "") => () =>
  getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim() + alpha;

function clock(seconds, step) {
  const timeStyle = step < 60 ? "medium" : "short";
  return new Date(seconds * 1000).toLocaleTimeString([], { timeStyle, hourCycle: "h23" });
}

export class Chart {
  #spec;
  #plot;
  #readouts;
  #resizer;
  #size = 0;

  constructor(spec) {
    this.#spec = spec;
    this.#readouts = spec.lines.map(() => element("b", ""));
    const keys = spec.lines.map(([, label, hue], n) =>
      element("span", `key ${hue}`, `${label} `, this.#readouts[n])
    );
    const area = element("div", "plot");
    this.element = element(
      "figure",
      "",
      element("figcaption", "", spec.title),
      element("div", "keys", ...keys),
      area,
    );
    this.#plot = new uPlot(this.#options(), [[], ...spec.lines.map(() => [])], area);
    this.#resizer = new ResizeObserver(() =>
      this.#plot.setSize({ width: area.clientWidth, height: HEIGHT })
    );
    this.#resizer.observe(area);
  }

  show(times, pool) {
    this.#size = pool.size;
    this.#plot.setData([times, ...this.#spec.lines.map(([measure]) => pool.series[measure])]);
    this.#showValues(this.#plot);
  }

  destroy() {
    this.#resizer.disconnect();
    this.#plot.destroy();
  }

  /** Those under the pointer, or else the latest. */
  #showValues({ data, cursor }) {
    this.#readouts.forEach((readout, n) => {
      const value = data[n + 1].at(cursor.idx ?? -1);
      setText(readout, typeof value === "number" ? this.#spec.format(value) : "–");
    });
  }

  #options() {
    const { lines, format, counts } = this.#spec;
    const axis = {
      stroke: colour("quiet"),
      font: "11px system-ui, sans-serif",
      ticks: { show: false },
      grid: { stroke: colour("line"), width: 1 },
    };
    return {
      width: 300,
      height: HEIGHT,
      padding: [8, 16, 0, 0],
      legend: { show: false },
      cursor: { y: false, drag: { x: false }, points: { show: false } },
      hooks: { setCursor: [(plot) => this.#showValues(plot)] },
      scales: {
        // The axis grows with the history, so that a young process does not show a sliver.
        x: {
          range({ data: [times] }) {
            const last = times.at(-1) ?? Date.now() / 1000;
            const span = Math.max(last - (times[0] ?? last), SHORTEST_WINDOW_S);
            return [last - Math.min(span, WINDOW_S), last];
          },
        },
        y: {
          range: (_plot, _min, max) => [0, 1.1 * Math.max(max ?? 0, counts ? this.#size : 0, 1)],
        },
      },
      axes: [
        {
          ...axis,
          size: 24,
          space: 64,
          incrs: [20, 30, 60, 120, 180, 300],
          grid: { show: false },
          values: (_plot, ticks, _axis, _space, step) => ticks.map((tick) => clock(tick, step)),
        },
        {
          ...axis,
          size: 50,
          space: 26,
          values: (_plot, ticks) => ticks.map((t) => counts && t % 1 !== 0 ? "" : format(t)),
        },
      ],
      series: [
        {},
        ...lines.map(([measure, , hue]) => ({
          stroke: colour(hue),
          fill: SHADED.includes(measure) ? colour(hue, "24") : undefined,
          width: 1.75,
          points: { show: ({ data }) => data[0].length === 1 },
        })),
      ],
    };
  }
}
