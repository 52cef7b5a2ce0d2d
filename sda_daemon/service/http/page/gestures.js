// Mouse, finger and keys on the diagram: drag to pan, wheel or pinch to zoom, and tap to choose.

const TAP_PX = { touch: 10, other: 4 };
const PAN_PX = 80;
const KEY_ZOOM = 1.6;
const ZOOM_PER_WHEEL_PX = 0.004;

/** Returns a function that does what a key does. */
export function followGestures(element, viewport, moved, tapped) {
  const pointers = new Map();
  let travelledPx = 0;
  const pixelOf = ({ clientX, clientY }) => {
    const { left, top } = element.getBoundingClientRect();
    return { x: clientX - left, y: clientY - top };
  };
  const keys = {
    "+": () => viewport.zoom(KEY_ZOOM),
    "=": () => viewport.zoom(KEY_ZOOM),
    "-": () => viewport.zoom(1 / KEY_ZOOM),
    0: () => viewport.fit(),
    ArrowLeft: () => viewport.pan(-PAN_PX, 0),
    ArrowRight: () => viewport.pan(PAN_PX, 0),
    ArrowUp: () => viewport.pan(0, PAN_PX),
    ArrowDown: () => viewport.pan(0, -PAN_PX),
  };
  const press = (key) => {
    keys[key]();
    moved();
  };
  const isTap = ({ pointerType }) => travelledPx <= (TAP_PX[pointerType] ?? TAP_PX.other);

  Object.assign(element, {
    onpointerdown(event) {
      this.setPointerCapture(event.pointerId);
      travelledPx = pointers.size ? Infinity : 0;
      pointers.set(event.pointerId, pixelOf(event));
    },
    onpointermove(event) {
      if (!pointers.has(event.pointerId)) return;
      const before = grip(pointers);
      pointers.set(event.pointerId, pixelOf(event));
      const after = grip(pointers);
      travelledPx += Math.hypot(after.x - before.x, after.y - before.y);
      if (isTap(event)) return;
      viewport.pan(before.x - after.x, after.y - before.y);
      if (before.spread && after.spread) viewport.zoom(after.spread / before.spread, after);
      moved();
    },
    onpointerup(event) {
      if (pointers.delete(event.pointerId) && isTap(event)) tapped(pixelOf(event), event.pointerType);
    },
    onpointercancel: (event) => pointers.delete(event.pointerId),
    onwheel(event) {
      event.preventDefault();
      const pixels = event.deltaY * (event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : 33);
      viewport.zoom(Math.exp(-ZOOM_PER_WHEEL_PX * pixels), pixelOf(event));
      moved();
    },
    onkeydown(event) {
      if (!(event.key in keys) || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      press(event.key);
    },
  });
  return press;
}

/** The middle of the first two pointers, and how far apart they are. */
function grip(pointers) {
  const [one, other = one] = pointers.values();
  const spread = Math.hypot(one.x - other.x, one.y - other.y);
  return { x: (one.x + other.x) / 2, y: (one.y + other.y) / 2, spread };
}
