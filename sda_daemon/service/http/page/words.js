// Numbers and times as an operator reads them. Times are seconds since the epoch, shown in local time.

export function figure(value, decimals = Math.abs(value) >= 10000 ? 0 : 1) {
  if (!Number.isFinite(value)) return "–";
  const digits = {
    minimumFractionDigits: decimals,
    maximumFractionDigits: decimals,
    signDisplay: "negative",
  };
  return value.toLocaleString("en", digits).replace("-", "−");
}

export const percent = (share) => figure(share === null ? null : 100 * share, 0);

export const count = (number, noun) => `${figure(number, 0)} ${noun}${number === 1 ? "" : "s"}`;

export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/** The time of day, and the date too if it is not today's. */
export function clock(time) {
  const date = new Date(time * 1000);
  const timeOfDay = date.toLocaleTimeString("en-GB");
  if (date.toDateString() === new Date().toDateString()) return timeOfDay;
  return `${date.toLocaleDateString("en-GB", { day: "numeric", month: "short" })} ${timeOfDay}`;
}

export function duration(seconds) {
  const whole = Math.max(0, Math.round(seconds));
  if (whole < 120) return `${whole} s`;
  if (whole < 7200) return `${Math.floor(whole / 60)} min`;
  return `${Math.floor(whole / 3600)} h ${Math.floor((whole % 3600) / 60)} min`;
}

/** The first few names, and how many more there are. */
export function some(names, most) {
  const rest = names.length - most;
  return names.slice(0, most).join(", ") + (rest > 0 ? ` and ${figure(rest, 0)} more` : "");
}
