// Asks the operator a question, and tells what the daemon replied.
// The dialog is not modal to the browser, so that the header's stop stays in reach.

import { button, byId, el } from "./dom.js";
import { capital } from "./words.js";

const REPLY_MS = 6000;
let replyTimer;
let cancel = () => {};

/**
 * Resolves to the values of the fields, or to null if the operator thinks better of it.
 * Once it is being submitted it cannot be cancelled, since that would not call the action back.
 * If `submit` throws, the dialog says why and stays, with what was typed. `typed` hears of every change.
 */
export function ask({ title, body = [], fields = [], confirm, decline = "Cancel", submit = async () => {}, typed = () => {} }) {
  cancel();
  const [dialog, before] = [byId("dialog"), document.activeElement];
  const problem = el("p.bad", { role: "alert", hidden: true });
  // Cancel comes first and takes the focus, so that a stray Enter agrees to nothing.
  const [no, yes] = [button("", decline, () => cancel()), el("button.primary", {}, confirm)];
  const waiting = el("p.quiet", { hidden: true }, "Sent. It cannot be called back; waiting for the daemon…");
  const heading = el("h3", { id: "dialog-title" }, title);
  const form = el("form", { noValidate: true }, heading, body, fields.map(fieldOf), problem, waiting, el("div.buttons", {}, no, yes));
  const setBusy = (busy) => {
    form.ariaBusy = busy ? "true" : null;
    [no.disabled, waiting.hidden] = [busy, !busy];
  };
  const values = () => Object.fromEntries([...new FormData(form)].map(([name, value]) => [name, value.trim()]));
  dialog.replaceChildren(form);
  show(true);
  return new Promise((resolve) => {
    const end = (answer) => {
      if (!form.isConnected) return resolve(answer);
      cancel = () => {};
      form.remove();
      show(false);
      before?.focus();
      resolve(answer);
    };
    cancel = () => form.ariaBusy || end(null);
    form.oninput = () => typed(values());
    form.onsubmit = async (event) => {
      event.preventDefault();
      if (form.ariaBusy) return;
      setBusy(true);
      try {
        const blank = fields.find(({ name, optional }) => !optional && !values()[name]);
        if (blank) throw new Error(`Fill in “${blank.label}”.`);
        await submit(values());
        end(values());
      } catch (error) {
        Object.assign(problem, { textContent: capital(error.message), hidden: false });
      }
      setBusy(false);
    };
  });
}

function fieldOf({ label, choices, options, optional, ...input }) {
  if (options) {
    const listed = [{ id: "", label: "Choose…" }, ...options].map((each) => new Option(each.label, each.id));
    return el("label", {}, label, el("select", input, listed));
  }
  if (!choices) return el("label", {}, label, el("input", { autocomplete: "off", maxLength: 200, ...input }));
  const choice = (value) => el("label.inline", {}, el("input", { type: "radio", ...input, value }), capital(value));
  return el("fieldset", {}, el("legend", {}, label), choices.map(choice));
}

function show(open) {
  for (const part of document.querySelectorAll("main, #modes, #lock")) part.inert = open;
  if (open) byId("dialog").show();
  else byId("dialog").close();
}

/** A refusal stays until it is dismissed or the next reply comes, also through a reload. */
export function tell(text, refused = false) {
  const reply = byId("reply");
  const hide = () => {
    reply.hidden = true;
    delete sessionStorage.refusal;
  };
  hide();
  Object.assign(reply, { hidden: false, className: refused ? "refused" : "" });
  reply.replaceChildren(el("span", {}, text), refused ? button("", "Dismiss", hide) : "");
  clearTimeout(replyTimer);
  if (refused) sessionStorage.refusal = text;
  else replyTimer = setTimeout(hide, REPLY_MS);
}

addEventListener("keydown", ({ key }) => key === "Escape" && setTimeout(() => cancel()));
if (sessionStorage.refusal) tell(sessionStorage.refusal, true);
