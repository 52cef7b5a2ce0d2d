// The one-line diagram. What to show is worked out once for each scene, and painted once for each frame.

import { byId, onChoice, press } from "./dom.js";
import { followGestures } from "./gestures.js";
import { paintLabels } from "./labels.js";
import { showLegend } from "./legend.js";
import { linesByStyle, paintBuses, paintLines } from "./lines.js";
import { markedElements, paintMarks } from "./marks.js";
import { tapped } from "./taps.js";
import { Viewport } from "./viewport.js";
import { some } from "./words.js";

const DENSE_BUSES = 1000;

export class Diagram {
  #canvas = byId("diagram");
  #sizes = new ResizeObserver(() => this.repaint());
  #colouring = byId("colouring").querySelector("[aria-pressed=true]").value;
  #requested = false;
  #scene;
  #lines;
  #marked;
  #viewport;
  #reveal;

  constructor(grid, select, reveal) {
    this.#viewport = new Viewport(this.#canvas, grid.buses);
    this.#reveal = reveal;
    const tap = (pixel, pointer) => this.#canvas.painted && select(...tapped(this.#canvas.painted, pixel, pointer));
    onChoice(byId("zoom"), followGestures(this.#canvas, this.#viewport, () => this.repaint(), tap));
    onChoice(byId("colouring"), (colouring) => {
      press(byId("colouring"), (this.#colouring = colouring));
      this.draw();
    });
    this.#sizes.observe(this.#canvas);
  }

  close() {
    this.#sizes.disconnect();
  }

  reveal(elements) {
    this.#viewport.reveal(elements);
    this.#canvas.scrollIntoView({ block: "nearest" });
  }

  draw(scene = this.#scene) {
    this.#scene = scene;
    if (!scene) return;
    this.#lines = linesByStyle(scene, this.#colouring);
    this.#marked = markedElements(scene);
    const open = [...this.#marked.open, ...this.#marked.wasOpen].map(({ label }) => label);
    this.#canvas.ariaLabel = `One-line diagram. Open: ${some(open, 30) || "none"}`;
    showLegend(scene, this.#marked, this.#colouring, this.#lines, this.#reveal);
    this.repaint();
  }

  repaint() {
    if (this.#requested || !this.#scene) return;
    this.#requested = true;
    requestAnimationFrame(() => {
      this.#requested = false;
      this.#paint();
    });
  }

  #paint() {
    const [canvas, scene, marked, frame] = [this.#canvas, this.#scene, this.#marked, this.#viewport.frame()];
    const [width, height] = [frame.width, frame.height].map((px) => Math.round(px * devicePixelRatio));
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    const pen = canvas.getContext("2d");
    pen.reset();
    pen.scale(devicePixelRatio, devicePixelRatio);
    const buses = scene.grid.busbars.filter(frame.shows);
    const widthPx = buses.length > DENSE_BUSES ? 1 : Math.min(3, Math.max(1.8, frame.scale / 9));
    paintMarks(pen, marked, frame, true);
    paintLines(pen, this.#lines, frame, widthPx);
    if (buses.length <= DENSE_BUSES) paintBuses(pen, buses, scene.live, this.#colouring, frame, 1.25 * widthPx);
    paintMarks(pen, marked, frame, false);
    const labels = paintLabels(pen, marked, buses, scene, frame);
    // The card takes the side on which it hides nothing that was asked for.
    const chosen = scene.selected && frame.pixel(scene.selected);
    byId("details").classList.toggle("right", Boolean(chosen) && chosen.x < frame.width / 2);
    canvas.painted = { grid: scene.grid, marked, labels, frame }; // a canvas has no elements to inspect
  }
}
