// What to call a bus or a switch. The daemon words each label, so that an index never passes for a name.

import { capital } from "./words.js";

let [branchById, busById] = [new Map(), new Map()];

export function learnNames(grid) {
  ({ branchById, busById } = grid);
}

/** For lists. Until the grid has come, and in a grid without names, this is the id. */
export const labelOf = (id) => branchById.get(id)?.label ?? id;

export const stationsOf = (ids) => ids.map((id) => busById.get(id)?.label ?? id);

/** For sentences: "Switch 48", or "switch 33" in a grid without names. */
export const switchCalled = (id) => (labelOf(id) === id ? `switch ${id}` : labelOf(id));

/** The station and the cable of a switch, and whether a crew must go there; "" if there is no more to say. */
export function placeOf(id) {
  const { place, remote } = branchById.get(id) ?? {};
  return [place, remote === false && "(manual)"].filter(Boolean).join(" ");
}

export const inFull = (id) => `${labelOf(id)} ${placeOf(id)}`.trim();

/** For headings. */
export function titleOf(element, kind) {
  if (element.label === element.id) return `${kind} ${element.id}`;
  return element.name ? element.label : capital(element.label);
}
