// Who is at the page. The token lives as long as the tab; the name is kept for the next visit.

import { ask } from "./dialog.js";
import { byId, el } from "./dom.js";

const TOKEN_PATTERN = "\\s*[!-~]+\\s*"; // what an HTTP header can carry

export const operatorName = () => localStorage.operator || "an operator";

/** Resolves to the token, asking for it if need be, or to undefined if the operator gives none. */
export async function unlock() {
  if (sessionStorage.token) return sessionStorage.token;
  const answer = await ask({
    title: "Unlock the controls",
    body: el("p", {}, "The token is in the file ", el("code", {}, "token"), " in the daemon's state folder."),
    fields: [
      { label: "Token", name: "token", type: "password", pattern: TOKEN_PATTERN },
      {
        label: "Your name, for the journal",
        name: "operator",
        value: localStorage.operator ?? "",
        required: false,
      },
    ],
    confirm: "Unlock",
  });
  if (answer) {
    localStorage.operator = answer.operator;
    keep(answer.token);
  }
  return answer?.token;
}

export const lock = () => keep("");

export function offerLock() {
  const takeFromAddress = () => {
    const token = new URLSearchParams(location.hash.slice(1)).get("token");
    if (token) history.replaceState(null, "", location.pathname);
    keep(token ?? sessionStorage.token ?? "");
  };
  takeFromAddress();
  addEventListener("hashchange", takeFromAddress);
  byId("lock").onclick = () => (sessionStorage.token ? lock() : unlock());
}

function keep(token) {
  sessionStorage.token = token;
  byId("lock").textContent = token ? "Lock" : "Unlock";
}
