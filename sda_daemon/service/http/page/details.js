// The card of the selected bus or branch.

import { tag } from "./actions.js";
import { button, byId, el, fill } from "./dom.js";
import { kindOf } from "./grid.js";
import { isDark, isOutsideLimits } from "./lines.js";
import { titleOf } from "./names.js";
import { capital, figure, percent } from "./words.js";

export function showDetails(scene, select) {
  const { selected } = scene;
  byId("details").hidden = !selected;
  if (!selected) return;
  const facts = (selected.kind === "bus" ? busFacts : branchFacts)(selected, scene);
  const stale = scene.status.telemetry.stale_ftus.includes(selected.ftu);
  const close = button("link", "✕", () => select(null));
  close.ariaLabel = "Close";
  fill(
    byId("details"),
    el("div.spread", {}, el("h3", {}, titleOf(selected, kindOf(selected))), close),
    el(
      "dl",
      {},
      [...facts, ["Id", selected.name && selected.id], ["FTU", selected.ftu && selected.ftu + (stale ? " (stale)" : "")]]
        .filter(([, value]) => value)
        .map(([name, value]) => [el("dt", {}, name), el("dd", {}, value)]),
    ),
    selected.switchable && button("", "Tag this switch…", () => tag(selected.id)),
  );
}

function busFacts(bus, { grid, live, status }) {
  const voltage = `${figure(live.voltage_pu[bus.index], 3)} p.u.`;
  const head = grid.branches[live.feeder[bus.index]];
  return [
    [
      "Voltage",
      isDark(bus, live) ? "No supply" : voltage + (isOutsideLimits(bus, live) ? ", outside limits" : ""),
    ],
    ["Limits", `${figure(bus.v_min_pu, 2)} to ${figure(bus.v_max_pu, 2)} p.u.`],
    ["Fed through", head && head.label + (status.frozen_feeders.includes(head.id) ? " (frozen)" : "")],
    ["Load", status.telemetry.estimated_buses.includes(bus.id) && "Estimated: no fresh reading"],
    ["Customers", bus.customers && figure(bus.customers, 0)],
    ["Priority", bus.priority !== 1 && `${bus.priority}`],
  ];
}

function branchFacts(branch, { live, status }) {
  const concerning = (rows, key) => rows.filter((row) => row[key] === branch.id);
  const busbars = [branch.from, branch.to].filter((bus) => !bus.internal).map(({ label }) => label);
  return [
    ["Position", capital(live.position[branch.index])],
    ["Normally", branch.closed ? "Closed" : "Open"],
    branch.place ? ["Place", capital(branch.place)] : ["Between", busbars.join(" and ")],
    ["Operation", !branch.remote && "Manual: only a crew can operate it"],
    ["Loading", live.loading[branch.index] > 0 && `${percent(live.loading[branch.index])}% of its rating`],
    ["Control", status.local.includes(branch.id) && "Local"],
    ...concerning(status.plan?.steps ?? [], "branch").map((step) => [
      "Plan",
      `${capital(step.action)} (${step.state})`,
    ]),
    ...concerning(status.tags, "branch").map(({ owner, reason }) => ["Tag", `${owner}: ${reason}`]),
    ...concerning(status.alarms, "subject").map(({ text }) => ["Alarm", text]),
  ];
}
