// The top of the page: whether it can be believed, the mode, and the main figures.

import { byId, el, fill, press } from "./dom.js";
import { isDark } from "./lines.js";
import { groupsOf } from "./steps.js";
import { capital, clock, count, duration, figure, percent } from "./words.js";

/** `silence` is null while the daemon answers, and else holds what it `said` in place of its status. */
export function showFreshness(scene, silence) {
  const { status } = scene;
  const stale = staleness(status, silence);
  const notice = stale ?? caution(scene);
  document.body.classList.toggle("stale", Boolean(stale));
  byId("banner").hidden = !notice;
  byId("pulse").hidden = Boolean(notice);
  if (notice) fill(byId("banner"), el("b", {}, stale && "▲ Not live. ", notice[0]), " ", notice[1]);
  else fill(byId("pulse"), el("b.good", {}, "● Live"), ` · ${clock(status.ts)} · ${lastReading(status)}`);
  const alarms = status?.alarms.length ? `${count(status.alarms.length, "alarm")} · ` : "";
  document.title = `${stale ? "Not live · " : alarms}${status?.network ?? "sda-daemon"}`;
}

const lastReading = ({ telemetry_age_s }) => `last reading ${duration(telemetry_age_s)} ago`;

function staleness(status, silence) {
  if (silence) {
    const shown = status ? `This page shows the grid as it was at ${clock(status.ts)}.` : "";
    return [silence.said ? `${capital(silence.said).replace(/\.$/, "")}.` : "The daemon does not answer.", shown];
  }
  const { ftus, stale_ftus, blind } = status.telemetry;
  if (status.standby?.role === "standby" && !status.ready)
    return [`${capital(status.standby.text)}.`, "Only the stop works here."];
  if (!status.connected)
    return ["The daemon has no link to the broker.", "No readings come in, and no commands go out."];
  if (!status.ready) return ["No telemetry has come in yet.", "Nothing on this page is measured."];
  if (blind || (ftus > 0 && stale_ftus.length >= ftus))
    return ["Every FTU has gone quiet.", "Loads and positions are the last ones known."];
  return null;
}

function caution(scene) {
  const { stopped, problems } = scene.status;
  if (stopped) return stopping(scene);
  return problems.length ? ["The daemon is not ready:", `${problems.join("; ")}.`] : null;
}

function stopping(scene) {
  const { phase, orders } = scene.status;
  if (phase === "idle") return [`Stopped${shape(scene)}.`, "Choose a mode to release the stop."];
  const order = orders.find(({ state }) => state === "running");
  const groups = order ? groupsOf(order) : [];
  const number = groups.findIndex((steps) => steps.some(({ state }) => state !== "done")) + 1 || groups.length;
  const what = groups[number - 1]?.length === 1 ? "step" : "pair";
  return [`Stopping: finishing ${number ? `${what} ${number}` : `the ${what}`}.`, "Switches may still move."];
}

/** Radial is said only where every position is known. */
function shape({ status, grid, live }) {
  const looped = status.loop || status.alarms.some(({ kind }) => ["foreign_loop", "loop_standing"].includes(kind));
  if (looped || grid?.hasLoop(live.closed)) return ", with a loop closed";
  const known = ({ switchable, index }) => !switchable || ["open", "closed"].includes(live.position[index]);
  return grid?.branches.every(known) ? ", radial" : ". A loop may be closed, as not every position is known";
}

/** The share of the load that has supply. What is dark is not measured. */
function suppliedShare({ status, grid, live }) {
  if (!status.outage.buses) return 1;
  if (!grid) return null;
  const suppliedKw = grid.buses.reduce(
    (kw, bus) => kw + (isDark(bus, live) ? 0 : Math.max(live.p_kw[bus.index], 0)),
    0,
  );
  const share = suppliedKw / (suppliedKw + status.outage.unserved_kw);
  return status.outage.unserved_kw ? Math.min(share, 0.99) : 1 - status.outage.buses / grid.busbars.length;
}

export function showSummary(scene) {
  const { status } = scene;
  const { loss_kw: loss, telemetry } = status;
  const supplied = suppliedShare(scene);
  const stale = telemetry.stale_ftus.length;
  fill(byId("network"), status.network);
  press(byId("modes"), status.mode);
  fill(
    byId("figures"),
    status.outage.buses > 0 &&
      tile("Without supply", figure(status.outage.unserved_kw, 0), "kW", darkSize(status.outage), "bad"),
    tile("Present loss", figure(loss.present), "kW", `normal state ${figure(loss.normal)} kW`),
    tile("Best loss", figure(loss.best), "kW", distance(loss)),
    energyTile("Energy saved", status.energy_saved_kwh, status.money_saved),
    (status.mode === "advisory" || Math.abs(status.energy_missed_kwh) >= 0.05) &&
      energyTile("Saving missed", status.energy_missed_kwh, status.money_missed),
    tile(
      "Lowest voltage",
      figure(status.v_min_pu, 3),
      "p.u.",
      status.max_loading > 0 && `highest loading ${percent(status.max_loading)}%`,
    ),
    tile(
      "Load measured",
      percent(supplied === null ? null : telemetry.coverage * supplied),
      "%",
      count(telemetry.ftus, "FTU") +
        (stale ? `, ${figure(stale, 0)} stale` : "") +
        (status.outage.buses ? ", some load dark" : ""),
    ),
    tile("Operations", figure(status.operations_24h, 0), `of ${figure(status.grid_budget, 0)}`, "in 24 hours"),
  );
}

function energyTile(name, kwh, money) {
  const [energy, unit] = Math.abs(kwh) < 1e4 ? [kwh, "kWh"] : [kwh / 1000, "MWh"];
  return tile(name, figure(energy), unit, `${figure(money, Math.abs(money) < 1000 ? 2 : 0)} net of wear`);
}

function distance({ present, best }) {
  if (present === null || best === null) return "not known yet";
  if (Math.abs(present - best) < 0.05) return "as at present";
  return `${figure(Math.abs(present - best))} kW ${best < present ? "less" : "more"}`;
}

const darkSize = ({ buses, customers }) => (customers ? count(customers, "customer") : count(buses, "station"));

function tile(name, value, unit, remark, kind = "") {
  return el(
    `div.${kind}`,
    {},
    el("dt", {}, name),
    el("dd.value", {}, value, el("small", {}, ` ${unit}`)),
    el("dd.quiet", {}, remark),
  );
}
