import type { Result } from "./model.ts";
import { summarize } from "./statistics.ts";

const WIDTH = 760;
const LABELS_WIDTH = 300;
const BARS_WIDTH = 400;
const TOP = 74;
const ROW_HEIGHT = 26;
const [INK, FAINT, BELOW, ABOVE] = ["#1f2328", "#59636e", "#1a7f64", "#bc4c00"];

function text(x: number, y: number, content: string, attributes = ""): string {
  const escaped = content.replace(/[&<>]/g, (char) => `&#${char.charCodeAt(0)};`);
  return `<text x="${x}" y="${y}" ${attributes}>${escaped}</text>`;
}

/** One contender's CPU as a share of PgBouncer's, for each workload that measures that. */
export function chart(results: Result[], contender: string): string {
  const bars = results.flatMap(({ workload, series }) => {
    const metric = (["cpu", "cpuPerMb"] as const).find((name) => workload.metrics[name]);
    const own = series.find((one) => one.contender === contender);
    if (!metric || !own || workload.baseline) return [];
    return [{ title: workload.title, ...summarize(own, metric).ratio }];
  });
  const fullScale = Math.max(1.05, ...bars.map(({ most }) => most));
  const x = (ratio: number) => Math.round(LABELS_WIDTH + ratio / fullScale * BARS_WIDTH);
  const bottom = TOP + bars.length * ROW_HEIGHT;
  const title = "CPU for the same work, pgsluice over PgBouncer";
  const rows = bars.flatMap(({ title, median, least, most }, index) => {
    const y = TOP + index * ROW_HEIGHT;
    const size = `width="${x(median) - x(0)}" height="18"`;
    return [
      text(x(0) - 10, y + 14, title, 'text-anchor="end"'),
      `<rect x="${x(0)}" y="${y}" ${size} fill="${median <= 1 ? BELOW : ABOVE}"/>`,
      `<path d="M${x(least)} ${y + 9}H${x(most)}" stroke="${INK}"/>`,
      text(WIDTH - 16, y + 14, median.toFixed(2), 'text-anchor="end" font-weight="600"'),
    ];
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${bottom + 10}" role="img"` +
    ` width="${WIDTH}" font-family="system-ui, sans-serif" font-size="13" fill="${INK}">`,
    `<title>${title}</title>`,
    `<rect width="100%" height="100%" fill="#fff"/>`,
    text(16, 24, title, 'font-size="16" font-weight="600"'),
    text(
      16,
      43,
      `${contender}; bars are medians, lines the range. Lower is better.`,
      `fill="${FAINT}"`,
    ),
    ...rows,
    `<path d="M${x(1)} ${TOP - 6}V${bottom}" stroke="${FAINT}" stroke-dasharray="4 3"/>`,
    text(x(1), TOP - 10, "PgBouncer", `text-anchor="middle" fill="${FAINT}"`),
    "</svg>\n",
  ].join("\n");
}
