// The card of the selected bus, cable or switch. It always shows the live grid, also during a preview.

import { enterPosition, tag } from "./actions.js";
import { button, byId, el, fill } from "./dom.js";
import { kindOf } from "./grid.js";
import { isDark, isOutsideLimits } from "./lines.js";
import { titleOf } from "./names.js";
import { capital, duration, figure, percent } from "./words.js";

export function showDetails(scene, { select, planOutage }) {
  const { selected, status, live } = scene;
  byId("details").hidden = !selected;
  if (!selected) return;
  const link = (element) => button("link", element.label, () => select(element));
  const facts = (selected.kind === "bus" ? busFacts : branchFacts)(selected, scene, link);
  const stale = status.telemetry.stale_ftus.includes(selected.ftu);
  facts.push(["Id", selected.name && selected.id], ["FTU", selected.ftu && selected.ftu + (stale ? " (stale)" : "")]);
  const close = button("link", "✕", () => select(null));
  close.ariaLabel = "Close";
  const reports = selected.switchable && ["good", "unconfirmed"].includes(live.quality[selected.index]);
  fill(
    byId("details"),
    el("div.spread", {}, el("h3", {}, titleOf(selected, kindOf(selected))), close),
    el("dl", {}, facts.filter(([, value]) => value).map(([name, value]) => [el("dt", {}, name), el("dd", {}, value)])),
    el(
      "div.actions",
      {},
      selected.switchable && button("", "Tag this switch…", () => tag(selected.id)),
      selected.switchable && !reports && button("", "Enter position…", () => enterPosition(selected.id)),
      selected.kind === "branch" && button("", "Plan an outage", () => planOutage(selected.line)),
    ),
  );
}

/** A value, with where it comes from and how old that is. */
function sourced(text, measured, ageS, { telemetry_age_s: newestS }) {
  const age = Number.isFinite(ageS) ? `${duration(ageS)} ago` : "";
  const basis = newestS === null ? "from the network file" : `from readings up to ${duration(newestS)} ago`;
  const source = measured ? `measured ${age}` : `estimated${age ? `; last measured ${age}` : ` ${basis}`}`;
  return [text, el("small.quiet", {}, ` ${source}`)];
}

function busFacts(bus, { grid, live, status }, link) {
  const at = bus.index;
  const voltage = `${figure(live.u_kv[at], 2)} kV, ${figure(live.voltage_pu[at], 3)} p.u.`;
  const outside = isOutsideLimits(bus, live) ? ", outside limits" : "";
  const load = `${figure(live.p_kw[at])} kW, ${figure(live.q_kvar[at])} kvar`;
  const head = grid.branches[live.feeder[at]];
  return [
    ["Voltage", isDark(bus, live) ? "No supply" : sourced(voltage + outside, live.voltage_measured[at], live.voltage_age_s[at], status)],
    ["Load", sourced(load, live.measured[at], live.load_age_s[at], status)],
    ["Limits", `${figure(bus.v_min_pu, 2)} to ${figure(bus.v_max_pu, 2)} p.u.`],
    ["Fed through", head && [link(head), status.frozen_feeders.includes(head.id) && " (frozen)"]],
    ["Customers", bus.customers && figure(bus.customers, 0)],
    ["Priority", bus.priority !== 1 && `${bus.priority}`],
    ["Branches", listed(bus.branches.map(link))],
  ];
}

function branchFacts(branch, { live, status }, link) {
  const { index: at, line } = branch;
  const concerning = (rows, key) => rows.filter((row) => row[key] === branch.id);
  const dead = isDark(branch.from, live) && isDark(branch.to, live);
  const loading = live.loading[at] > 0 ? `, ${percent(live.loading[at])}% of its rating` : "";
  const current = sourced(`${figure(live.i_a[at])} A${loading}`, live.current_measured[at], live.current_age_s[at], status);
  const openEnds = branch.switches.filter(({ index }) => !live.closed[index]).map((each) => each.station.label);
  const hasPosition = branch.switchable || branch.station || !live.closed[at];
  return [
    ["Position", hasPosition && position(branch, live, status)],
    ["Normally", hasPosition && (branch.closed ? "Closed" : "Open")],
    ["State", openEnds.length > 0 && `Open at ${openEnds.join(" and ")}`],
    ["Supply", dead && "No supply"],
    ["Current", !dead && live.closed[at] && current],
    ["Station", branch.station && link(branch.station)],
    branch.station ? ["Cable", link(line)] : ["Between", listed(branch.ends.map(link), " and ")],
    ["Switches", branch.switches.length > 0 && listed(branch.switches.map(link))],
    ["Operation", hasPosition && !branch.remote && "Manual: only a crew can operate it"],
    ["Control", status.local.includes(branch.id) && "Local"],
    ...concerning(status.plan?.steps ?? [], "branch").map((step) => ["Plan", `${capital(step.action)} (${step.state})`]),
    ...concerning(status.tags, "branch").map(({ owner, reason }) => ["Tag", `${owner}: ${reason}`]),
    ...concerning(status.alarms, "subject").map(({ text }) => ["Alarm", capital(text)]),
  ];
}

function position({ id, index }, live, status) {
  const [shown, ageS] = [live.position[index], live.position_age_s[index]];
  const entry = status.manual_positions.find(({ branch }) => branch === id);
  const last = live.closed[index] ? "closed" : "open";
  let source = ageS === null ? "as in the network file" : `reported ${duration(ageS)} ago`;
  if (entry) source = `entered by ${entry.by}, ${duration(status.ts - entry.since)} ago`;
  return [shown === "unknown" ? `Unknown; last ${last}` : capital(shown), el("small.quiet", {}, ` ${source}`)];
}

const listed = (items, between = ", ") => items.slice(0, 12).flatMap((item, n) => [n > 0 && between, item]);
