// Alarms, what keeps switches out of plans, and the history.

import { clear, untag } from "./actions.js";
import { button, byId, el, fill } from "./dom.js";
import { labelOf } from "./names.js";
import { capital, clock, count, some } from "./words.js";

const MOST_ROWS = 100;
const HISTORY_STYLES = { alarm: "bad", alarm_ended: "good" };

export function showAlarms({ alarms }, revealSwitch) {
  const row = ({ subject, text, remedy, since, clearable, basis }) =>
    el(
      "li",
      {},
      el("b.bad", { ariaHidden: "true" }, "▲"),
      el(
        "div.grow",
        {},
        el("p", {}, capital(text)),
        el("p.quiet", {}, remedy),
        el("time", {}, `since ${clock(since)} `),
        subject && button("link", "Show", () => revealSwitch(subject)),
      ),
      clearable && button("", "Clear…", () => clear(subject, text, basis)),
    );
  const newestFirst = alarms.toSorted((one, other) => other.since - one.since);
  byId("alarms-panel").classList.toggle("raised", alarms.length > 0);
  fill(byId("alarms"), alarms.length ? rows(newestFirst, row) : el("p.empty", {}, "✓ None"));
}

export function showRestrictions({ tags, local, frozen_feeders, telemetry: { stale_ftus } }, revealSwitch) {
  const tagRow = ({ branch, owner, reason, since, basis }) =>
    el(
      "li",
      {},
      el(
        "div.grow",
        {},
        el(
          "p",
          {},
          labelOf(branch) === branch && "Switch ",
          button("link", labelOf(branch), () => revealSwitch(branch)),
          `: ${reason}`,
        ),
        el("time", {}, `tagged by ${owner}, ${clock(since)}`),
      ),
      button("", "Lift…", () => untag(branch, owner, basis)),
    );
  const line = (title, names) =>
    names.length > 0 && el("p", {}, el("b.warn", {}, `${title}: `), some(names, 12));
  const parts = [
    tags.length > 0 && rows(tags, tagRow),
    line("In local control", local.map(labelOf)),
    line("Frozen feeders", frozen_feeders.map(labelOf)),
    line(count(stale_ftus.length, "stale FTU"), stale_ftus),
  ];
  byId("restrictions-panel").hidden = !parts.some(Boolean);
  fill(byId("restrictions"), parts);
}

export function showHistory(records) {
  const row = ({ ts, kind, text }) =>
    el("li", {}, el("time", {}, clock(ts)), el(`span.${HISTORY_STYLES[kind] ?? ""}`, {}, capital(text)));
  fill(byId("history"), records.length ? records.map(row) : el("li.empty", {}, "Nothing has happened yet."));
}

function rows(items, row) {
  const rest = items.length - MOST_ROWS;
  return el(
    "ul.rows",
    {},
    items.slice(0, MOST_ROWS).map(row),
    rest > 0 && el("li.empty", {}, `and ${rest} more`),
  );
}
