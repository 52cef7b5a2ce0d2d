// The daemon's JSON API, as docs/api.md describes it. Addresses are relative, so a proxy may add a prefix.

const TIMEOUT_MS = 15000;
const MOST_ENTRIES = 1000;
// Not the decisions: they would crowd out the rest, and the newest shows beside the plan.
const HISTORY_KINDS = ["plan", "command", "switch", "operator", "alarm", "alarm_changed", "alarm_ended", "daemon"];

/** The daemon answered, and said no. */
export class Refusal extends Error {
  constructor(text, status) {
    super(text);
    this.status = status;
  }
}

export const whyNot = (failure) => (failure instanceof Refusal ? failure.message : "the daemon does not answer");

async function answerTo(route, options = {}, token = sessionStorage.token) {
  const headers = { ...options.headers, ...(token && { Authorization: `Bearer ${token}` }) };
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  const response = await fetch(`api/${route}`, { cache: "no-store", signal, ...options, headers });
  if (response.ok) return response;
  const { error } = await response.json();
  const unlockedMeanwhile = response.status === 401 && !token && sessionStorage.token;
  if (unlockedMeanwhile) return answerTo(route, options);
  throw new Refusal(error, response.status);
}

const request = async (...given) => (await answerTo(...given)).json();

export const getStatus = () => request("status");

export const getGrid = () => request("grid");

export const getGridState = () => request("grid/state");

export const getOutage = (branch) => request(`outage?${new URLSearchParams({ branch })}`);

export const getPrintedOrder = async (query) => (await answerTo(`order?${new URLSearchParams(query)}`)).blob();

function historyRoute(query) {
  const given = Object.entries(query).filter(([, value]) => value);
  return `history?${new URLSearchParams([...given, ...HISTORY_KINDS.map((kind) => ["kind", kind])])}`;
}

export const getHistory = async (query) => (await request(historyRoute(query))).entries;

/** All of it as CSV, which the daemon gives a part at a time. */
export async function getHistoryFile(query) {
  const parts = [];
  for (let [entries, before] = [null, null]; !entries || entries.length === MOST_ENTRIES; before = entries.at(-1)?.id) {
    entries = await getHistory({ ...query, limit: MOST_ENTRIES, before });
    const same = { ...query, limit: MOST_ENTRIES, before: entries.length ? entries[0].id + 1 : before, format: "csv" };
    const text = await (await answerTo(historyRoute(same))).text();
    parts.push(parts.length ? text.slice(text.indexOf("\n") + 1) : `\ufeff${text}`);
  }
  return new Blob(parts, { type: "text/csv" });
}

export async function getLosses(since = 0) {
  const { ts, present, best, normal } = await request(`losses?since=${since}`);
  return ts.map((time, at) => ({ ts: time, present: present[at], best: best[at], normal: normal[at] }));
}

export function post(route, body, token) {
  const headers = { "Content-Type": "application/json" };
  return request(route, { method: "POST", headers, body: JSON.stringify(body) }, token);
}
