// Names on the diagram: the most urgent first. Each is nearer its own place than any other, or has a leader to it.

import { nextSteps } from "./marks.js";
import { colour } from "./theme.js";

const MOST_LABELS = 250;
const MOST_BUSES = 1500; // with more in view there is room for none of their names
const MOST_LEADERS = 16;
const LEADER_PX = 18;
export const LINE_PX = 13;
const CELL_PX = 7;
const SIDES = [[0, -1], [0, 1], [1, -1], [-1, 1], [1, 1], [-1, -1], [1, 0], [-1, 0]]; // prettier-ignore

/** Returns each label that found room, with its element and its box. */
export function paintLabels(pen, marked, buses, scene, frame) {
  const actions = new Map(nextSteps(scene).map((step) => [step.branch, step.action]));
  const roomy = buses.length <= MOST_BUSES;
  const groups = [
    { elements: [...marked.selected, ...marked.alarm, ...marked.tagged], ink: "ink", always: true },
    { elements: marked.planned, ink: "accent", always: marked.planned.length <= MOST_LEADERS },
    { elements: marked.source, ink: "ink", always: marked.source.length <= MOST_LEADERS },
    { elements: roomy ? [...marked.open, ...marked.wasOpen] : [], ink: "ink" },
    { elements: roomy ? buses : [], ink: "quiet", small: true },
  ];
  const points = [...(roomy ? buses : []), ...groups.slice(0, -1).flatMap((group) => group.elements)];
  const space = new Space(frame, points.filter(frame.shows));
  const labels = new Map();
  const family = getComputedStyle(pen.canvas).fontFamily;
  Object.assign(pen, { textBaseline: "middle", lineJoin: "round", lineWidth: 3, strokeStyle: colour("panel") });
  for (const { elements, ink, small, always } of groups) {
    Object.assign(pen, { font: `${small ? "11px" : "600 12px"} ${family}`, fillStyle: colour(ink) });
    for (const element of elements) {
      if (labels.has(element) || !frame.shows(element) || labels.size >= MOST_LABELS) continue;
      const action = element.kind === "branch" && actions.get(element.id);
      const text = (action ? `${action} ` : "") + element.label;
      const { width } = pen.measureText(text);
      const beside = space.take(element, width, small ? 4 : 8);
      const box = beside ?? (always && space.take(element, width, LEADER_PX, true));
      if (!box) continue;
      if (!beside) paintLeader(pen, frame.pixel(element), box);
      pen.strokeText(text, box.x, box.y + LINE_PX / 2);
      pen.fillText(text, box.x, box.y + LINE_PX / 2);
      labels.set(element, { text, leader: !beside, ...box });
    }
  }
  return labels;
}

function paintLeader(pen, from, { x, y, width }) {
  const within = (value, low, span) => Math.min(Math.max(value, low), low + span);
  pen.save();
  Object.assign(pen, { lineWidth: 1, strokeStyle: pen.fillStyle });
  pen.stroke(new Path2D(`M${from.x} ${from.y}L${within(from.x, x, width)} ${within(from.y, y, LINE_PX)}`));
  pen.restore();
}

/** The screen in cells, each of which may hold points or be under a label. */
class Space {
  #frame;
  #points;
  #covered = new Set();

  constructor(frame, elements) {
    this.#frame = frame;
    this.#points = Map.groupBy(elements, (element) => cellsOf({ ...frame.pixel(element), width: 0 }, 0, 0)[0]);
  }

  /** With `always`, a label may lie near other points, but still covers no label. */
  take(element, width, gapPx, always) {
    const { x, y } = this.#frame.pixel(element);
    const boxes = SIDES.map(([right, down]) => ({
      x: x + right * gapPx + ((right - 1) * width) / 2,
      y: y + down * gapPx + ((down - 1) * LINE_PX) / 2,
      width,
    })).filter((box) => this.#fits(box));
    const isClear = (box) =>
      cellsOf(box, always ? 0 : gapPx + 2).every((cell) => (this.#points.get(cell) ?? []).every((each) => each === element));
    const box = boxes.find(isClear) ?? (always ? boxes[0] : undefined);
    for (const cell of box ? cellsOf(box, 0) : []) this.#covered.add(cell);
    return box;
  }

  #fits(box) {
    const { width, height } = this.#frame;
    const inside = box.x >= 0 && box.y >= 0 && box.x + box.width <= width && box.y + LINE_PX <= height;
    return inside && !cellsOf(box, 0).some((cell) => this.#covered.has(cell));
  }
}

function cellsOf({ x, y, width }, marginPx, height = LINE_PX) {
  const cell = (px) => Math.floor(px / CELL_PX);
  const cells = [];
  for (let column = cell(x - marginPx); column <= cell(x + width + marginPx); column++) {
    for (let row = cell(y - marginPx); row <= cell(y + height + marginPx); row++) cells.push(column * 4096 + row);
  }
  return cells;
}
