// Light or dark, as the system has it unless the operator chose. Plots take their colours from theme.css.

import { byId, el } from "./dom.js";

const root = document.documentElement;
const systemIsDark = matchMedia("(prefers-color-scheme: dark)");
const resolved = new Map();

/** The present value of a colour of theme.css. */
export function colour(name) {
  if (!resolved.has(name)) {
    const probe = root.appendChild(el("i", { style: `color: var(--${name})` }));
    resolved.set(name, getComputedStyle(probe).color);
    probe.remove();
  }
  return resolved.get(name);
}

export function followTheme(redraw) {
  const changed = () => {
    resolved.clear();
    redraw();
  };
  root.dataset.theme = localStorage.theme ?? "system";
  systemIsDark.onchange = changed;
  byId("theme").onclick = () => {
    const dark = root.dataset.theme === "system" ? systemIsDark.matches : root.dataset.theme === "dark";
    root.dataset.theme = localStorage.theme = dark ? "light" : "dark";
    changed();
  };
}
