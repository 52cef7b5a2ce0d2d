// What an operator can do. Whatever can lead to switching asks first; the stop does not.

import { post, Refusal } from "./api.js";
import { ask, tell } from "./dialog.js";
import { el } from "./dom.js";
import { inFull, switchCalled } from "./names.js";
import { lock, operatorName, unlock } from "./operator.js";
import { capital } from "./words.js";

const MODES = {
  advisory: "The daemon will advise, and never switch.",
  approve: "The daemon will carry out each plan that an operator approves.",
  auto: "The daemon will operate switches without asking.",
  off: "The daemon will start no switching.",
};

const sentence = (text) => el("p", {}, text);

export const stop = () => act("stop", {});

/** The plan is fixed here, so one that changes behind the question is refused, not approved unseen. */
export function approve(plan, gain, pairs) {
  const row = (pair) =>
    el("li", {}, capital(pair.map(({ action, branch }) => `${action} ${inFull(branch)}`).join(", then ")));
  const body = [sentence(`${gain}. The daemon will operate these switches:`), el("ol", {}, pairs.map(row))];
  return act("approve", { plan }, { title: `Approve plan ${plan}?`, body, confirm: "Approve" });
}

export function setMode(mode, stopped, basis) {
  const body = [sentence(MODES[mode]), stopped ? sentence("This also releases the stop.") : ""];
  return act("mode", { mode, basis }, { title: `Change to ${mode} mode?`, body, confirm: "Change mode" });
}

export function tag(branch) {
  const fields = [
    { label: "Reason", name: "reason", maxLength: 500 },
    { label: "Owner", name: "owner", value: localStorage.operator ?? "" },
  ];
  const body = sentence("The daemon will not operate it until every tag on it is lifted.");
  return act("tag", { branch }, { title: `Tag ${switchCalled(branch)}`, body, fields, confirm: "Tag" });
}

export function untag(branch, owner, basis) {
  const body = sentence(
    `This lifts the tags of ${owner}. With no tag left, the daemon may operate the switch.`,
  );
  return act(
    "untag",
    { branch, owner, basis },
    { title: `Lift the tag on ${switchCalled(branch)}?`, body, confirm: "Lift" },
  );
}

export function clear(branch, alarm, basis) {
  const title = branch ? `Clear ${switchCalled(branch)}?` : "Clear every switch?";
  const body = [sentence(capital(alarm)), sentence("Once it is cleared, the daemon may switch there again.")];
  return act("clear", { branch: branch ?? undefined, basis }, { title, body, confirm: "Clear" });
}

async function act(route, body, question = null) {
  const token = await unlock();
  const answers = token && (question ? await ask(question) : {});
  if (!answers) return;
  try {
    tell(capital((await post(route, { ...body, ...answers, by: operatorName() }, token)).text));
  } catch (error) {
    if (error.status === 401) lock();
    const unanswered = "The daemon did not answer. Check the history before you count on this action.";
    tell(error instanceof Refusal ? `Refused: ${error.message}` : unanswered, true);
  }
  dispatchEvent(new Event("acted"));
}
