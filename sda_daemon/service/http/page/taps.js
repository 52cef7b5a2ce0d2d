// What a tap on the diagram means. What is drawn wins over what is not: a mark, then a name, then the nearest.

import { LINE_PX } from "./labels.js";

const REACH_PX = { touch: 24, other: 12 };
const MARK_PX = 8;
const SWITCH_MARKS = ["open", "wasOpen", "unsure", "tagged", "planned", "alarm"];
const MOST_NEARBY = 8;

/** The element that was meant, and then the stations and switches that are too close to it to tell apart. */
export function tapped({ grid, marked, labels, frame }, pixel, pointer) {
  const reachPx = REACH_PX[pointer] ?? REACH_PX.other;
  const away = (element) => Math.hypot(frame.pixel(element).x - pixel.x, frame.pixel(element).y - pixel.y);
  const within = (elements, px) => elements.filter((each) => away(each) <= px).sort((one, other) => away(one) - away(other));
  const points = within([...grid.busbars, ...grid.branches.filter((each) => each.switchable || each.transformer)], reachPx);
  const [mark] = within(SWITCH_MARKS.flatMap((name) => marked[name]), MARK_PX);
  const isUnder = ({ x, y, width }) => pixel.x >= x && pixel.x <= x + width && pixel.y >= y && pixel.y <= y + LINE_PX;
  const named = [...labels.keys()].find((element) => isUnder(labels.get(element)));
  const [close] = within(points, MARK_PX);
  const meant = mark ?? named ?? close ?? grid.lineAt(frame.place(pixel), MARK_PX / 2 / frame.scale) ?? points[0] ?? grid.lineAt(frame.place(pixel), reachPx / frame.scale);
  return [meant ?? null, points.slice(0, MOST_NEARBY)];
}
