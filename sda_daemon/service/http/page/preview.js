// A plan tried out on the diagram, step by step. Nothing is switched.

import { action, button, byId, el, fill } from "./dom.js";
import { DARK, SUBSTATION } from "./lines.js";
import { inFull } from "./names.js";
import { orderOutage, printButton } from "./order_actions.js";
import { capital, count } from "./words.js";

/** `preview` is null, or has a `title`, its `steps`, how many are `taken`, the query of its `order`, and its `start`. */
export function showPreview({ preview, grid, live }, setPreview) {
  byId("preview").hidden = !preview;
  if (!preview) return;
  const { title, steps, taken, order, warning } = preview;
  const to = (label, number) => {
    const within = number >= 0 && number <= steps.length;
    const made = button("", label, () => within && setPreview({ ...preview, taken: number }));
    made.ariaDisabled = `${!within}`;
    return made;
  };
  const step = steps[taken - 1];
  const dark = grid.busbars.filter((bus) => live.colour[bus.index] <= DARK).length;
  const what = step
    ? `Step ${taken} of ${steps.length}: ${capital(step.action)} ${inFull(step.branch)}.`
    : "As it is now.";
  fill(
    byId("preview"),
    el(
      "p.grow",
      { ariaLive: "polite" },
      el("b", {}, `Preview, not live: ${title}. `),
      `${what} ${dark ? `${count(dark, "station")} without supply.` : "All have supply."}`,
      warning && el("b.warn", {}, ` ${warning}`),
    ),
    to("Back", taken - 1),
    to("Next", taken + 1),
    order.outage && action("", "Order this outage", async () => (await orderOutage(order.outage)) && setPreview(null)),
    printButton(order),
    button("", "End preview", () => setPreview(null)),
  );
}

/** The state after the steps taken. Supply and feeders are traced here; voltages are not known. */
export function stateAfter({ steps, taken }, grid, live) {
  const [closed, position] = [[...live.closed], [...live.position]];
  for (const { action, branch } of steps.slice(0, taken)) {
    const { index } = grid.branchById.get(branch);
    [closed[index], position[index]] = action === "close" ? [true, "closed"] : [false, "open"];
  }
  if (!taken) return live;
  const colour = grid.buses.map(() => DARK);
  const reached = grid.buses.filter((bus) => bus.source);
  for (const { index } of reached) colour[index] = SUBSTATION;
  for (const bus of reached) {
    for (const branch of bus.branches) {
      const next = branch.from === bus ? branch.to : branch.from;
      if (!closed[branch.index] || colour[next.index] !== DARK) continue;
      const own = live.colour[next.index] <= DARK ? 0 : live.colour[next.index];
      colour[next.index] = colour[bus.index] === SUBSTATION ? own : colour[bus.index];
      reached.push(next);
    }
  }
  const unknown = (values) => values.map(() => null);
  return { ...live, closed, position, colour, voltage_pu: unknown(colour), loading: unknown(closed) };
}
