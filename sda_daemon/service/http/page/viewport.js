// The part of the grid that the diagram shows, and the way between its places and pixels.
// A place is in units of a typical branch's length, with y pointing up.

const MARGIN_PX = 40;
const CLOSE_UP_PX = 60;
const CLOSEST_PX = 1500;

export class Viewport {
  #element;
  #buses;
  #own = null; // centre and scale, once the operator has moved; until then the whole grid fits

  constructor(element, buses) {
    this.#element = element;
    this.#buses = corners(buses);
  }

  get #view() {
    return this.#own ?? this.#around(this.#buses);
  }

  /** The view as it is now, for one drawing. */
  frame() {
    const { x, y, scale } = this.#view;
    const { clientWidth: width, clientHeight: height } = this.#element;
    const [left, top] = [x - width / 2 / scale, y + height / 2 / scale];
    const [right, bottom] = [2 * x - left, 2 * y - top];
    return {
      scale,
      width,
      height,
      shows: (place) => place.x >= left && place.x <= right && place.y >= bottom && place.y <= top,
      crosses: ({ from, to }) =>
        Math.abs(from.x + to.x - 2 * x) - Math.abs(from.x - to.x) <= right - left &&
        Math.abs(from.y + to.y - 2 * y) - Math.abs(from.y - to.y) <= top - bottom,
      pixel: (place) => ({ x: (place.x - left) * scale, y: (top - place.y) * scale }),
      place: (pixel) => ({ x: left + pixel.x / scale, y: top - pixel.y / scale }),
    };
  }

  fit() {
    this.#own = null;
  }

  /** The place under the pixel stays where it is. Zooming out ends at the whole grid. */
  zoom(factor, pixel) {
    const { x, y, scale } = this.#view;
    const fixed = pixel ? this.frame().place(pixel) : { x, y };
    const widest = this.#around(this.#buses).scale;
    if (scale * factor <= widest) return this.fit();
    const kept = 1 / Math.min(factor, Math.max(CLOSEST_PX / scale, 1));
    this.#move(fixed.x + (x - fixed.x) * kept, fixed.y + (y - fixed.y) * kept, scale / kept);
  }

  pan(rightPx, upPx) {
    const { x, y, scale } = this.#view;
    this.#move(x + rightPx / scale, y + upPx / scale, scale);
  }

  /** Brings places into view, as close as they can all be read. */
  reveal(places) {
    const { scale, shows } = this.frame();
    if (scale >= CLOSE_UP_PX / 2 && places.every(shows)) return;
    const view = this.#around(corners(places));
    this.#own = { ...view, scale: Math.min(view.scale, Math.max(scale, CLOSE_UP_PX)) };
  }

  /** The centre stays on the grid, so that it cannot be lost from sight. */
  #move(x, y, scale) {
    const [low, high] = this.#buses;
    const within = (value, axis) => Math.min(high[axis], Math.max(low[axis], value));
    this.#own = { x: within(x, "x"), y: within(y, "y"), scale };
  }

  #around([low, high]) {
    const room = (pixels, axis) => Math.max(pixels - 2 * MARGIN_PX, 1) / Math.max(high[axis] - low[axis], 1);
    const scale = Math.min(room(this.#element.clientWidth, "x"), room(this.#element.clientHeight, "y"));
    return { x: (low.x + high.x) / 2, y: (low.y + high.y) / 2, scale };
  }
}

const corners = (places) =>
  [Math.min, Math.max].map((most) => places.reduce((a, b) => ({ x: most(a.x, b.x), y: most(a.y, b.y) })));
