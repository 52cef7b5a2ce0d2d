// What an operator does with an order, from its proposal to its release.

import { act, actAtOnce, sentence } from "./act.js";
import { getPrintedOrder, whyNot } from "./api.js";
import { tell } from "./dialog.js";
import { button, el } from "./dom.js";
import { inFull, stationsOf } from "./names.js";
import { capital, count } from "./words.js";

export const orderOutage = (branch) => actAtOnce("orders", { kind: "outage", branches: [branch] });

/** The order is fixed here, so one that changes behind the question is refused, not approved unseen. */
export function approve({ id, steps, dark_buses: dark = [], released }, title, groups) {
  const row = (group) =>
    el("li", {}, capital(group.map(({ action, branch }) => `${action} ${inFull(branch)}`).join(", then ")));
  const manual = steps.filter(({ remote }) => !remote).length;
  const who = manual
    ? `It will wait for a crew at ${count(manual, "step")}:`
    : "The daemon will operate these switches:";
  const body = [
    sentence(`${title}. ${who}`),
    el("ol", { tabIndex: 0 }, groups.map(row)),
    dark.length > 0 && !released && el("p.warn", {}, `Supply is taken from ${stationsOf(dark).join(", ")}.`),
  ];
  return act("approve", { plan: id }, { title: `Approve order ${id}?`, body, confirm: "Approve" });
}

export function stepDone({ id, questioned }, { step, action, branch }) {
  const body = [
    el("p", {}, el("b", {}, `${capital(action)} ${inFull(branch)}`)),
    questioned
      ? el("p.bad", {}, `This overrules the meters: ${questioned}.`)
      : sentence("Enter it only on the crew's word. The order then goes on."),
  ];
  const confirm = questioned ? "Overrule" : "It is done";
  return act(`orders/${id}/done`, { step }, { title: `Has the crew done step ${step}?`, body, confirm });
}

export function release({ id }, title) {
  const body = sentence(
    `${title}. Confirm that the work is over, and that all people and earths are clear. The way back is then proposed.`,
  );
  return act(`orders/${id}/release`, {}, { title: `Release order ${id}?`, body, confirm: "Release" });
}

export function cancel({ id, state, released }, title) {
  let effect = released ? "The outage stays in force." : "Nothing has been switched.";
  if (state === "running") effect = "It ends at its next safe point, and what is done stays so. Call back any crew.";
  const question = { title: `Cancel order ${id}?`, body: sentence(`${title}. ${effect}`) };
  return act(`orders/${id}/cancel`, {}, { ...question, confirm: "Cancel the order", decline: "Keep it" });
}

export const printButton = (query) => button("", "Print order", () => print(query));

async function print(query) {
  const sheet = open(); // now, as a browser allows no new tab after a wait
  if (!sheet) return tell("The browser has blocked the order's tab. Allow pop-ups for this page.", true);
  try {
    sheet.location = URL.createObjectURL(await getPrintedOrder(query));
  } catch (failure) {
    sheet.close();
    tell(`The order cannot be printed: ${whyNot(failure)}.`, true);
  }
}
