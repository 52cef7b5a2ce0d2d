// The daemon's JSON API, as docs/api.md describes it. Addresses are relative, so a proxy may add a prefix.

const TIMEOUT_MS = 15000;
// Not the decisions: they would crowd out the rest, and the newest shows beside the plan.
const HISTORY_KINDS = ["plan", "command", "switch", "operator", "alarm", "alarm_changed", "alarm_ended", "daemon"];
const HISTORY_QUERY = ["limit=100", ...HISTORY_KINDS.map((kind) => `kind=${kind}`)].join("&");

/** The daemon answered, and said no. */
export class Refusal extends Error {
  constructor(text, status) {
    super(text);
    this.status = status;
  }
}

async function request(route, options = {}) {
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  const response = await fetch(`api/${route}`, { cache: "no-store", signal, ...options });
  const answer = await response.json();
  if (!response.ok) throw new Refusal(answer.error, response.status);
  return answer;
}

export const getStatus = () => request("status");

export const getGrid = () => request("grid");

export const getGridState = () => request("grid/state");

export const getOutage = (branch) => request(`outage?${new URLSearchParams({ branch })}`);

export const getHistory = async () => (await request(`history?${HISTORY_QUERY}`)).entries;

export async function getLosses(since = 0) {
  const { ts, present, best, normal } = await request(`losses?since=${since}`);
  return ts.map((time, at) => ({ ts: time, present: present[at], best: best[at], normal: normal[at] }));
}

export function post(route, body, token) {
  const headers = { Authorization: `Bearer ${token}`, "Content-Type": "application/json" };
  return request(route, { method: "POST", headers, body: JSON.stringify(body) });
}
