// What stands on the lines of the diagram: open points, tags, alarms and the plan's steps.

import { isDark } from "./lines.js";
import { colour } from "./theme.js";

const MOST_MARKS = 400;
const PATCH_PX = 24;
const MOST_STEPS = 24;
const FULL_SIZE_PX = 11;

const polygon = (corners, turn) =>
  Array.from({ length: corners }, (_, n) => {
    const angle = 2 * Math.PI * (n / corners + turn);
    return [1.2 * Math.sin(angle), -1.2 * Math.cos(angle)];
  });
const CIRCLE = null;
const SQUARE = polygon(4, 1 / 8);
const CROSS = SQUARE.flatMap(([x, y]) => [
  [0.2 * (x + y), 0.2 * (y - x)],
  [x + 0.2 * y, y - 0.2 * x],
  [x - 0.2 * y, y + 0.2 * x],
]);

/** From the bottom of the drawing to its top. Each has a shape of its own, and a `sign` for the legend. */
// prettier-ignore
export const MARKS = {
  planned: { name: "In the plan", sign: "⬤", shape: CIRCLE, size: 2.4, edge: "glow", fill: "glow" },
  shown: { name: "Shown", sign: "⬤", shape: CIRCLE, size: 2, edge: "warn", fill: "warn-wash" },
  tagged: { name: "Tagged or local", sign: "□", shape: SQUARE, size: 1.9, edge: "warn", fill: "warn-wash" },
  transformer: { name: "Transformer", sign: "⬢", shape: polygon(6, 0), size: 0.8, edge: "quiet", fill: "quiet" },
  stale: { name: "No fresh reading", sign: "△", shape: polygon(3, 0), size: 1, edge: "warn", fill: "warn-wash" },
  dark: { name: "No supply", sign: "▼", shape: polygon(3, 0.5), size: 0.9, edge: "bad", fill: "bad" },
  alarm: { name: "Alarm", sign: "✖", shape: CROSS, size: 1.7, edge: "bad", fill: "bad" },
  open: { name: "Open", sign: "○", shape: CIRCLE, size: 1.1, edge: "ink", fill: "panel" },
  wasOpen: { name: "Open when last known", sign: "◌", shape: CIRCLE, size: 1.2, edge: "warn", fill: "panel", dash: [2, 2] },
  unsure: { name: "Moving or unknown", sign: "◆", shape: polygon(4, 0), size: 0.7, edge: "warn", fill: "warn" },
  source: { name: "Source", sign: "■", shape: SQUARE, size: 1.1, edge: "ink", fill: "ink" },
  selected: { shape: CIRCLE, size: 2.9, edge: "ink" },
};

/** These lie beneath the lines, so that a closed switch is never taken for an open one. */
const BENEATH = ["planned", "shown", "tagged"];

/** These are few and matter most, so they do not shrink with the grid. */
const FULL_SIZE = ["planned", "tagged", "source", "alarm", "selected"];

/** The buses and branches that bear each mark. */
export function markedElements(scene) {
  const { grid, live, status, selected, shown } = scene;
  const switches = (ids) => [...new Set(ids)].map((id) => grid.branchById.get(id)).filter(Boolean);
  const staleFtus = new Set(status.telemetry.stale_ftus);
  const estimated = new Set(status.ready ? status.telemetry.estimated_buses : []);
  const known = ({ index }) => ["open", "closed"].includes(live.position[index]);
  const open = grid.branches.filter(({ index }) => !live.closed[index]);
  const faulted = status.restoration?.faults.flatMap((fault) => (fault.repaired ? [] : fault.branches)) ?? [];
  return {
    planned: switches(nextSteps(scene).map((step) => step.branch)),
    shown,
    tagged: switches([...status.tags.map((tag) => tag.branch), ...status.local]),
    transformer: grid.branches.filter((branch) => branch.transformer),
    stale: grid.busbars.filter((bus) => !isDark(bus, live) && (estimated.has(bus.id) || staleFtus.has(bus.ftu))),
    dark: grid.busbars.filter((bus) => isDark(bus, live)),
    open: open.filter(known),
    wasOpen: open.filter((branch) => !known(branch)),
    unsure: status.ready ? grid.branches.filter((each) => !known(each) && live.closed[each.index]) : [],
    source: grid.busbars.filter((bus) => bus.source),
    alarm: switches([...status.failed, ...faulted, ...status.alarms.map((alarm) => alarm.subject)]),
    selected: selected ? [selected] : [],
  };
}

/** In a preview, the step that has just been taken. */
export function nextSteps({ status, preview }) {
  if (preview) return preview.steps.slice(Math.max(preview.taken - 1, 0), preview.taken);
  const begun = status.orders.filter(
    ({ kind, state }) => state === "running" || (kind === "outage" && state === "proposed"),
  );
  const steps = (begun.length ? begun : [status.plan]).flatMap((order) => order?.steps ?? []);
  return steps.filter((step) => step.state !== "done").slice(0, MOST_STEPS);
}

export function paintMarks(pen, marked, frame, beneath) {
  const shrunkPx = Math.min(FULL_SIZE_PX, 4.5 + frame.scale / 4);
  for (const [mark, { shape, size, edge, fill, dash = [] }] of Object.entries(MARKS)) {
    if (BENEATH.includes(mark) !== beneath) continue;
    const unitPx = FULL_SIZE.includes(mark) ? (FULL_SIZE_PX + shrunkPx) / 2 : shrunkPx;
    const radius = (size * unitPx) / 2;
    Object.assign(pen, { strokeStyle: colour(edge), fillStyle: colour(fill ?? edge), lineWidth: unitPx / 6 });
    pen.setLineDash(dash);
    for (const { x, y } of thinned(marked[mark].filter(frame.shows).map(frame.pixel))) {
      pen.beginPath();
      if (shape) for (const [across, down] of shape) pen.lineTo(x + radius * across, y + radius * down);
      else pen.arc(x, y, radius, 0, 2 * Math.PI);
      pen.closePath();
      if (fill) pen.fill();
      pen.stroke();
    }
  }
  pen.setLineDash([]);
}

/** Of a great many marks, one for each patch of the screen. */
function thinned(pixels) {
  if (pixels.length <= MOST_MARKS) return pixels;
  const patch = ({ x, y }) => Math.round(x / PATCH_PX) * 1000 + Math.round(y / PATCH_PX);
  return new Map(pixels.map((pixel) => [patch(pixel), pixel])).values();
}
