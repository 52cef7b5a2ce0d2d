// Who is at the page. A user's token tells the name and the role; with the shared one, the name is asked for.
// All of it belongs to this tab alone.

import { post, Refusal } from "./api.js";
import { ask, tell } from "./dialog.js";
import { byId, el } from "./dom.js";

let linkChecked = Promise.resolve();

export const ownName = () => sessionStorage.user || sessionStorage.operator || "";

/** Resolves to whether there is a token, asking for it if need be. Only the stop and looking go `nameless`. */
export async function unlock({ nameless = false } = {}) {
  if (!sessionStorage.token) await askToken(nameless);
  if (nameless) return Boolean(sessionStorage.token);
  await linkChecked;
  if (sessionStorage.token && !ownName()) await askName();
  return Boolean(sessionStorage.token && ownName());
}

export const lock = () => keep({});

export function offerLock() {
  const takeFromAddress = () => {
    const token = new URLSearchParams(location.hash.slice(1)).get("token");
    if (!token) return;
    history.replaceState(null, "", location.pathname);
    keep({ token });
    linkChecked = holderOf(token).then(
      (holder) => sessionStorage.token === token && keep({ ...sessionStorage, ...holder }),
      (error) => {
        if (error.status !== 401) return;
        lock();
        tell("The link's token is wrong, so the controls stay locked.", true);
      },
    );
  };
  keep(sessionStorage);
  takeFromAddress();
  addEventListener("hashchange", takeFromAddress);
  byId("lock").onclick = () => (sessionStorage.token ? lock() : unlock({ nameless: true }));
  byId("operator").onclick = askName;
}

async function askToken(nameless) {
  let holder;
  const answer = await ask({
    title: "Unlock the page",
    body: el(
      "p",
      {},
      "Use your own token, or the shared one in the file ",
      el("code", {}, "token"),
      " of the daemon's state folder.",
    ),
    fields: [
      { label: "Token", name: "token", type: "password" },
      { label: "Your name, if the token is the shared one", name: "operator", optional: true },
    ],
    confirm: "Unlock",
    async submit({ token, operator }) {
      holder = await holderOf(token);
      if (!(holder.user || operator || nameless)) throw new Error("This is the shared token, so fill in your name.");
    },
  });
  if (!answer) return;
  keep({ ...answer, ...holder });
  dispatchEvent(new Event("acted"));
}

async function askName() {
  const fields = [{ label: "Your name, for the journal", name: "operator", value: ownName() }];
  const answer = await ask({ title: "Who is at this page?", fields, confirm: "Sign with it" });
  if (answer) keep({ ...sessionStorage, ...answer });
}

async function holderOf(token) {
  if (!/^[!-~]+$/.test(token)) throw new Refusal("that is no token", 401); // no HTTP header could carry it
  const { user, role } = await post("unlock", {}, token);
  return { user: user ?? "", role };
}

function keep({ token = "", operator = "", user = "", role = "" }) {
  Object.assign(sessionStorage, { token, operator, user, role });
  const looksOnly = role === "viewer";
  document.body.classList.toggle("viewer", looksOnly);
  for (const mode of byId("modes").children) mode.disabled = looksOnly;
  byId("lock").textContent = token ? "Lock" : "Unlock";
  const textContent = user ? `${user} (${role})` : operator || "Give your name";
  Object.assign(byId("operator"), { hidden: !token, disabled: Boolean(user), textContent });
}
