// The part of the grid that the diagram shows, and the way between its places and pixels.

const MARGIN_PX = 34;
const CLOSE_UP_PX = 45; // the length of a typical branch at which ids can be read

export class Viewport {
  #element;
  #extent;
  #own = null; // centre and scale, once the operator has moved; until then the whole grid fits

  constructor(element, buses) {
    this.#element = element;
    this.#extent = buses.reduce(([x, y], bus) => [Math.max(x, bus.x), Math.max(y, bus.y)], [0, 0]);
  }

  /** The centre, and the pixels to one unit. */
  get #view() {
    const [width, height] = this.#extent;
    const room = (pixels, units) => Math.max(pixels - 2 * MARGIN_PX, 1) / Math.max(units, 1);
    const scale = Math.min(room(this.#element.clientWidth, width), room(this.#element.clientHeight, height));
    return this.#own ?? { x: width / 2, y: height / 2, scale };
  }

  /** The view as it is now, for one drawing. */
  frame() {
    const { x, y, scale } = this.#view;
    const { clientWidth: width, clientHeight: height } = this.#element;
    const [left, top] = [x - width / 2 / scale, y + height / 2 / scale];
    const [right, bottom] = [2 * x - left, 2 * y - top];
    return {
      scale,
      xRange: [left, right],
      yRange: [bottom, top],
      shows: (place) => place.x >= left && place.x <= right && place.y >= bottom && place.y <= top,
      // Within a screen of the view: as far as one drag can bring into it.
      nears: ({ from, to }) =>
        Math.abs(from.x + to.x - 2 * x) - Math.abs(from.x - to.x) <= 3 * (right - left) &&
        Math.abs(from.y + to.y - 2 * y) - Math.abs(from.y - to.y) <= 3 * (top - bottom),
      pixel: (place) => ({ x: (place.x - left) * scale, y: (top - place.y) * scale }),
      place: (pixel) => ({ x: left + pixel.x / scale, y: top - pixel.y / scale }),
    };
  }

  fit() {
    this.#own = null;
  }

  show([left, right], [bottom, top]) {
    const scale = this.#element.clientWidth / (right - left);
    this.#own = { x: (left + right) / 2, y: (bottom + top) / 2, scale };
  }

  zoom(factor) {
    this.#own = { ...this.#view, scale: this.#view.scale * factor };
  }

  pan(rightPx, upPx) {
    const { x, y, scale } = this.#view;
    this.#own = { x: x + rightPx / scale, y: y + upPx / scale, scale };
  }

  /** Brings a place into view, close enough to read. */
  reveal(place) {
    const { scale, shows } = this.frame();
    if (scale >= CLOSE_UP_PX * 0.7 && shows(place)) return;
    this.#own = { x: place.x, y: place.y, scale: Math.max(scale, CLOSE_UP_PX) };
  }
}
