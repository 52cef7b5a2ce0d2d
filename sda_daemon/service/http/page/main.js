// The operator's page: asks the daemon, and hands each answer to the part that shows it.

import { setMode, stop } from "./actions.js";
import { getGrid, getGridState, getHistory, getLosses, getStatus, Refusal } from "./api.js";
import { showDetails } from "./details.js";
import { Diagram } from "./diagram.js";
import { byId, onChoice } from "./dom.js";
import { Grid } from "./grid.js";
import { showAlarms, showHistory, showRestrictions } from "./lists.js";
import { LossChart } from "./loss.js";
import { learnNames } from "./names.js";
import { offerLock } from "./operator.js";
import { showPlan } from "./plan.js";
import { loadPlotly } from "./plot.js";
import { poll } from "./poll.js";
import { offerSearch } from "./search.js";
import { showFreshness, showSummary } from "./summary.js";
import { followTheme } from "./theme.js";

const BEAT_MS = 500;
const PATIENCE_BEATS = 6;
const LARGE_GRID_BUSES = 2000;
const LARGE_GRID_REST_BEATS = 3;
const MOST_LOSS_SAMPLES = 3000;

/** All that the diagram shows. `live` holds the voltages and positions. */
const scene = { grid: null, live: null, status: null, selected: null };
/** Beats since each answer. Unlike a clock, they do not blame the daemon while the browser is busy or asleep. */
const missed = { status: 0, gridState: 0, failure: null };
const lossChart = new LossChart();
let losses = [];
let diagram = null;

async function followStatus() {
  const status = await getStatus();
  // A daemon that has started anew, or reloaded its model, may have another grid, or another page.
  if (scene.status && scene.status.loaded !== status.loaded) return location.reload();
  scene.status = status;
  Object.assign(missed, { status: 0, failure: null });
  showSummary(status);
  showAlarms(status, revealSwitch);
  showRestrictions(status, revealSwitch);
  showPlan(status, true, revealSwitch);
  watchFreshness();
}

function watchFreshness() {
  const silent = missed.failure || missed.status > PATIENCE_BEATS;
  const said = missed.failure instanceof Refusal ? missed.failure.message : null;
  if (scene.status || silent) showFreshness(scene.status, silent ? { said } : null);
  if (scene.status && silent) showPlan(scene.status, false, revealSwitch);
  const behind = diagram && !silent && missed.gridState > 3 * PATIENCE_BEATS;
  byId("drawing").hidden = Boolean(diagram) && !behind;
  if (behind) byId("drawing").textContent = "The diagram is not up to date.";
}

function beat() {
  missed.status += 1;
  missed.gridState += 1;
  watchFreshness();
}

function named(answer) {
  const grid = new Grid(answer);
  learnNames(grid);
  return grid;
}

async function followGrid() {
  if (!scene.grid) {
    const [grid] = await Promise.all([getGrid().then(named), loadPlotly()]);
    scene.grid = grid;
  }
  const large = scene.grid.buses.length > LARGE_GRID_BUSES;
  if (large && diagram && missed.gridState < LARGE_GRID_REST_BEATS) return;
  scene.live = await getGridState();
  missed.gridState = 0;
  if (!scene.status) return;
  diagram ??= new Diagram(scene.grid, select);
  select(scene.selected);
  watchFreshness();
}

async function followLosses() {
  await loadPlotly();
  // The daemon thins out old samples, so a long series is fetched afresh.
  const kept = losses.length < MOST_LOSS_SAMPLES ? losses : [];
  losses = [...kept, ...(await getLosses(kept.at(-1)?.ts))];
  lossChart.draw(losses);
}

function select(element) {
  if (!diagram) return;
  scene.selected = element;
  diagram.draw(scene);
  showDetails(scene, select);
}

function reveal(element) {
  if (element) diagram?.reveal(element);
  select(element);
}

function revealSwitch(id) {
  reveal(scene.grid?.branchById.get(id) ?? null);
}

offerLock();
offerSearch((text) => scene.grid?.find(text) ?? [], reveal);
followTheme(() => {
  diagram?.draw();
  lossChart.draw();
});
onChoice(byId("modes"), (mode) => setMode(mode, scene.status?.stopped, scene.status?.basis.mode));
byId("stop").onclick = stop;
addEventListener("keydown", ({ key }) => key === "Escape" && !byId("dialog").open && select(null));

setInterval(beat, BEAT_MS);
poll(1000, followStatus, (failure) => {
  missed.failure = failure;
  watchFreshness();
});
poll(1000, followGrid, (failure) => (byId("drawing").textContent = `No diagram yet: ${failure.message}`));
poll(2000, followLosses);
poll(2000, async () => showHistory(await getHistory()));
