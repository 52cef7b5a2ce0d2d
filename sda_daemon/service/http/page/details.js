// The card of the selected bus, cable or switch. It always shows the live grid, also during a preview.

import { enterPosition, tag } from "./actions.js";
import { action, button, byId, el, fill } from "./dom.js";
import { kindOf } from "./grid.js";
import { showHistoryOf } from "./history.js";
import { isDark, isOutsideLimits, MAYBE_LIVE } from "./lines.js";
import { titleOf } from "./names.js";
import { orderOutage } from "./order_actions.js";
import { capital, clock, duration, figure, percent } from "./words.js";

/** Once answers have stopped, the card says so, and gives times of day in place of ages that would stand still. */
export function showDetails(scene, isLive, { select, planOutage }) {
  const { selected, nearby, status, live } = scene;
  byId("details").hidden = !selected;
  if (!selected) return;
  const link = (element) =>
    button("link", element.label, () =>
      select(element, [selected, ...nearby].includes(element) ? [selected, ...nearby] : []),
    );
  const when = (ageS) => (isLive ? `${duration(ageS)} ago` : `at ${clock(live.ts - ageS)}`);
  const facts = (selected.kind === "bus" ? busFacts : branchFacts)(selected, scene, link, when);
  const stale = status.telemetry.stale_ftus.includes(selected.ftu);
  facts.push(
    ["Id", selected.name && selected.id],
    ["FTU", selected.ftu && selected.ftu + (stale ? " (stale)" : "")],
    ["Also here", nearby.length > 0 && listed(nearby.map(link))],
  );
  const close = button("link", "✕", () => select(null));
  close.ariaLabel = "Close";
  const reports = selected.switchable && ["good", "unconfirmed"].includes(live.quality[selected.index]);
  fill(
    byId("details"),
    el("div.spread", {}, el("h3", {}, titleOf(selected, kindOf(selected))), close),
    el("p.note.urgent", { hidden: isLive }, !isLive && `Not live. This is how it was at ${clock(live.ts)}.`),
    el(
      "dl",
      {},
      facts.filter(([, value]) => value).map(([name, value]) => [el("dt", {}, name), el("dd", {}, value)]),
    ),
    el(
      "div.actions",
      {},
      selected.switchable && action("", "Tag this switch…", () => tag(selected.id)),
      selected.switchable && !reports && action("", "Enter position…", () => enterPosition(selected.id)),
      selected.kind === "branch" && button("", "Plan an outage", () => planOutage(selected.line)),
      selected.kind === "branch" && action("", "Order an outage", () => orderOutage(selected.line.id)),
      selected.switchable && button("", "History", () => showHistoryOf(selected.id)),
    ),
  );
}

const MAYBE = "Not known: a switch that feeds it may be closed. Treat it as live.";

const sourced = (text, source) => el("div", {}, text, el("small.quiet", {}, ` ${source}`));

/** Only what a meter has said is called measured. The model's value is an estimate, also beside a meter. */
function values(measured, estimated, ageS, { telemetry_age_s: newestS }, when) {
  let basis = newestS === null ? "from the network file" : `from readings ${when(newestS)}`;
  if (!measured && Number.isFinite(ageS)) basis = `since its last reading ${when(ageS)}`;
  return [
    measured && sourced(measured, `measured ${when(ageS)}`),
    estimated && sourced(estimated, `estimated ${basis}`),
  ];
}

const power = (kw, kvar) => `${figure(kw)} kW, ${figure(kvar)} kvar`;

/** A row for a grid of three phases. A phase that the element lacks is left out. */
function byPhase(name, row, decimals, unit) {
  const phases = row?.flatMap((value, n) => (value === null ? [] : [`L${n + 1} ${figure(value, decimals)}`])) ?? [];
  return [name, phases.length > 0 && sourced(`${phases.join(", ")} ${unit}`, "estimated")];
}

function busFacts(bus, { grid, live, status }, link, when) {
  const { index: at } = bus;
  const [dark, meterKv, meterKva] = [isDark(bus, live), live.meter_kv[at], live.meter_kva[at]];
  const outside = isOutsideLimits(bus, live) ? ", outside limits" : "";
  const voltage = `${figure(live.u_kv[at], 2)} kV, ${figure(live.voltage_pu[at], 3)} p.u.${outside}`;
  const [load, meteredLoad] = [power(live.p_kw[at], live.q_kvar[at]), meterKva && power(...meterKva)];
  const head = !dark && grid.branches[live.feeder[at]];
  return [
    [
      "Voltage",
      dark
        ? "No supply"
        : live.colour[at] === MAYBE_LIVE
          ? MAYBE
          : values(meterKv !== null && `${figure(meterKv, 2)} kV`, voltage, live.voltage_age_s[at], status, when),
    ],
    byPhase("By phase", !dark ? live.phase_voltage_pu?.[at] : null, 3, "p.u."),
    [
      "Load",
      (meteredLoad || !dark) &&
        values(meteredLoad, !dark && load !== meteredLoad && load, live.load_age_s[at], status, when),
    ],
    byPhase("By phase", !dark && live.p_kw[at] ? live.phase_p_kw?.[at] : null, 1, "kW"),
    ["Limits", `${figure(bus.v_min_pu, 2)} to ${figure(bus.v_max_pu, 2)} p.u.`],
    ["Fed through", head && [link(head), status.frozen_feeders.includes(head.id) && " (frozen)"]],
    ["Customers", bus.customers && figure(bus.customers, 0)],
    ["Priority", bus.priority !== 1 && `${bus.priority}`],
    ["Branches", listed(bus.branches.map(link))],
  ];
}

function branchFacts(branch, { live, status }, link, when) {
  const { index: at, line } = branch;
  const concerning = (rows, key) => rows.filter((row) => row[key] === branch.id);
  const dead = isDark(branch.from, live) && isDark(branch.to, live);
  const maybe = [branch.from, branch.to].every(({ index }) => live.colour[index] === MAYBE_LIVE);
  const carries = !dead && !maybe && live.closed[at];
  const loading = live.loading[at] > 0 ? `, ${percent(live.loading[at])}% of its rating` : "";
  const metered = [
    live.meter_a[at] !== null && `${figure(live.meter_a[at])} A`,
    live.meter_flow_kva[at] && power(...live.meter_flow_kva[at]),
  ];
  const current = values(
    metered.filter(Boolean).join(", "),
    `${figure(live.i_a[at])} A${loading}`,
    live.current_age_s[at],
    status,
    when,
  );
  const openEnds = branch.switches
    .filter(({ index }) => !live.closed[index])
    .map((each) => each.station.label + (live.position[each.index] === "open" ? "" : " (when last known)"));
  const hasPosition = branch.switchable || branch.station || !live.closed[at];
  const steps = status.orders.flatMap(({ state, steps }) =>
    ["proposed", "approved", "running"].includes(state) ? steps : [],
  );
  return [
    ["Position", hasPosition && position(branch, live, status, when)],
    ["Normally", hasPosition && (branch.closed ? "Closed" : "Open")],
    ["State", openEnds.length > 0 && `Open at ${openEnds.join(" and ")}`],
    ["Supply", dead ? "No supply" : maybe && MAYBE],
    ["Current", carries && current],
    byPhase("By phase", carries ? live.phase_i_a?.[at] : null, 1, "A"),
    ["Station", branch.station && link(branch.station)],
    branch.station ? ["Cable", link(line)] : ["Between", listed(branch.ends.map(link), " and ")],
    ["Switches", branch.switches.length > 0 && listed(branch.switches.map(link))],
    ["Operation", hasPosition && !branch.remote && "Manual: only a crew can operate it"],
    ["Control", status.local.includes(branch.id) && "Local"],
    ...concerning(steps, "branch").map((step) => ["Plan", `${capital(step.action)} (${step.state})`]),
    ...concerning(status.tags, "branch").map(({ owner, reason }) => ["Tag", `${owner}: ${reason}`]),
    ...concerning(status.alarms, "subject").map(({ text }) => ["Alarm", capital(text)]),
  ];
}

function position({ id, index }, live, status, when) {
  const [shown, ageS] = [live.position[index], live.position_age_s[index]];
  const entry = status.manual_positions.find(({ branch }) => branch === id);
  const last = live.closed[index] ? "closed" : "open";
  let source = ageS === null ? "as in the network file" : `reported ${when(ageS)}`;
  if (entry) source = `entered by ${entry.by}, ${when(live.ts - entry.since)}`;
  return sourced(shown === "unknown" ? `Unknown; last ${last}` : capital(shown), source);
}

const listed = (items, between = ", ") => items.flatMap((item, n) => [n > 0 && between, item]);
