// The operator's page: asks the daemon, and hands each answer to the part that shows it.

import { resumeTag, setMode, stop } from "./actions.js";
import { showAlarms } from "./alarms.js";
import { getGrid, getGridState, getLosses, getOutage, getStatus, Refusal, whyNot } from "./api.js";
import { showDetails } from "./details.js";
import { Diagram } from "./diagram.js";
import { tell } from "./dialog.js";
import { byId, onChoice } from "./dom.js";
import { Grid } from "./grid.js";
import { followHistory } from "./history.js";
import { DARK, MAYBE_LIVE } from "./lines.js";
import { LossChart } from "./loss.js";
import { learnNames, stationsOf } from "./names.js";
import { showOffNormal } from "./off_normal.js";
import { lock, offerLock, unlock } from "./operator.js";
import { gain, showOrders } from "./orders.js";
import { loadPlotly } from "./plot.js";
import { poll } from "./poll.js";
import { showPreview, stateAfter } from "./preview.js";
import { offerSearch } from "./search.js";
import { showFreshness, showSummary } from "./summary.js";
import { followTheme } from "./theme.js";
import { count, some } from "./words.js";

const BEAT_MS = 500;
const PATIENCE_BEATS = 6;
const LARGE_GRID_BUSES = 2000;
const LARGE_GRID_REST_BEATS = 3;
const MOST_LOSS_SAMPLES = 3000;

/** All that the diagram shows. `live` holds the voltages and positions, and `shown` what was pointed out. */
const scene = { grid: null, live: null, status: null, selected: null, nearby: [], shown: [], preview: null };
/** Beats since each answer. Unlike a clock, they do not blame the daemon while the browser is busy or asleep. */
const missed = { status: 0, gridState: 0, failure: null };
const controls = { select, reveal, revealSwitch, previewPlan, planOutage };
const lossChart = new LossChart();
let losses = [];
let diagram = null;

async function followStatus() {
  const [before, status] = [scene.status, await getStatus()];
  if (before && before.version !== status.version) return location.reload();
  if (before && before.loaded !== status.loaded) forgetGrid();
  scene.status = status;
  Object.assign(missed, { status: 0, failure: null });
  showLists();
  watchFreshness();
  if (!diagram) draw();
}

function showLists() {
  if (!scene.status) return;
  showSummary(scene);
  showAlarms(scene, controls);
  showOffNormal(scene, revealSwitch);
  showOrders(scene.status, true, controls);
}

/** A daemon that has started anew, or reloaded its model, may have another grid. */
function forgetGrid() {
  diagram?.close();
  [diagram, losses] = [null, []];
  Object.assign(scene, { grid: null, live: null, selected: null, nearby: [], shown: [], preview: null });
  byId("details").hidden = byId("preview").hidden = true;
}

function watchFreshness() {
  const silent = missed.failure || missed.status > PATIENCE_BEATS;
  const said = missed.failure instanceof Refusal ? missed.failure.message : null;
  if (scene.status || silent) showFreshness(scene, silent ? { said } : null);
  if (scene.status && silent) showOrders(scene.status, false, controls);
  const behind = diagram && !silent && missed.gridState > 3 * PATIENCE_BEATS;
  byId("drawing").hidden = Boolean(diagram) && !behind;
  if (behind) byId("drawing").textContent = "The diagram is not up to date.";
  if (scene.status) showDetails(scene, !silent && !behind, controls);
}

/** The daemon shows nothing without a token, or no longer takes this one. What it had shown must go too. */
function shutOut(isFirst) {
  lock();
  if (scene.status) location.reload();
  else if (isFirst) unlock({ nameless: true });
}

function beat() {
  missed.status += 1;
  missed.gridState += 1;
  watchFreshness();
}

async function followGrid() {
  const large = scene.grid?.buses.length > LARGE_GRID_BUSES;
  if (large && diagram && missed.gridState < LARGE_GRID_REST_BEATS) return;
  const known = scene.grid;
  const [grid, live] = await Promise.all([known ?? getGrid().then((answer) => new Grid(answer)), getGridState()]);
  if (known !== scene.grid || live.closed.length !== grid.branches.length) return;
  live.colour = live.colour.map((colour, bus) => (live.dark[bus] ? DARK : colour === DARK ? MAYBE_LIVE : colour));
  Object.assign(scene, { grid, live });
  missed.gridState = 0;
  if (scene.preview && scene.preview.start !== live.closed.join()) {
    scene.preview = null;
    tell("A switch has moved, so the preview has ended.");
  }
  if (!known) learnNames(grid);
  showLists();
  draw();
}

async function followLosses() {
  if (!diagram) return; // which must not wait for the chart's library
  await loadPlotly();
  // The daemon thins out old samples, so a long series is fetched afresh.
  const kept = losses.length < MOST_LOSS_SAMPLES ? losses : [];
  losses = [...kept, ...(await getLosses(kept.at(-1)?.ts))];
  lossChart.draw(losses);
}

function draw() {
  const { grid, live, status, preview } = scene;
  if (!live || !status) return;
  diagram ??= new Diagram(grid, select, reveal);
  const drawn = { ...scene, live: preview ? stateAfter(preview, grid, live) : live };
  diagram.draw(drawn);
  showPreview(drawn, setPreview);
  watchFreshness();
}

function select(element, nearby = []) {
  Object.assign(scene, { selected: element, nearby: nearby.filter((each) => each !== element), shown: [] });
  draw();
}

/** One element gets its card, and several are pointed out. */
function reveal(elements) {
  if (!elements.length) return;
  diagram?.reveal(elements);
  const alone = elements.length === 1;
  Object.assign(scene, { selected: alone ? elements[0] : null, nearby: [], shown: alone ? [] : elements });
  draw();
}

function revealSwitch(id) {
  if (scene.grid?.branchById.has(id)) reveal([scene.grid.branchById.get(id)]);
}

function setPreview(preview) {
  const begins = preview && !scene.preview;
  scene.preview = preview && { start: scene.live.closed.join(), ...preview };
  const step = preview?.steps[preview.taken - 1];
  if (step) diagram?.reveal([scene.grid.branchById.get(step.branch)]);
  draw();
  if (begins) byId("preview").querySelectorAll("button")[1]?.focus();
}

function previewPlan(plan) {
  const steps = plan.steps.filter((step) => step.state !== "done");
  setPreview({
    title: gain(plan, scene.status).replace(/^./, (first) => first.toLowerCase()),
    steps,
    taken: 0,
    order: { plan: plan.id },
  });
}

async function planOutage({ id, label }) {
  try {
    const { steps, unserved_buses: dark, interrupted_buses: briefly = [] } = await getOutage(id);
    const names = (ids) => some(stationsOf(ids), 5);
    const warning = [
      dark.length > 0 && `${count(dark.length, "station")} must go dark: ${names(dark)}.`,
      briefly.length > 0 && `${count(briefly.length, "station")} will be interrupted: ${names(briefly)}.`,
    ];
    const title = `outage of ${label}`;
    setPreview({ title, steps, taken: 0, order: { outage: id }, warning: warning.filter(Boolean).join(" ") });
  } catch (error) {
    tell(`No outage could be planned: ${whyNot(error)}`, true);
  }
}

offerLock();
offerSearch(
  (text) => scene.grid?.find(text) ?? [],
  (element) => reveal([element]),
);
followTheme(() => {
  draw();
  lossChart.draw();
});
onChoice(byId("modes"), (mode) => setMode(mode, scene.status?.stopped, scene.status?.basis.mode));
byId("stop").onclick = stop;
addEventListener("keydown", ({ key }) => {
  if (key !== "Escape" || byId("dialog").open) return;
  if (!scene.selected) scene.preview = null;
  select(null);
});
resumeTag();

setInterval(beat, BEAT_MS);
poll(1000, followStatus, (failure) => {
  if (failure.status === 401) shutOut(missed.failure?.status !== 401);
  missed.failure = failure;
  watchFreshness();
});
poll(1000, followGrid, (failure) => (byId("drawing").textContent = `No diagram yet: ${failure.message}`));
poll(2000, followLosses);
poll(2000, followHistory);
