// Finds a bus or a switch by a part of its name or id.

import { button, byId, el, fill } from "./dom.js";
import { kindOf } from "./grid.js";
import { titleOf } from "./names.js";
import { figure } from "./words.js";

const MOST_MATCHES = 8;

export function offerSearch(find, reveal) {
  const [finder, input, list] = ["finder", "search", "matches"].map(byId);
  const choose = (element) => {
    input.value = "";
    byId("diagram").focus();
    reveal(element);
  };
  input.oninput = input.onfocus = () => {
    const text = input.value.trim();
    const matches = text ? find(text) : [];
    const rest = matches.length - MOST_MATCHES;
    list.hidden = !text;
    fill(
      list,
      matches
        .slice(0, MOST_MATCHES)
        .map((match) => button("", titleOf(match, kindOf(match)), () => choose(match))),
      rest > 0 && el("p.empty", {}, `and ${figure(rest, 0)} more`),
      !matches.length && el("p.empty", {}, "Nothing has such a name or id"),
    );
  };
  // Safari gives a clicked button no focus, and the list would close before the click.
  list.onmousedown = (event) => event.preventDefault();
  finder.addEventListener("focusout", ({ relatedTarget }) => (list.hidden = !finder.contains(relatedTarget)));
  finder.onkeydown = (event) => {
    const stops = [input, ...list.querySelectorAll("button")];
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (step) stops[stops.indexOf(event.target) + step]?.focus();
    else if (event.key === "Enter" && event.target === input) stops[1]?.click();
    else return;
    event.preventDefault();
  };
  addEventListener("keydown", (event) => {
    if (event.key !== "/" || event.target.closest("input, dialog")) return;
    event.preventDefault();
    input.focus();
  });
}
