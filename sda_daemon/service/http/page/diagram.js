// The one-line diagram: moves with mouse and keys, and is drawn anew only when it would look different.

import { byId, el, fill, onChoice, press } from "./dom.js";
import { labelTraces } from "./labels.js";
import { branchStyle, busStyle, lineTraces, VOLTAGE_STEPS_PU } from "./lines.js";
import { BENEATH, dotTrace, markedElements, MARKS, markTraces } from "./marks.js";
import { plot } from "./plot.js";
import { colour } from "./theme.js";
import { Viewport } from "./viewport.js";
import { some } from "./words.js";

const REACH_PX = 12;
const DENSE_BUSES = 1000;
const PAN_PX = 80;
const SETTLE_MS = 400;

const clamp = (value, least, most) => Math.min(most, Math.max(least, value));

export class Diagram {
  #element = byId("diagram");
  #colouring = "feeder";
  #scene = null;
  #drawn = "";
  #movedAt = -Infinity;
  #viewport;

  constructor(grid, select) {
    const viewport = (this.#viewport = new Viewport(this.#element, grid.buses));
    const keys = {
      "+": () => viewport.zoom(1.6),
      "=": () => viewport.zoom(1.6),
      "-": () => viewport.zoom(1 / 1.6),
      0: () => viewport.fit(),
      ArrowLeft: () => viewport.pan(-PAN_PX, 0),
      ArrowRight: () => viewport.pan(PAN_PX, 0),
      ArrowUp: () => viewport.pan(0, PAN_PX),
      ArrowDown: () => viewport.pan(0, -PAN_PX),
    };
    const move = (key) => {
      keys[key]();
      this.draw();
    };
    onChoice(byId("zoom"), move);
    onChoice(byId("colouring"), (colouring) => {
      press(byId("colouring"), (this.#colouring = colouring));
      this.draw();
    });
    this.#element.onkeydown = (event) => {
      if (!(event.key in keys) || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      move(event.key);
    };
    this.#element.onclick = ({ clientX, clientY }) => {
      const { left, top } = this.#element.getBoundingClientRect();
      const frame = viewport.frame();
      select(grid.nearest(frame.place({ x: clientX - left, y: clientY - top }), REACH_PX / frame.scale));
    };
    new ResizeObserver(() => this.draw()).observe(this.#element);
  }

  reveal(element) {
    this.#viewport.reveal(element);
    this.#element.scrollIntoView({ block: "nearest" });
  }

  draw(scene = this.#scene) {
    this.#scene = scene;
    if (!scene || performance.now() - this.#movedAt < SETTLE_MS) return;
    const frame = this.#viewport.frame();
    const marked = markedElements(scene);
    const styles = scene.grid.branches.map((branch) => branchStyle(branch, scene.live, this.#colouring));
    const axis = (range) => ({ range, visible: false });
    const layout = {
      xaxis: axis(frame.xRange),
      yaxis: axis(frame.yRange),
      margin: { l: 0, r: 0, t: 0, b: 0 },
    };
    const widthPx = clamp(frame.scale / 9, scene.grid.busbars.length > DENSE_BUSES ? 1.1 : 1.8, 3);
    const overlay = this.#overlay(marked, frame, widthPx);
    const look = JSON.stringify([styles, overlay, layout]);
    if (look === this.#drawn) return;

    const first = !this.#drawn;
    this.#drawn = look;
    const beneath = overlay.filter(({ uid }) => BENEATH.includes(uid));
    const above = overlay.filter(({ uid }) => !BENEATH.includes(uid));
    const traces = [
      ...beneath,
      ...lineTraces(scene.grid.branches.filter(frame.nears), styles, widthPx),
      ...above,
    ];
    plot(this.#element, traces, { ...layout, dragmode: "pan", hovermode: false }, { scrollZoom: true });
    if (first) this.#followMouse();
    this.#element.ariaLabel = `One-line diagram. Open: ${
      some(
        marked.open.map(({ id }) => id),
        30,
      ) || "none"
    }`;
    fill(byId("legend"), markLegend(marked), colourLegend(this.#colouring, styles));
  }

  #overlay(marked, frame, widthPx) {
    const { grid, live, status } = this.#scene;
    const buses = grid.busbars.filter(frame.shows);
    return [
      dotTrace(buses, (bus) => busStyle(bus, live, this.#colouring), 2.5 * widthPx),
      ...markTraces(marked, frame),
      ...labelTraces(marked, buses, status, frame),
    ];
  }

  /** plotly.js moves the picture itself under the mouse; drawing meanwhile would snatch it back. */
  #followMouse() {
    const follow = (change) => {
      const range = (axis) => [change[`${axis}.range[0]`], change[`${axis}.range[1]`]];
      if (range("xaxis")[0] !== undefined) this.#viewport.show(range("xaxis"), range("yaxis"));
    };
    this.#element.on("plotly_relayouting", (change) => {
      this.#movedAt = performance.now();
      follow(change);
    });
    this.#element.on("plotly_relayout", (change) => {
      this.#movedAt = -Infinity;
      follow(change);
      this.draw();
    });
  }
}

function markLegend(marked) {
  return Object.entries(MARKS)
    .filter(([mark, { name }]) => name && marked[mark].length)
    .map(([, { name, sign, edge }]) =>
      el("span", {}, el("b", { style: `color: ${colour(edge)}` }, sign), name),
    );
}

function colourLegend(colouring, styles) {
  const entry = (ink, name) => el("span", {}, el("i.stroke", { style: `color: ${colour(ink)}` }), name);
  const bands = [`below ${VOLTAGE_STEPS_PU[0]}`, ...VOLTAGE_STEPS_PU.map((step) => `from ${step}`)];
  return [
    styles.includes("outside") && entry("bad", "Outside limits (thick)"),
    colouring === "voltage" &&
      bands.map((name, band) => styles.includes(`voltage${band}`) && entry(`voltage${band}`, `${name} p.u.`)),
  ];
}
