// What should I do, and what will happen? The orders: what each gains, why it waits, and how far it has come.

import { action, button, byId, el, fill, rows } from "./dom.js";
import { labelOf, stationsOf, switchCalled } from "./names.js";
import { approve, cancel, printButton, release } from "./order_actions.js";
import { crewNote, groupsOf, stepList } from "./steps.js";
import { capital, clock, count, duration, figure } from "./words.js";

// prettier-ignore
const STATES = {
  proposed: "Proposed", approved: "Approved", running: "Switching now", in_force: "In force",
  done: "Done", aborted: "Aborted", cancelled: "Cancelled",
};
const KINDS = { loss: "Plan for loss", restore: "Restoration", return: "Way back to normal", outage: "Outage" };

/** An outage that has stopped halfway still stands, until it is led back or cancelled. */
const stands = ({ state, branches }) => branches.length > 0 || ["proposed", "approved", "running"].includes(state);

/** What restores supply comes first, then what is under way, and last what is only advised. */
export function showOrders(status, live, controls) {
  const { plan, restoration, crew_advice: crews, orders } = status;
  const standing = new Map(orders.filter(stands).map((order) => [order.id, order]));
  const add = (more) => more && standing.set(more.id, { ...standing.get(more.id), ...more });
  add(plan && { ...plan, waiting: status.waiting });
  add(restoration?.plan && { ...restoration.plan, waiting: restoration.waiting });
  add(crews && { kind: "loss", state: "proposed", forCrews: true, ...crews, ...standing.get(crews.id) });
  const rank = ({ kind, state }) => [kind === "restore", state === "running", kind !== "loss", true].indexOf(true);
  const shown = [...standing.values()].sort((one, other) => rank(one) - rank(other));
  fill(
    byId("plan"),
    loopNote(status),
    shown.map((order) => orderCard(order, status, live, controls)),
    !plan && !restoration?.plan && noPlan(status, shown.length > 0),
    ended(orders.filter((order) => !stands(order))),
  );
  followRunningStep();
}

function noPlan({ waiting, restoration, ts }, besideOthers) {
  const why = restoration?.waiting ?? waiting;
  const heading = el("h3", {}, besideOthers ? "No other switching is advised" : "No switching is advised");
  return el("div.plan", {}, heading, why && el("p.note", {}, reason(why, ts)));
}

function orderCard(order, status, live, { revealSwitch, previewPlan }) {
  const { id, kind, state, steps, waiting, dark_buses: dark = [] } = order;
  const [title, running, isOutage] = [gain(order, status), state === "running", kind === "outage"];
  const progress = state === "proposed" ? count(steps.length, "operation") : progressOf(order);
  const crew = crewNote(order, status.ts);
  let doing = STATES[state];
  if (running && (crew || status.stopped)) doing = status.stopped ? "Stopping" : "With a crew";
  const approval =
    order.approvable &&
    action("primary", `Approve this ${isOutage ? "order" : "plan"}…`, () => approve(order, title, groupsOf(order)));
  if (approval) approval.disabled = !live;
  const unstarted = ["proposed", "approved"].includes(state);
  const releasable =
    isOutage && !running && (!unstarted || (order.released && !order.approvable && state === "proposed"));
  const darkText = `${count(dark.length, "station")} without supply during the outage`;
  return el(
    "div.plan",
    {},
    el(
      "div",
      {},
      el("p.value", {}, title),
      el("p.quiet", {}, [doing, progress, id, order.by && `approved by ${order.by}`].filter(Boolean).join(" · ")),
    ),
    crew,
    order.reason && el("p.note.attention", {}, `${capital(order.reason)}.`),
    el(
      "div.actions",
      {},
      approval,
      releasable && action("primary", order.released ? "Release again…" : "Release…", () => release(order, title)),
      (running || unstarted) && button("", "Preview", () => previewPlan(order)),
      printButton({ plan: id }),
      (running || (isOutage && state !== "in_force")) && action("", "Cancel order…", () => cancel(order, title)),
    ),
    waiting && el("p.note", {}, reason(waiting, status.ts)),
    isOutage &&
      (dark.length
        ? el("details.warn", {}, el("summary", {}, darkText), stationsOf(dark).join(", "))
        : el("p.quiet", {}, "No station loses supply.")),
    order.forCrews && unstarted
      ? el("details", {}, el("summary", {}, "Steps"), stepList(order, revealSwitch))
      : state !== "in_force" && stepList(order, revealSwitch),
    order.blocked && el("p.note.attention", {}, `It stops short: ${order.blocked}`),
    kind === "restore" && holds(status.restoration),
  );
}

const progressOf = ({ steps }) => `${steps.filter((step) => step.state === "done").length} of ${steps.length} done`;

function holds(restoration) {
  if (!restoration?.holds_until) return null;
  return el(
    "p.note.attention",
    {},
    `It is expected to hold until ${clock(restoration.holds_until)}: ${restoration.holds_note}.`,
  );
}

/** Those that were aborted stay in view, and the others are a tap away. */
function ended(orders) {
  const row = (order) =>
    el(
      "li",
      {},
      el(
        "div.grow",
        {},
        el(
          "p",
          {},
          el(order.state === "aborted" ? "b.warn" : "b", {}, STATES[order.state]),
          order.reason && `: ${order.reason}`,
        ),
        el("time", {}, `${KINDS[order.kind]} ${order.id} of ${clock(order.since)} · ${progressOf(order)}`),
      ),
    );
  const { true: aborted, false: others } = Object.groupBy(
    orders.toSorted((one, other) => other.since - one.since),
    ({ state }) => state === "aborted",
  );
  const rest =
    others &&
    el("details", {}, el("summary", {}, `${count(others.length, "order")} done or cancelled`), rows(others, row));
  return orders.length > 0 && el("div.plan.ended", {}, aborted && rows(aborted, row), rest);
}

/** The loop of the pair in progress: that it stands, for how long, and what comes next. */
function loopNote({ loop, phase, ts, orders }) {
  if (!loop || phase === "closing") return null;
  const [tie, opening] = [loop.tie, loop.opening].map(switchCalled);
  const note = (...text) => el("p.note.attention", { id: "loop" }, text);
  const isCrewsClose = ({ branch, action, remote }) => branch === loop.tie && action === "close" && !remote;
  if (
    orders.some(
      (order) => order.state === "running" && isCrewsClose(order.steps.find(({ state }) => state !== "done") ?? {}),
    )
  ) {
    return note(
      `A loop may be closed through ${tie}. Its time runs from the crew's close. Next: ${opening} is to open.`,
    );
  }
  const next = {
    looped: `${opening} is to open, or else ${tie} opens again`,
    waiting_for_crew: `a crew opens ${opening}`,
    opening: "an open has been sent, and must be confirmed",
    open_in_doubt: "an open was not confirmed. When its switch shows that it has stayed, another ends the loop",
    close_in_doubt: `nothing is sent until ${tie} shows its position`,
    recovering: "the daemon has restarted, and waits for the positions of the loop",
  }[phase];
  const stands = ["close_in_doubt", "recovering"].includes(phase) ? "may be" : "is";
  const left = loop.until > ts ? `It raises an alarm in ${duration(loop.until - ts)}.` : "It is overdue.";
  const text = `A loop ${stands} closed through ${tie}, for ${duration(ts - loop.since)}. ${next ? `Next: ${next}. ` : ""}`;
  return note(text, loop.until !== null && left);
}

/** Keeps each step in progress in view, unless the operator is looking through its list. */
function followRunningStep() {
  for (const row of byId("plan").querySelectorAll("ol:not(:hover, :focus-within) .running")) {
    row.parentElement.scrollTop = row.offsetTop - row.offsetHeight;
  }
}

export function gain({ kind, saving_kw, relief, branches, released, forCrews }, { outage, restoration }) {
  if (kind === "outage")
    return `${released ? "Way back from the outage" : "Outage"} of ${branches.map(labelOf).join(", ")}`;
  if (kind === "return") return "Leads back to normal";
  if (kind === "restore") {
    const restored = outage.unserved_kw - (restoration?.unserved_kw ?? Infinity);
    return restored > 0.5
      ? `Restores ${figure(restored, 0)} of ${figure(outage.unserved_kw, 0)} kW`
      : "Isolates the fault";
  }
  if (saving_kw === undefined) return KINDS.loss;
  const saves = saving_kw > 0 && `${figure(saving_kw)} kW`;
  if (forCrews) return relief ? "With crews, eases a limit violation" : `With crews, saves ${saves} more`;
  if (relief) return saves ? `Eases limits, saves ${saves}` : "Eases a limit violation";
  return saves ? `Saves ${saves}` : "Saves nothing";
}

function reason({ text, until }, ts) {
  const left = until && el("span.quiet", {}, ` Until ${clock(until)}, in ${duration(until - ts)}.`);
  return [capital(text).replace(/\.?$/, "."), left];
}
