// The journal, a page at a time: all of it, or what concerns one switch.

import { getHistory, getHistoryFile, whyNot } from "./api.js";
import { tell } from "./dialog.js";
import { button, byId, el, fill } from "./dom.js";
import { switchCalled } from "./names.js";
import { capital, clock } from "./words.js";

const PAGE_ENTRIES = 100;
const STYLES = { alarm: "bad", alarm_ended: "good" };

/** `befores` has, for each page turned, the id that it lies before. */
let view = { branch: null, befores: [] };

export async function followHistory() {
  const asked = view;
  try {
    const entries = await getHistory({ limit: PAGE_ENTRIES + 1, before: asked.befores.at(-1), switch: asked.branch });
    if (asked === view) show(entries.slice(0, PAGE_ENTRIES), entries.length > PAGE_ENTRIES);
  } catch (failure) {
    const textContent = `This list is not up to date: ${whyNot(failure)}.`;
    Object.assign(byId("history-failure"), { hidden: false, textContent });
  }
}

export function showHistoryOf(branch) {
  turnTo({ branch, befores: [] });
  byId("history-panel").scrollIntoView({ block: "nearest" });
}

async function turnTo(wanted) {
  view = wanted;
  await followHistory();
  byId("history").scrollTop = 0;
}

function show(entries, hasOlder) {
  const { branch, befores } = view;
  const turn = (label, possible, to) =>
    Object.assign(
      button("", label, () => turnTo({ branch, befores: to() })),
      { disabled: !possible },
    );
  const row = ({ ts, kind, text }) =>
    el("li", {}, el("time", {}, clock(ts)), el(`span.${STYLES[kind] ?? ""}`, {}, capital(text)));
  byId("history-failure").hidden = true;
  fill(
    byId("history-tools"),
    el("h2", {}, branch ? `History of ${switchCalled(branch)}` : "History"),
    el(
      "div.actions",
      {},
      branch && button("", "All", () => showHistoryOf(null)),
      turn("Newer", befores.length > 0, () => befores.slice(0, -1)),
      turn("Older", hasOlder, () => [...befores, entries.at(-1).id]),
      button("", "Export", save),
    ),
  );
  fill(byId("history"), entries.length ? entries.map(row) : el("li.empty", {}, "Nothing has happened yet."));
}

async function save() {
  try {
    const href = URL.createObjectURL(await getHistoryFile({ switch: view.branch }));
    el("a", { href, download: "history.csv" }).click();
    URL.revokeObjectURL(href);
  } catch (failure) {
    tell(`The history cannot be exported: ${whyNot(failure)}.`, true);
  }
}
