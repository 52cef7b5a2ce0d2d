// Who is at the page. The token and the name both belong to this tab alone.

import { post, Refusal } from "./api.js";
import { ask, tell } from "./dialog.js";
import { byId, el } from "./dom.js";

export const ownName = () => sessionStorage.operator ?? "";
export const signature = () => ownName() || "an operator";

/** Resolves to the token, asking for it if need be, or to undefined if the operator gives none. */
export async function unlock() {
  if (sessionStorage.token) return sessionStorage.token;
  const answer = await ask({
    title: "Unlock the controls",
    body: el("p", {}, "The token is in the file ", el("code", {}, "token"), " in the daemon's state folder."),
    fields: [{ label: "Token", name: "token", type: "password" }, nameField()],
    confirm: "Unlock",
    submit: ({ token }) => check(token),
  });
  if (answer) keep(answer.token, answer.operator);
  return answer?.token;
}

export const lock = () => keep("", "");

export function offerLock() {
  const takeFromAddress = () => {
    const token = new URLSearchParams(location.hash.slice(1)).get("token");
    if (!token) return;
    history.replaceState(null, "", location.pathname);
    keep(token, "");
    check(token).catch((error) => {
      if (error.status !== 401) return;
      lock();
      tell("The link's token is wrong, so the controls stay locked.", true);
    });
  };
  keep(sessionStorage.token ?? "", ownName());
  takeFromAddress();
  addEventListener("hashchange", takeFromAddress);
  byId("lock").onclick = () => (sessionStorage.token ? lock() : unlock());
  byId("operator").onclick = async () => {
    const answer = await ask({ title: "Who is at this page?", fields: [nameField()], confirm: "Sign with it" });
    if (answer) keep(sessionStorage.token, answer.operator);
  };
}

const nameField = () => ({ label: "Your name, for the journal", name: "operator", value: ownName(), optional: true });

async function check(token) {
  if (!/^[!-~]+$/.test(token)) throw new Refusal("that is no token", 401); // no HTTP header could carry it
  await post("unlock", {}, token);
}

function keep(token, name) {
  Object.assign(sessionStorage, { token, operator: name });
  byId("lock").textContent = token ? "Lock" : "Unlock";
  Object.assign(byId("operator"), { hidden: !token, textContent: name || "Give your name" });
}
