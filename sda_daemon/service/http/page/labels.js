// Names on the diagram: the most urgent first, and each only where it covers nothing else.

import { nextSteps, places } from "./marks.js";
import { plain } from "./plot.js";
import { colour } from "./theme.js";

const MOST_BOXES = 400;
const LABEL_CHARS = 24;
const CHAR_PX = 7;
const LINE_PX = 13;
const SWITCH_NAMES_FROM_PX = 10; // the length of a typical branch
const BUS_NAMES_FROM_PX = 30;
const FEW_STEPS = 4;
const CORNERS = [[1, -1], [-1, 1], [1, 1], [-1, -1]]; // prettier-ignore

export function labelTraces(marked, buses, status, frame) {
  const actions = new Map(nextSteps(status).map((step) => [step.branch, step.action]));
  const crowded = frame.scale < SWITCH_NAMES_FROM_PX;
  const roomy = frame.scale >= BUS_NAMES_FROM_PX || actions.size <= FEW_STEPS;
  const groups = {
    urgent: [...marked.selected, ...marked.alarm, ...marked.tagged],
    planned: crowded ? marked.planned.slice(0, 2 * FEW_STEPS) : marked.planned,
    open: crowded ? [] : [...marked.unsure, ...marked.open],
    buses: frame.scale < BUS_NAMES_FROM_PX ? [] : buses,
  };
  const named = new Set();
  const taken = [...groups.urgent, ...groups.planned, ...groups.open]
    .filter(frame.shows)
    .slice(0, MOST_BOXES / 2)
    .map((element) => ({ ...frame.pixel(element), half: 4 }));

  return Object.entries(groups).map(([group, elements]) => {
    const labels = [];
    for (const element of elements) {
      if (named.has(element) || !frame.shows(element) || taken.length >= MOST_BOXES) continue;
      const action = roomy && element.kind === "branch" && actions.get(element.id);
      const text = (action ? `to ${action}: ` : "") + shortened(element.label);
      const small = group === "buses" && !element.source;
      const centre = takeCorner(frame.pixel(element), text, small ? 3 : 9, taken);
      if (centre) labels.push({ ...frame.place(centre), text: plain(text) });
      named.add(element);
    }
    const text = labels.map((label) => label.text);
    return { uid: `label-${group}`, mode: "text", text, textfont: fontOf(group), ...places(labels) };
  });
}

function fontOf(group) {
  if (group === "buses") return { color: colour("quiet"), size: 10 };
  return { color: colour(group === "planned" ? "accent" : "ink"), size: 11, weight: 600 };
}

/** Takes the first free box at a corner of the pixel, and returns its centre. */
function takeCorner(pixel, text, gapPx, taken) {
  const half = (text.length * CHAR_PX) / 2;
  const at = ([right, down]) => ({
    x: pixel.x + right * (half + gapPx),
    y: pixel.y + down * (gapPx + 6),
    half,
  });
  const apart = (one, other) =>
    Math.abs(one.x - other.x) > one.half + other.half + 2 || Math.abs(one.y - other.y) > LINE_PX;
  const box = CORNERS.map(at).find((corner) => taken.every((other) => apart(corner, other)));
  if (box) taken.push(box);
  return box;
}

const shortened = (text) => (text.length <= LABEL_CHARS ? text : `…${text.slice(1 - LABEL_CHARS)}`);
