// What stands on the lines of the diagram: open points, tags, alarms and the plan's steps.

import { isDark, styleColour } from "./lines.js";
import { colour } from "./theme.js";

const MOST_POINTS = 900;
const MOST_STEPS = 24;
const FULL_SIZE_PX = 11;

/** From the bottom of the drawing to its top. Each has a shape of its own, and a `sign` for the legend. */
export const MARKS = {
  planned: { name: "In the plan", sign: "⬤", symbol: "circle", size: 2.4, edge: "glow", fill: "glow" },
  tagged: {
    name: "Tagged or local",
    sign: "□",
    symbol: "square",
    size: 1.7,
    edge: "warn",
    fill: "warn-wash",
  },
  transformer: { name: "Transformer", sign: "⬢", symbol: "hexagon", size: 0.9, edge: "quiet", fill: "quiet" },
  stale: {
    name: "No fresh reading",
    sign: "△",
    symbol: "triangle-up",
    size: 1.1,
    edge: "warn",
    fill: "warn-wash",
  },
  dark: { name: "No supply", sign: "▼", symbol: "triangle-down", size: 0.9, edge: "bad", fill: "bad" },
  alarm: { name: "Alarm", sign: "✖", symbol: "x", size: 1.7, edge: "bad", fill: "bad" },
  open: { name: "Open", sign: "○", symbol: "circle", size: 1.1, edge: "ink", fill: "panel" },
  unsure: { name: "Moving or unknown", sign: "◆", symbol: "diamond", size: 1, edge: "warn", fill: "warn" },
  source: { name: "Source", sign: "■", symbol: "square", size: 1, edge: "ink", fill: "ink" },
  selected: { symbol: "circle-open", size: 2.9, edge: "ink", fill: "ink" },
};

/** These lie beneath the lines, so that a closed switch is never taken for an open one. */
export const BENEATH = ["planned", "tagged"];

/** These are few and matter most, so they do not shrink with the grid. */
const FULL_SIZE = ["planned", "tagged", "source", "alarm", "selected"];

/** The buses and branches that bear each mark. */
export function markedElements({ grid, live, status, selected }) {
  const switches = (ids) => [...new Set(ids)].map((id) => grid.branchById.get(id)).filter(Boolean);
  const staleFtus = new Set(status.telemetry.stale_ftus);
  const estimated = new Set(status.telemetry.estimated_buses);
  const position = (branch) => live.position[branch.index];
  return {
    planned: switches(nextSteps(status).map((step) => step.branch)),
    tagged: switches([...status.tags.map((tag) => tag.branch), ...status.local]),
    transformer: grid.branches.filter((branch) => branch.transformer),
    stale: [
      ...grid.busbars.filter((bus) => estimated.has(bus.id) || staleFtus.has(bus.ftu)),
      ...grid.branches.filter((branch) => branch.switchable && staleFtus.has(branch.ftu)),
    ],
    dark: grid.busbars.filter((bus) => isDark(bus, live)),
    open: grid.branches.filter((branch) => position(branch) === "open"),
    unsure: grid.branches.filter(
      (branch) => branch.switchable && !["open", "closed"].includes(position(branch)),
    ),
    source: grid.busbars.filter((bus) => bus.source),
    alarm: switches([...status.failed, ...status.alarms.map((alarm) => alarm.subject)]),
    selected: selected ? [selected] : [],
  };
}

export const nextSteps = ({ plan }) =>
  plan?.steps.filter((step) => step.state !== "done").slice(0, MOST_STEPS) ?? [];

export function markTraces(marked, frame) {
  const shrunkPx = Math.min(FULL_SIZE_PX, 4.5 + frame.scale / 4);
  return Object.entries(MARKS).map(([uid, { symbol, size, edge, fill }]) => {
    const unitPx = FULL_SIZE.includes(uid) ? (FULL_SIZE_PX + shrunkPx) / 2 : shrunkPx;
    const line = { color: colour(edge), width: unitPx / 6 };
    const marker = { symbol, size: size * unitPx, color: colour(fill), line };
    return { uid, mode: "markers", marker, ...places(thinned(marked[uid], frame)) };
  });
}

/** A dot for each bus, when few enough are in view to tell them apart. */
export function dotTrace(buses, styleOf, sizePx) {
  const dotted = buses.length <= MOST_POINTS ? buses : [];
  const marker = { size: sizePx, color: dotted.map((bus) => styleColour(styleOf(bus))) };
  return { uid: "buses", mode: "markers", marker, ...places(dotted) };
}

/** Of a great many marks, one for each patch of the screen. */
function thinned(elements, frame) {
  if (elements.length <= MOST_POINTS) return elements;
  const patch = ({ x, y }) => `${Math.round(x / 20)} ${Math.round(y / 20)}`;
  return [...new Map(elements.filter(frame.shows).map((each) => [patch(frame.pixel(each)), each])).values()];
}

export const places = (elements) => ({ x: elements.map(({ x }) => x), y: elements.map(({ y }) => y) });
