// What a tap on the diagram means. A switch's mark comes first, then what is hit or named, then what is near.

import { LINE_PX } from "./labels.js";

const REACH_PX = { touch: 24, other: 12 };
const MARK_PX = 8;
const POINT_PX = 5;
const SWITCH_MARKS = ["open", "wasOpen", "unsure", "tagged", "planned", "alarm"];
const MOST_NEARBY = 8;

/** The element that was meant, and then the stations and switches that are too close to it to tell apart. */
export function tapped({ grid, marked, labels, frame }, pixel, pointer) {
  const reachPx = REACH_PX[pointer] ?? REACH_PX.other;
  const away = (element) => Math.hypot(frame.pixel(element).x - pixel.x, frame.pixel(element).y - pixel.y);
  const within = (elements, px) =>
    elements.filter((each) => away(each) <= px).sort((one, other) => away(one) - away(other));
  const points = within(
    [...grid.busbars, ...grid.branches.filter((each) => each.switchable || each.transformer)],
    reachPx,
  );
  const [mark] = within(
    SWITCH_MARKS.flatMap((name) => marked[name]),
    MARK_PX,
  );
  const isUnder = ({ x, y, width }) => pixel.x >= x && pixel.x <= x + width && pixel.y >= y && pixel.y <= y + LINE_PX;
  const named = [...labels.keys()].find((element) => isUnder(labels.get(element)));
  const line = (px) => grid.lineAt(frame.place(pixel), px / frame.scale);
  const meant =
    mark ??
    within(points, POINT_PX)[0] ??
    named ??
    within(points, MARK_PX)[0] ??
    line(POINT_PX) ??
    points[0] ??
    line(reachPx);
  return [meant ?? null, points.slice(0, MOST_NEARBY)];
}
