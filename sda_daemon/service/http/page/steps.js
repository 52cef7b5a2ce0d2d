// An order's steps, and what a crew's step asks of the operator.

import { enterPosition } from "./actions.js";
import { action, button, el } from "./dom.js";
import { inFull, labelOf, placeOf } from "./names.js";
import { stepDone } from "./order_actions.js";
import { capital, clock, duration, figure } from "./words.js";

const SIGNS = { done: "✓ ", running: "▶ ", waiting: "▶ ", pending: "" };

/** The daemon's own pairs for loss stay together. All else goes step by step, numbered as on the printed order. */
export function groupsOf({ kind, steps }) {
  const inPairs = kind === "loss" && steps.every(({ remote }) => remote);
  const groups = [[]];
  for (const step of steps) {
    groups.at(-1).push(step);
    if (step.action === "open" || !inPairs) groups.push([]);
  }
  return groups.filter((group) => group.length);
}

export const stepList = (order, revealSwitch) =>
  el(
    "ol.rows",
    { ariaLabel: "Steps" },
    groupsOf(order).map((steps, index) => groupRow(steps, index, revealSwitch)),
  );

function groupRow(steps, index, revealSwitch) {
  const { loss_kw } = steps.at(-1);
  return el(
    steps.some(({ state }) => ["running", "waiting"].includes(state)) ? "li.running" : "li",
    {},
    el("span.quiet", {}, `${index + 1}`),
    el(
      "div.steps",
      {},
      steps.map(({ action, branch, state }) =>
        el(
          state === "done" ? "span.step.good" : "span.step",
          { title: state },
          `${SIGNS[state]}${capital(action)} `,
          button("link", labelOf(branch), () => revealSwitch(branch)),
          placeOf(branch) && el("small.quiet", {}, ` ${placeOf(branch)}`),
        ),
      ),
    ),
    loss_kw !== null && el("span.loss.quiet", { title: "Loss afterwards" }, `${figure(loss_kw)} kW`),
  );
}

export function crewNote(order, ts) {
  const step = order.state === "running" && order.steps.find(({ state }) => state !== "done");
  if (!step) return null;
  const what = `Step ${step.step}: ${step.action} ${inFull(step.branch)}.`;
  const note = (kind, heading, text, ...buttons) =>
    el(
      `div.note.crew.${kind}`,
      {},
      el("p", {}, el("b", {}, `${heading} `), what),
      el("p", {}, text),
      el("div.actions", {}, buttons),
    );
  const position = action("", "Enter position…", () => enterPosition(step.branch));
  const done = (kind, label) => action(kind, label, () => stepDone(order, step));
  if (order.recalled)
    return note("urgent", "Call the crew back.", `It must no longer be done: ${order.recalled}.`, position);
  if (order.questioned) {
    return note(
      "urgent",
      "The meters contradict the entry.",
      `${capital(order.questioned)}.`,
      position,
      done("", "It is done all the same…"),
    );
  }
  if (step.state === "waiting") {
    const cleared = `Cleared at ${clock(order.crew_since)}, ${duration(ts - order.crew_since)} ago.`;
    return note(
      "attention",
      "The crew may go ahead.",
      cleared,
      done("primary", `Step ${step.step} is done…`),
      position,
    );
  }
  return step.state === "running" && !step.remote && note("", "Entered.", "The next readings are checked against it.");
}
