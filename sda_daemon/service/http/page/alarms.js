// Is anything wrong? The alarms, worst first, each with its remedy and what can be done from here.

import { clear, confirmNormal, repaired } from "./actions.js";
import { button, byId, el, fill, rows } from "./dom.js";
import { capital, clock, count, some } from "./words.js";

// prettier-ignore
const WORST_FIRST = [
  "outage", "fault", "loop_standing", "limits", "foreign_loop", "uncommanded", "switch_failed", "orphan_tag",
  "rival", "journal", "model_mismatch",
];
const MOST_NAMES = 500;

export function showAlarms({ status, grid, live }, { reveal, previewPlan }) {
  const { alarms, warnings, restoration } = status;
  const rank = ({ kind }) => (WORST_FIRST.includes(kind) ? WORST_FIRST.indexOf(kind) : WORST_FIRST.length);
  const isMarked = (id) => alarms.some((each) => each.subject === id && ["uncommanded", "switch_failed"].includes(each.kind));
  const isUnplaced = ({ remote, index }) => remote === false && live?.quality[index] === "assumed";

  const row = (alarm) => {
    const { kind, text, remedy, since, buses, switches, clearable } = alarm;
    const found = (ids, byIds) => ids.map((id) => byIds?.get(id)).filter((each) => each && !each.internal);
    const elements = [...found(buses, grid?.busById), ...found(switches, grid?.branchById)];
    const restores = kind === "outage" && restoration?.plan;
    return el(
      "li",
      {},
      el("b.bad", { ariaHidden: "true" }, "▲"),
      el(
        "div.grow",
        {},
        el("p", {}, el("b", {}, capital(text))),
        el("p", {}, remedy, el("time", {}, ` Since ${clock(since)}`)),
        kind === "outage" && elements.length > 5 && allOf(elements),
        el(
          "div.actions",
          {},
          elements.length > 0 && button("", "Show", () => reveal(elements)),
          restores && button("", "Preview restoration", () => previewPlan(restoration.plan)),
          kind === "fault" && !clearable && button("", "Repaired…", () => repaired(alarm)),
          kind === "position_unknown" && elements.some(isUnplaced) && button("", "As in the file…", confirmNormal),
          clearable && button("", "Clear…", () => clear(alarm, isMarked(alarm.subject))),
        ),
      ),
    );
  };
  const sorted = alarms.toSorted((one, other) => rank(one) - rank(other) || other.since - one.since);
  byId("alarms-panel").classList.toggle("raised", alarms.length > 0);
  byId("alarms-title").textContent = alarms.length ? count(alarms.length, "alarm") : "Alarms";
  fill(
    byId("alarms"),
    alarms.length ? rows(sorted, row) : el("p.empty", {}, "✓ None"),
    warnings.map(({ text }) => el("p.note.attention", {}, `Warning: ${text}`)),
  );
}

function allOf(buses) {
  const names = some(buses.map(({ label }) => label), MOST_NAMES);
  return el("details", {}, el("summary", {}, `All ${buses.length} stations without supply`), names);
}
