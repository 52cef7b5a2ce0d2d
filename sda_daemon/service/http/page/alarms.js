// Is anything wrong? The alarms, worst first, each with its remedy and what can be done from here.

import { acknowledge, clear, confirmNormal, locate, repaired } from "./actions.js";
import { action, button, byId, el, fill, rows } from "./dom.js";
import { capital, clock, count } from "./words.js";

// prettier-ignore
const WORST_FIRST = [
  "outage", "fault", "loop_standing", "not_isolated", "recall_crew", "entry_questioned", "limits",
  "foreign_loop", "uncommanded",
  "model_mismatch", "wrong_unit", "switch_failed", "orphan_tag", "rival", "journal",
];

export function showAlarms({ status, grid, live }, { reveal, previewPlan }) {
  const { alarms, warnings, restoration } = status;
  const rank = ({ kind }) => (WORST_FIRST.includes(kind) ? WORST_FIRST.indexOf(kind) : WORST_FIRST.length);
  const isMarked = (id) =>
    alarms.some((each) => each.subject === id && ["uncommanded", "switch_failed"].includes(each.kind));
  const isUnplaced = ({ remote, index }) => remote === false && live?.quality[index] === "assumed";

  const row = (alarm) => {
    const { kind, text, remedy, since, buses, switches, clearable, acknowledged_by: seenBy } = alarm;
    const found = (ids, byIds) => ids.map((id) => byIds?.get(id)).filter((each) => each && !each.internal);
    const elements = [...found(buses, grid?.busById), ...found(switches, grid?.branchById)];
    const restores = kind === "outage" && restoration?.plan;
    const fault =
      kind === "fault" && !clearable && restoration?.faults.find(({ breaker }) => breaker === alarm.subject);
    return el(
      "li",
      {},
      el("b.bad", { ariaHidden: "true" }, seenBy ? "△" : "▲"),
      el(
        "div.grow",
        {},
        el("p", {}, el(seenBy ? "span" : "b", {}, capital(text))),
        el("p", {}, `${remedy} `, el("time", {}, `Since ${clock(since)}`, seenBy && `, acknowledged by ${seenBy}`)),
        kind === "outage" && elements.length > 5 && allOf(elements),
        el(
          "div.actions",
          {},
          elements.length > 0 && button("", "Show", () => reveal(elements)),
          restores && button("", "Preview restoration", () => previewPlan(restoration.plan)),
          !seenBy && action("", "Acknowledge", () => acknowledge(alarm)),
          fault && grid && action("", "Fault found…", () => locate(fault.breaker, linesToSearch(fault, grid))),
          kind === "fault" && !clearable && action("", "Repaired…", () => repaired(alarm)),
          kind === "position_unknown" && elements.some(isUnplaced) && action("", "As in the file…", confirmNormal),
          clearable && action("", "Clear…", () => clear(alarm, isMarked(alarm.subject))),
        ),
      ),
    );
  };
  const sorted = alarms.toSorted((one, other) => rank(one) - rank(other) || other.since - one.since);
  byId("alarms-panel").classList.toggle("raised", alarms.length > 0);
  const unseen = alarms.filter((alarm) => !alarm.acknowledged_by).length;
  byId("alarms-title").textContent = alarms.length
    ? `${count(alarms.length, "alarm")}, ${unseen} not acknowledged`
    : "Alarms";
  // The list may be scrolled out of sight, and the header never is.
  const onclick = () => byId("alarms-panel").scrollIntoView();
  Object.assign(byId("to-alarms"), { hidden: !unseen, textContent: `▲ ${count(unseen, "new alarm")}`, onclick });
  fill(
    byId("alarms"),
    alarms.length ? rows(sorted, row) : el("p.empty", {}, "✓ None"),
    warnings.map(({ text }) => el("p.note.attention", {}, `Warning: ${text}`)),
  );
}

/** Those that the indicators point to, and then all others, since indicators can be wrong. */
function linesToSearch({ branches }, grid) {
  const suspected = new Set(branches.map((id) => grid.branchById.get(id)?.line).filter(Boolean));
  const others = grid.branches.filter((branch) => branch.line === branch && !suspected.has(branch));
  return [...[...suspected].map(({ id, label }) => ({ id, label: `${label} (indicated)` })), ...others];
}

function allOf(buses) {
  const names = buses.map(({ label }) => label).join(", ");
  return el("details", {}, el("summary", {}, `All ${buses.length} stations without supply`), names);
}
