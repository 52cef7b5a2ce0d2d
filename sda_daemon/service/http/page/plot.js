// plotly.js, which draws the chart. It is large, so the rest of the page does not wait for it.

import { el } from "./dom.js";
import { colour } from "./theme.js";

let loading = null;

export function loadPlotly() {
  loading ??= new Promise((onload, onerror) => {
    document.head.append(el("script", { src: "plotly.min.js", onload, onerror }));
  }).catch(() => {
    loading = null;
    throw new Error("the drawing library did not load");
  });
  return loading;
}

/** Draws, or brings up to date, a plot that fills its element. */
export function plot(element, traces, layout) {
  const frame = {
    width: element.clientWidth,
    height: element.clientHeight,
    showlegend: false,
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    font: { family: getComputedStyle(element).fontFamily, size: 11, color: colour("quiet") },
  };
  const quiet = { displayModeBar: false, doubleClick: false, showTips: false, showAxisDragHandles: false };
  return Plotly.react(element, traces, { ...frame, ...layout }, quiet);
}

