// The advised plan: what it saves, why it waits, and how far it has come.

import { approve } from "./actions.js";
import { button, byId, el, fill } from "./dom.js";
import { labelOf, placeOf } from "./names.js";
import { capital, clock, count, duration, figure } from "./words.js";

const STATES = { proposed: "Proposed", approved: "Approved", running: "Switching now" };
const SIGNS = { done: "✓ ", running: "▶ ", pending: "" };

export function showPlan(status, live, revealSwitch) {
  const { plan } = status;
  const waiting = status.waiting && el("p.note", {}, reason(status));
  if (!plan) return fill(byId("plan"), el("h3", {}, "No switching is advised"), waiting);
  const pairs = pairsOf(plan.steps);
  const done = plan.steps.filter((step) => step.state === "done").length;
  const progress =
    plan.state === "running" ? `${done} of ${plan.steps.length} done` : count(plan.steps.length, "operation");
  const approval =
    plan.approvable && button("primary", "Approve this plan…", () => approve(plan.id, gain(plan), pairs));
  if (approval) approval.disabled = !live;
  fill(
    byId("plan"),
    el(
      "div",
      {},
      el("p.value", {}, gain(plan)),
      el("p.quiet", {}, `${STATES[plan.state]} · ${progress} · ${plan.id}`),
    ),
    waiting,
    el(
      "ol.rows",
      { ariaLabel: "Steps" },
      pairs.map((pair, index) => pairRow(pair, index, revealSwitch)),
    ),
    plan.blocked && el("p.note.attention", {}, `It stops short of the best state: ${plan.blocked}`),
    approval,
  );
  followRunningPair();
}

/** Keeps the pair in progress in view, unless the operator is looking through the list. */
function followRunningPair() {
  const list = byId("plan").querySelector("ol:not(:hover, :focus-within)");
  const row = list?.querySelector(".running");
  if (row) list.scrollTop = row.offsetTop - row.offsetHeight;
}

function gain({ saving_kw, relief }) {
  const saves = saving_kw > 0 && `${figure(saving_kw)} kW`;
  if (relief) return saves ? `Eases limits, saves ${saves}` : "Eases a limit violation";
  return saves ? `Saves ${saves}` : "Saves nothing";
}

function reason({ waiting: { text, until }, ts }) {
  const left = until && el("span.quiet", {}, ` Until ${clock(until)}, in ${duration(until - ts)}.`);
  return [capital(text).replace(/\.?$/, "."), left];
}

/** Each pair ends with its open. */
function pairsOf(steps) {
  const pairs = [[]];
  for (const step of steps) {
    pairs.at(-1).push(step);
    if (step.action === "open") pairs.push([]);
  }
  return pairs.filter((pair) => pair.length);
}

function pairRow(pair, index, revealSwitch) {
  const { loss_kw } = pair.at(-1);
  const running = pair.some((step) => step.state === "running");
  return el(
    running ? "li.running" : "li",
    {},
    el("span.quiet", {}, `${index + 1}`),
    pair.map(({ action, branch, state }) =>
      el(
        state === "done" ? "span.step.good" : "span.step",
        { title: state },
        `${SIGNS[state]}${capital(action)} `,
        button("link", labelOf(branch), () => revealSwitch(branch)),
        placeOf(branch) && el("small.quiet", {}, ` ${placeOf(branch)}`),
      ),
    ),
    el("span.quiet", { title: "Loss after this pair" }, loss_kw !== null && `${figure(loss_kw)} kW`),
  );
}
