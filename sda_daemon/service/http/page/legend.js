// The key beneath the diagram: its signs, and its feeders or its bands of voltage.

import { button, byId, el, fill } from "./dom.js";
import { SUBSTATION, VOLTAGE_STEPS_PU } from "./lines.js";
import { MARKS } from "./marks.js";
import { colour } from "./theme.js";

const MOST_FEEDERS = 8;

const stroke = (ink) => el("i.stroke", { style: `color: ${colour(ink)}` });

export function showLegend(scene, marked, colouring, lines, reveal) {
  const signs = Object.entries(MARKS)
    .filter(([mark, { name }]) => name && marked[mark].length)
    .map(([, { name, sign, edge }]) =>
      el("span", {}, el("b", { ariaHidden: "true", style: `color: ${colour(edge)}` }, sign), name),
    );
  const outside = lines.has("outside") && el("span", {}, stroke("bad"), "Outside limits (thick)");
  fill(byId("legend"), signs, outside, lines.has("maybe") && el("span", {}, stroke("warn"), "May be live (dashed)"), colouring === "voltage" ? bands(lines) : feeders(scene, reveal));
}

function bands(lines) {
  const names = [`below ${VOLTAGE_STEPS_PU[0]}`, ...VOLTAGE_STEPS_PU.map((step) => `from ${step}`)];
  return names.map((name, n) => lines.has(`voltage${n}`) && el("span", {}, stroke(`voltage${n}`), `${name} p.u.`));
}

/** Each colour begins at a branch that leaves a busbar. */
function feeders({ grid, live }, reveal) {
  const colourOf = (bus) => live.colour[bus.index];
  const beyond = ({ index, from, to }) =>
    live.closed[index] && Math.min(colourOf(from), colourOf(to)) === SUBSTATION && [from, to].find((bus) => colourOf(bus) >= 0);
  const heads = grid.branches.filter(beyond);
  const busesFrom = (first) => {
    const found = new Set([first]);
    for (const bus of found) {
      const ends = bus.branches.flatMap(({ index, from, to }) => (live.closed[index] ? [from, to] : []));
      for (const end of ends) if (colourOf(end) >= 0) found.add(end);
    }
    return [...found].filter((bus) => !bus.internal);
  };
  const entry = (head) => {
    const name = [stroke(`feeder${colourOf(beyond(head))}`), `Feeder ${head.label}`];
    return button("link", name, () => reveal(busesFrom(beyond(head))));
  };
  const rest = heads.length - MOST_FEEDERS;
  return [heads.slice(0, MOST_FEEDERS).map(entry), rest > 0 && el("span", {}, `and ${rest} more: tap a bus`)];
}
