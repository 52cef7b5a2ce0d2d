// Asks the operator a question, and tells what the daemon replied.

import { button, byId, el } from "./dom.js";

const REPLY_MS = 6000;
let replyTimer;

/** Resolves to the values of the fields, or to null if the operator thinks better of it. */
export function ask({ title, body = [], fields = [], confirm }) {
  const dialog = byId("dialog");
  const labels = fields.map(({ label, ...input }) =>
    el("label", {}, label, el("input", { required: true, autocomplete: "off", maxLength: 200, ...input })),
  );
  // Cancel comes first and takes the focus, so that a stray Enter agrees to nothing.
  const buttons = el(
    "div.buttons",
    {},
    button("", "Cancel", () => dialog.close()),
    el("button.primary", {}, confirm),
  );
  const form = el("form", {}, el("h3", { id: "dialog-title" }, title), body, labels, buttons);
  dialog.replaceChildren(form);
  dialog.showModal();
  return new Promise((resolve) => {
    let answer = null;
    form.onsubmit = (event) => {
      event.preventDefault();
      answer = Object.fromEntries([...new FormData(form)].map(([name, value]) => [name, value.trim()]));
      dialog.close();
    };
    dialog.onclose = () => resolve(answer);
  });
}

/** A refusal stays until it is clicked or the next reply comes. */
export function tell(text, refused = false) {
  const reply = byId("reply");
  const hide = () => (reply.hidden = true);
  Object.assign(reply, {
    textContent: text,
    hidden: false,
    className: refused ? "refused" : "",
    onclick: hide,
  });
  clearTimeout(replyTimer);
  if (!refused) replyTimer = setTimeout(hide, REPLY_MS);
}
