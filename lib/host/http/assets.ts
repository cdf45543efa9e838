/** The page's files. They are imported, so that every kind of build carries them. */
import uplotScript from "uplot/dist/uPlot.iife.min.js" with { type: "text" };
import uplotStyle from "uplot/dist/uPlot.min.css" with { type: "text" };
import charts from "./page/charts.js" with { type: "text" };
import format from "./page/format.js" with { type: "text" };
import icon from "./page/icon.svg" with { type: "text" };
import index from "./page/index.html" with { type: "text" };
import style from "./page/page.css" with { type: "text" };
import page from "./page/page.js" with { type: "text" };

export const ASSETS: ReadonlyMap<string, { type: string; body: string }> = new Map([
  ["/", { type: "text/html", body: index }],
  ["/icon.svg", { type: "image/svg+xml", body: icon }],
  ["/page.css", { type: "text/css", body: uplotStyle + style }],
  ["/uplot.js", { type: "text/javascript", body: uplotScript }],
  ["/page.js", { type: "text/javascript", body: page }],
  ["/charts.js", { type: "text/javascript", body: charts }],
  ["/format.js", { type: "text/javascript", body: format }],
]);
