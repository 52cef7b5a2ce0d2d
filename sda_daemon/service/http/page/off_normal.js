// For a change of shift: all that is not as the network file has it, and what keeps switches out of plans.

import { confirmNormal, untag } from "./actions.js";
import { action, button, byId, el, fill, rows } from "./dom.js";
import { labelOf } from "./names.js";
import { capital, clock, count, some } from "./words.js";

export function showOffNormal({ status, grid, live }, revealSwitch) {
  const { off_normal: items, tags, orders, frozen_feeders, telemetry } = status;
  const ofOrders = new Set(orders.filter(({ branches }) => branches.length).map(({ id }) => `order ${id}`));
  const tagOf = new Map(items.filter(({ kind }) => kind === "tag").map((item, n) => [item, tags[n]]));
  const row = (item) => {
    const { kind, subject, text, since } = item;
    const tag = tagOf.get(item);
    const words = capital(text);
    return el(
      "li",
      {},
      el(
        "div.grow",
        {},
        kind === "outage" ? words : button("link.plain", words, () => revealSwitch(subject)),
        since && [" ", el("time", {}, `(since ${clock(since)})`)],
      ),
      tag && !ofOrders.has(tag.owner) && action("", "Lift…", () => untag(tag)),
    );
  };
  const line = (title, names) => names.length > 0 && el("p", {}, el("b.warn", {}, `${title}: `), some(names, 12));
  const unplaced =
    grid?.branches.filter((each) => each.switchable && !each.remote && live.quality[each.index] === "assumed") ?? [];
  const parts = [
    unplaced.length > 0 &&
      el(
        "div.note.attention.crew",
        {},
        el("p", {}, `Manual switches with no known position: ${unplaced.length}. No order can use their feeders.`),
        el("div.actions", {}, action("", "Confirm normal positions…", confirmNormal)),
      ),
    items.length > 0 && rows(items, row),
    line("Frozen feeders", frozen_feeders.map(labelOf)),
    line(count(telemetry.stale_ftus.length, "stale FTU"), telemetry.stale_ftus),
  ];
  byId("off-normal-title").textContent = items.length ? `Off normal: ${items.length}` : "Off normal";
  fill(byId("off-normal"), parts.some(Boolean) ? parts : el("p.empty", {}, "✓ Nothing"));
}
