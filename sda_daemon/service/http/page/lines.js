// The lines and buses of the diagram.

import { colour } from "./theme.js";

export const SUBSTATION = -1;
export const DARK = -2;
export const MAYBE_LIVE = -3; // behind a switch that a crew or a command may have closed
export const VOLTAGE_STEPS_PU = [0.93, 0.95, 0.97, 0.99, 1.01, 1.03];

const SPECIAL = {
  open: { colour: "faint", width: 0.6, dash: [2, 5] },
  dark: { colour: "faint", width: 1, dash: [7, 3] },
  maybe: { colour: "warn", width: 1, dash: [7, 3] },
  outside: { colour: "bad", width: 2.4 },
};

export const isDark = (bus, live) => live.colour[bus.index] === DARK;

export function isOutsideLimits(bus, live) {
  const voltage = live.voltage_pu[bus.index];
  return Boolean(voltage) && (voltage < bus.v_min_pu || voltage > (bus.v_max_pu ?? Infinity));
}

/** The name of a bus's style: a special one, or else a colour of the theme. */
function busStyle(bus, live, colouring) {
  if (isDark(bus, live)) return "dark";
  if (live.colour[bus.index] === MAYBE_LIVE) return "maybe";
  if (isOutsideLimits(bus, live)) return "outside";
  if (colouring === "feeder") {
    return live.colour[bus.index] === SUBSTATION ? "ink" : `feeder${live.colour[bus.index]}`;
  }
  const voltage = live.voltage_pu[bus.index];
  return voltage === null ? "faint" : `voltage${VOLTAGE_STEPS_PU.filter((step) => step <= voltage).length}`;
}

function branchStyle({ index, from, to }, live, colouring) {
  if (!live.closed[index]) return "open";
  const ends = [from, to].map((bus) => busStyle(bus, live, colouring));
  if (ends.includes("dark")) return "dark";
  if (live.loading[index] > 1 || ends.every((style) => style === "outside")) return "outside";
  return ends.find((style) => style !== "ink" && style !== "outside") ?? "ink";
}

const styleColour = (style) => colour(SPECIAL[style]?.colour ?? style);

export function linesByStyle({ grid, live }, colouring) {
  return Map.groupBy(grid.branches, (branch) => branchStyle(branch, live, colouring));
}

export function paintLines(pen, lines, frame, widthPx) {
  for (const [style, branches] of lines) {
    const { width = 1, dash = [] } = SPECIAL[style] ?? {};
    Object.assign(pen, { strokeStyle: styleColour(style), lineWidth: Math.max(1, width * widthPx) });
    pen.setLineDash(dash);
    pen.beginPath();
    for (const branch of branches) {
      if (!frame.crosses(branch)) continue;
      const [from, to] = [frame.pixel(branch.from), frame.pixel(branch.to)];
      pen.moveTo(from.x, from.y);
      pen.lineTo(to.x, to.y);
    }
    pen.stroke();
  }
  pen.setLineDash([]);
}

export function paintBuses(pen, buses, live, colouring, frame, radiusPx) {
  for (const bus of buses) {
    const { x, y } = frame.pixel(bus);
    pen.fillStyle = styleColour(busStyle(bus, live, colouring));
    pen.beginPath();
    pen.arc(x, y, radiusPx, 0, 2 * Math.PI);
    pen.fill();
  }
}
