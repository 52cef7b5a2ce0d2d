// Loss over time: at present, in the best state and in the normal state.

import { byId, onChoice, press } from "./dom.js";
import { plot } from "./plot.js";
import { colour } from "./theme.js";

const LEAST_SPAN_S = 60;
const LINES = [
  { key: "normal", name: "Normal state", ink: "quiet", width: 1.5, dash: "2px,3px" },
  { key: "present", name: "Present", ink: "accent", width: 2.5, dash: "solid" },
  { key: "best", name: "Best", ink: "good", width: 1.5, dash: "6px,4px" },
];

export class LossChart {
  #element = byId("loss");
  #spanS = 86400;
  #samples = [];

  constructor() {
    onChoice(byId("span"), (seconds) => {
      press(byId("span"), seconds);
      this.#spanS = Number(seconds);
      this.draw();
    });
    new ResizeObserver(() => this.draw()).observe(this.#element);
  }

  draw(samples = this.#samples) {
    this.#samples = samples;
    if (!samples.length) return;
    const end = samples.at(-1).ts;
    const shown = samples.filter(({ ts }) => ts >= end - this.#spanS);
    const x = shown.map(({ ts }) => wallClock(ts));
    const traces = LINES.map(({ key, name, ink, width, dash }) => ({
      uid: key,
      name,
      x,
      y: shown.map((sample) => sample[key]),
      mode: "lines",
      line: { color: colour(ink), width, dash },
      hovertemplate: "%{y:,.1f} kW",
    }));
    const axis = { fixedrange: true, zeroline: false, gridcolor: colour("rule") };
    const range = [Math.min(shown[0].ts, end - LEAST_SPAN_S), end].map(wallClock);
    const tickformat = end - shown[0].ts < 600 ? "%H:%M:%S" : "%H:%M";
    const nticks = Math.ceil(this.#element.clientWidth / 130);
    plot(this.#element, traces, {
      margin: { l: 44, r: 8, t: 6, b: 20 },
      xaxis: {
        ...axis,
        type: "date",
        range,
        tickformat,
        hoverformat: "%H:%M:%S",
        showgrid: false,
        nticks,
        tickangle: 0,
      },
      yaxis: { ...axis, nticks: 5, tickformat: ",~f" },
      hovermode: "x unified",
      hoverlabel: { bgcolor: colour("panel"), bordercolor: colour("rule"), font: { color: colour("ink") } },
      dragmode: false,
    });
  }
}

/** plotly.js knows no time zones, so it is given the time on the operator's wall. */
function wallClock(ts) {
  const offsetS = new Date(ts * 1000).getTimezoneOffset() * 60;
  return new Date((ts - offsetS) * 1000).toISOString().slice(0, -1);
}
