// The lines of the diagram. plotly.js makes an element of every stroke, so there are as few as may be.

import { colour } from "./theme.js";

const SUBSTATION = -1;
const DARK = -2;
export const VOLTAGE_STEPS_PU = [0.93, 0.95, 0.97, 0.99, 1.01, 1.03];

const SPECIAL = {
  open: { colour: "faint", width: 0.6, dash: "2px,5px" },
  dark: { colour: "faint", width: 0.6 },
  outside: { colour: "bad", width: 2.4 },
};

export const isDark = (bus, live) => live.colour[bus.index] === DARK;

export function isOutsideLimits(bus, live) {
  const voltage = live.voltage_pu[bus.index];
  return Boolean(voltage) && (voltage < bus.v_min_pu || voltage > (bus.v_max_pu ?? Infinity));
}

/** The name of a bus's style: a special one, or else a colour of the theme. */
export function busStyle(bus, live, colouring) {
  if (isDark(bus, live)) return "dark";
  if (isOutsideLimits(bus, live)) return "outside";
  if (colouring === "feeder") {
    return live.colour[bus.index] === SUBSTATION ? "ink" : `feeder${live.colour[bus.index]}`;
  }
  const voltage = live.voltage_pu[bus.index];
  return voltage === null ? "faint" : `voltage${VOLTAGE_STEPS_PU.filter((step) => step <= voltage).length}`;
}

export function branchStyle({ index, from, to }, live, colouring) {
  if (live.position[index] === "open") return "open";
  const ends = [from, to].map((bus) => busStyle(bus, live, colouring));
  if (ends.includes("dark")) return "dark";
  if (live.loading[index] > 1 || ends.every((style) => style === "outside")) return "outside";
  return ends.find((style) => style !== "ink" && style !== "outside") ?? "ink";
}

export const styleColour = (style) => colour(SPECIAL[style]?.colour ?? style);

export function lineTraces(branches, styles, widthPx) {
  const byStyle = new Map();
  for (const branch of branches) append(byStyle, styles[branch.index], branch);
  return [...byStyle]
    .sort(([one], [other]) => one.localeCompare(other))
    .map(([style, alike]) => {
      const { width = 1, dash = "solid" } = SPECIAL[style] ?? {};
      const line = { color: styleColour(style), width: Math.max(1, width * widthPx), dash, simplify: false };
      // Dashes drawn there and back would fill each other's gaps.
      const points = dash === "solid" ? strokes(alike) : alike.flatMap(({ from, to }) => [from, to, null]);
      const along = (axis) => points.map((bus) => bus && bus[axis]);
      return { uid: `line-${style}`, mode: "lines", line, x: along("x"), y: along("y") };
    });
}

/** Walks each connected part of the branches in one stroke, out along each and back; null lifts the pen. */
function strokes(branches) {
  const atBus = new Map();
  for (const branch of branches) {
    append(atBus, branch.from, branch);
    append(atBus, branch.to, branch);
  }
  const walked = new Set();
  const points = [];
  for (const start of branches) {
    if (walked.has(start)) continue;
    const trail = [start.from];
    points.push(null, start.from);
    while (trail.length) {
      const bus = trail.at(-1);
      const branch = atBus.get(bus).pop();
      if (walked.has(branch)) continue;
      if (branch) {
        walked.add(branch);
        trail.push(branch.from === bus ? branch.to : branch.from);
      } else trail.pop();
      if (trail.length) points.push(trail.at(-1));
    }
  }
  return points;
}

function append(lists, key, item) {
  if (lists.has(key)) lists.get(key).push(item);
  else lists.set(key, [item]);
}
