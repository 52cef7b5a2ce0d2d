// What should I do, and what will happen? The plans: what each gains, why it waits, and how far it has come.

import { approve } from "./actions.js";
import { button, byId, el, fill } from "./dom.js";
import { labelOf, placeOf, switchCalled } from "./names.js";
import { orderLink } from "./preview.js";
import { capital, clock, count, duration, figure } from "./words.js";

const STATES = { proposed: "Proposed", approved: "Approved", running: "Switching now" };
const SIGNS = { done: "✓ ", running: "▶ ", pending: "" };

export function showPlan(status, live, controls) {
  const { plan, restoration, crew_advice: crews } = status;
  const advised = restoration?.plan?.id !== plan?.id && restoration?.plan;
  const crewPlan = crews && { ...crews, id: "crews", kind: "loss" };
  fill(
    byId("plan"),
    loopNote(status),
    advised && planOf(advised, restoration.waiting, status, live, controls),
    plan ? planOf(plan, status.waiting, status, live, controls) : !advised && noPlan(status),
    crewPlan && planOf(crewPlan, { text: "It needs crews. sda plan says whether that pays" }, status, live, controls),
  );
  followRunningPair();
}

function noPlan({ waiting, restoration, ts }) {
  const why = restoration?.waiting ?? waiting;
  return el("div.plan", {}, el("h3", {}, "No switching is advised"), why && el("p.note", {}, reason(why, ts)));
}

function planOf(plan, waiting, status, live, { revealSwitch, previewPlan }) {
  const [groups, gained] = [groupsOf(plan), gain(plan, status)];
  const done = plan.steps.filter((step) => step.state === "done").length;
  const running = plan.state === "running";
  const progress = running ? `${done} of ${plan.steps.length} done` : count(plan.steps.length, "operation");
  const state = running && status.stopped ? "Stopping" : (STATES[plan.state] ?? "For crews");
  const approval = plan.approvable && button("primary", "Approve this plan…", () => approve(plan.id, gained, groups));
  if (approval) approval.disabled = !live;
  return el(
    "div.plan",
    {},
    el("div", {}, el("p.value", {}, gained), el("p.quiet", {}, `${state} · ${progress}`, plan.state && ` · ${plan.id}`)),
    el("div.actions", {}, approval, button("", "Preview", () => previewPlan(plan)), orderLink({ plan: plan.id })),
    waiting && el("p.note", {}, reason(waiting, status.ts)),
    el("ol.rows", { ariaLabel: "Steps" }, groups.map((steps, index) => groupRow(steps, index, revealSwitch))),
    plan.blocked && el("p.note.attention", {}, `It stops short: ${plan.blocked}`),
  );
}

/** The loop of the pair in progress: that it stands, for how long, and what comes next. */
function loopNote({ loop, phase, ts }) {
  if (!loop || phase === "closing") return null;
  const [tie, opening] = [loop.tie, loop.opening].map(switchCalled);
  const next = {
    looped: `${opening} is to open, or else ${tie} opens again`,
    opening: "an open has been sent, and must be confirmed",
    open_in_doubt: "an open was not confirmed. When its switch shows that it has stayed, another ends the loop",
    close_in_doubt: `nothing is sent until ${tie} shows its position`,
    recovering: "the daemon has restarted, and waits for the positions of the loop",
  }[phase];
  const stands = ["close_in_doubt", "recovering"].includes(phase) ? "may be" : "is";
  const text = `A loop ${stands} closed through ${tie}, for ${duration(ts - loop.since)}. Next: ${next}.`;
  return el("p.note.attention", { id: "loop" }, text);
}

/** Keeps the pair in progress in view, unless the operator is looking through the list. */
function followRunningPair() {
  const row = byId("plan").querySelector("ol:not(:hover, :focus-within) .running");
  if (row) row.parentElement.scrollTop = row.offsetTop - row.offsetHeight;
}

export function gain({ kind, saving_kw, relief }, { outage, restoration }) {
  if (kind === "return") return "Leads back to normal";
  if (kind === "restore") {
    const restored = outage.unserved_kw - restoration.unserved_kw;
    return restored > 0.5 ? `Restores ${figure(restored, 0)} of ${figure(outage.unserved_kw, 0)} kW` : "Isolates the fault";
  }
  const saves = saving_kw > 0 && `${figure(saving_kw)} kW`;
  if (relief) return saves ? `Eases limits, saves ${saves}` : "Eases a limit violation";
  return saves ? `Saves ${saves}` : "Saves nothing";
}

function reason({ text, until }, ts) {
  const left = until && el("span.quiet", {}, ` Until ${clock(until)}, in ${duration(until - ts)}.`);
  return [capital(text).replace(/\.?$/, "."), left];
}

/** A plan that saves loss goes in pairs, each ending with its open. A restoration goes step by step. */
export function groupsOf({ kind, steps }) {
  const groups = [[]];
  for (const step of steps) {
    groups.at(-1).push(step);
    if (step.action === "open" || kind !== "loss") groups.push([]);
  }
  return groups.filter((group) => group.length);
}

function groupRow(steps, index, revealSwitch) {
  const { loss_kw } = steps.at(-1);
  return el(
    steps.some((step) => step.state === "running") ? "li.running" : "li",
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
    loss_kw !== null && el("span.loss.quiet", { title: "Loss after this pair" }, `${figure(loss_kw)} kW`),
  );
}
