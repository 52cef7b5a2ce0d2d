// What an operator can do. Whatever can lead to switching asks first; the stop does not.

import { act, actAtOnce, send, sentence } from "./act.js";
import { Refusal } from "./api.js";
import { tell } from "./dialog.js";
import { switchCalled } from "./names.js";
import { ownName, unlock } from "./operator.js";
import { capital } from "./words.js";

const MODES = {
  advisory: "The daemon will advise, and never switch.",
  approve: "The daemon will carry out each plan that an operator approves.",
  auto: "The daemon will operate switches without asking.",
  off: "The daemon will start no switching.",
};
const CLEARS = {
  loop_standing: "The daemon will then leave this loop alone. It may be closed, and it becomes yours to open.",
  fault: "The daemon will no longer offer the way back to normal.",
  other: "Once it is cleared, the daemon may switch there again.",
};
const STOP_PATIENCE_MS = 1500;
const STOP_UNCONFIRMED = "The stop is NOT confirmed: the daemon has not answered. Switches may still move.";

export async function stop() {
  if (!(await unlock({ nameless: true }))) return;
  tell("Stop sent…");
  sessionStorage.refusal = STOP_UNCONFIRMED; // should the page be reloaded before the answer
  const overdue = setTimeout(() => tell(STOP_UNCONFIRMED, true), STOP_PATIENCE_MS);
  await send("stop", {}).catch((error) =>
    tell(error.cause instanceof Refusal ? `The stop has failed. ${error.message}` : STOP_UNCONFIRMED, true),
  );
  clearTimeout(overdue);
}

export function setMode(mode, stopped, basis) {
  const body = [sentence(MODES[mode]), stopped ? sentence("This also releases the stop.") : ""];
  return act("mode", { mode, basis }, { title: `Change to ${mode} mode?`, body, confirm: "Change mode" });
}

export async function tag(branch, { reason = "", owner } = {}) {
  delete sessionStorage.unfinishedTag;
  if (!(await unlock())) return;
  const fields = [
    { label: "Reason", name: "reason", maxLength: 500, value: reason },
    { label: "Owner", name: "owner", value: owner ?? ownName() },
  ];
  const body = sentence("The daemon will not operate it until every tag on it is lifted.");
  const typed = (values) => (sessionStorage.unfinishedTag = JSON.stringify([branch, values]));
  if (reason) typed({ reason, owner });
  await act("tag", { branch }, { title: `Tag ${switchCalled(branch)}`, body, fields, confirm: "Tag", typed });
  delete sessionStorage.unfinishedTag;
}

/** Goes on with the tag that was being typed when the page was reloaded. */
export function resumeTag() {
  if (sessionStorage.unfinishedTag) tag(...JSON.parse(sessionStorage.unfinishedTag));
}

export function untag({ branch, owner, reason, basis }) {
  const body = [
    sentence(`${owner}: ${reason}`),
    sentence("With no other tag left, the daemon may operate the switch."),
  ];
  const title = `Lift this tag on ${switchCalled(branch)}?`;
  return act("untag", { branch, owner, reason, basis }, { title, body, confirm: "Lift" });
}

export const acknowledge = ({ id }) => actAtOnce("ack", { alarm: id });

/** One call takes back a switch's failure first, and only the next its loop or its fault. */
export async function clear({ kind, subject, text, basis }, alsoMarked) {
  const body = [sentence(capital(text)), sentence(CLEARS[kind] ?? CLEARS.other)];
  const title =
    kind === "loop_standing" ? `Take over the loop of ${switchCalled(subject)}?` : `Clear ${switchCalled(subject)}?`;
  const confirm = kind === "loop_standing" ? "Take over" : "Clear";
  if ((await act("clear", { branch: subject, basis }, { title, body, confirm })) && kind in CLEARS && alsoMarked) {
    await send("clear", { branch: subject }).catch((error) => tell(error.message, true));
  }
}

export function repaired({ subject, text }) {
  const body = [
    sentence(capital(text)),
    sentence("Confirm that the fault is mended and every crew is clear. The way back to normal will then be offered."),
  ];
  return act("repaired", { branch: subject }, { title: "Is the fault repaired?", body, confirm: "Repaired" });
}

/** `lines` are those that the crew may have found it on. */
export function locate(breaker, lines) {
  const fields = [{ label: "Found on", name: "branch", options: lines }];
  const body = sentence("The daemon will then offer to supply all that can be parted from that line.");
  const title = `Where is the fault behind ${switchCalled(breaker)}?`;
  return act("locate", { breaker }, { title, body, fields, confirm: "Enter" });
}

export function enterPosition(branch) {
  const fields = [{ label: "Position", name: "state", choices: ["open", "closed"] }];
  const body = sentence("This moves nothing. The daemon will rely on your word until the switch reports itself.");
  const title = `Enter the position of ${switchCalled(branch)}`;
  return act("set", { branch }, { title, body, fields, confirm: "Enter" });
}

export function confirmNormal() {
  const body = sentence(
    "The daemon will rely on it that each manual switch without a position is as in the network file.",
  );
  return act("set-normal", {}, { title: "Are the manual switches normal?", body, confirm: "They are" });
}
