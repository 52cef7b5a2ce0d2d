// The top of the page: whether it can be believed, the mode, and the main figures.

import { byId, el, fill, press } from "./dom.js";
import { groupsOf } from "./plan.js";
import { capital, clock, count, duration, figure, percent } from "./words.js";

/** `silence` is null while the daemon answers, and else holds what it `said` in place of its status. */
export function showFreshness(status, silence) {
  const stale = staleness(status, silence);
  const notice = stale ?? caution(status);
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
    return [
      silence.said ? `${capital(silence.said).replace(/\.$/, "")}.` : "The daemon does not answer.",
      shown,
    ];
  }
  const { ftus, stale_ftus, blind } = status.telemetry;
  if (!status.connected)
    return ["The daemon has no link to the broker.", "No readings come in, and no commands go out."];
  if (!status.ready) return ["No telemetry has come in yet.", "Nothing on this page is measured."];
  if (blind || (ftus > 0 && stale_ftus.length >= ftus))
    return ["Every FTU has gone quiet.", "Loads and positions are the last ones known."];
  return null;
}

function caution(status) {
  if (status.stopped) return stopping(status);
  return status.problems.length ? ["The daemon is not ready:", `${status.problems.join("; ")}.`] : null;
}

function stopping({ phase, plan, alarms }) {
  const release = "Choose a mode to release the stop.";
  if (phase === "idle") {
    const looped = alarms.some(({ kind }) => kind === "foreign_loop");
    return [looped ? "Stopped, with a loop closed." : "Stopped, radial.", release];
  }
  const groups = plan?.state === "running" ? groupsOf(plan) : [];
  const number = groups.findIndex((steps) => steps.some(({ state }) => state !== "done")) + 1 || groups.length;
  const what = plan?.kind === "loss" || !number ? "pair" : "step";
  return [`Stopping: finishing ${number ? `${what} ${number}` : `the ${what}`}.`, "Switches may still move."];
}

export function showSummary(status) {
  const { loss_kw: loss, telemetry } = status;
  const stale = telemetry.stale_ftus.length;
  const [saved, unit] =
    Math.abs(status.energy_saved_kwh) < 1e4
      ? [status.energy_saved_kwh, "kWh"]
      : [status.energy_saved_kwh / 1000, "MWh"];
  fill(byId("network"), status.network);
  press(byId("modes"), status.mode);
  fill(
    byId("figures"),
    status.outage.buses > 0 &&
      tile("Without supply", figure(status.outage.unserved_kw, 0), "kW", darkSize(status.outage), "bad"),
    tile("Present loss", figure(loss.present), "kW", `normal state ${figure(loss.normal)} kW`),
    tile("Best loss", figure(loss.best), "kW", distance(loss)),
    tile("Energy saved", figure(saved), unit, `${figure(status.money_saved, 2)} net of wear`),
    tile(
      "Lowest voltage",
      figure(status.v_min_pu, 3),
      "p.u.",
      status.max_loading > 0 && `highest loading ${percent(status.max_loading)}%`,
    ),
    tile(
      "Load measured",
      percent(telemetry.coverage),
      "%",
      count(telemetry.ftus, "FTU") + (stale ? `, ${figure(stale, 0)} stale` : ""),
    ),
    tile(
      "Operations",
      figure(status.operations_24h, 0),
      `of ${figure(status.grid_budget, 0)}`,
      "in 24 hours",
    ),
  );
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
