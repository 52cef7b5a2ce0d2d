// How an action gets to the daemon: unlocked, signed, asked about, sent and answered.

import { post, Refusal } from "./api.js";
import { ask, tell } from "./dialog.js";
import { el } from "./dom.js";
import { lock, ownName, unlock } from "./operator.js";
import { capital } from "./words.js";

export const sentence = (text) => el("p", {}, text);

/** Resolves to something true once the daemon has done it. */
export async function act(route, body, question) {
  return (await unlock()) && ask({ ...question, submit: (answers) => send(route, { ...body, ...answers }) });
}

/** For what moves nothing, and so needs no question. */
export async function actAtOnce(route, body) {
  return (
    (await unlock()) &&
    send(route, body).then(
      () => true,
      (error) => tell(error.message, true),
    )
  );
}

export async function send(route, body) {
  try {
    tell(capital((await post(route, { ...body, by: ownName() || "an operator" })).text));
  } catch (cause) {
    if (cause.status === 401) lock();
    const unanswered = "The daemon did not answer. Check the history before you count on this action.";
    throw new Error(cause instanceof Refusal ? `Refused: ${cause.message}` : unanswered, { cause });
  } finally {
    dispatchEvent(new Event("acted"));
  }
}
