// What keeps switches out of plans, and the history.

import { untag } from "./actions.js";
import { Refusal } from "./api.js";
import { button, byId, el, fill, rows } from "./dom.js";
import { labelOf } from "./names.js";
import { capital, clock, count, some } from "./words.js";

const HISTORY_STYLES = { alarm: "bad", alarm_ended: "good" };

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
      button("", "Lift…", () => untag({ branch, owner, basis })),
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
  byId("history-failure").hidden = true;
  const row = ({ ts, kind, text }) =>
    el("li", {}, el("time", {}, clock(ts)), el(`span.${HISTORY_STYLES[kind] ?? ""}`, {}, capital(text)));
  fill(byId("history"), records.length ? records.map(row) : el("li.empty", {}, "Nothing has happened yet."));
}

export function showHistoryFailure(failure) {
  const why = failure instanceof Refusal ? failure.message : "the daemon does not answer";
  Object.assign(byId("history-failure"), { hidden: false, textContent: `This list is not up to date: ${why}.` });
}
