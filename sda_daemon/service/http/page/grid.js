// The grid's buses and branches as objects that know their place and each other.

export class Grid {
  constructor({ buses, branches }) {
    this.buses = buses.map((bus, index) => ({ ...bus, index, kind: "bus", branches: [] }));
    this.busbars = this.buses.filter((bus) => !bus.internal);
    const parallels = new Map();
    this.branches = branches.map((branch, index) => {
      const [from, to] = [this.buses[branch.from], this.buses[branch.to]];
      // The marks of parallel branches stand apart along their common line.
      const ends = [branch.from, branch.to].sort().join();
      const rank = parallels.get(ends) ?? 0;
      parallels.set(ends, rank + 1);
      const along = [0.5, 0.25, 0.75][rank % 3];
      return { ...branch, index, kind: "branch", from, to, ...between(from, to, along) };
    });
    this.branchById = new Map(this.branches.map((branch) => [branch.id, branch]));
    this.busById = new Map(this.buses.map((bus) => [bus.id, bus]));
    for (const branch of this.branches) {
      Object.assign(branch, { line: this.branches[branch.line], switches: [], ends: [branch.from, branch.to] });
      for (const bus of branch.ends) bus.branches.push(branch);
    }
    // A switch at the end of a cable stands in one station, which is then that cable's end.
    for (const branch of this.branches.filter((each) => each.line !== each)) {
      branch.station = branch.ends.find((bus) => !bus.internal) ?? branch.from;
      branch.line.switches.push(branch);
      branch.line.ends = branch.line.ends.map((bus) => (bus.internal && branch.ends.includes(bus) ? branch.station : bus));
    }
  }

  /** The bus or branch at a place, or null if there is none within reach. Points win over lines. */
  nearest(place, reach) {
    const away = (point) => Math.hypot(point.x - place.x, point.y - place.y);
    const least = (elements, distance) => {
      const best = elements.reduce(
        (one, other) => (distance(other) < distance(one) ? other : one),
        elements[0],
      );
      return best && distance(best) <= reach ? best : null;
    };
    return (
      least([...this.busbars, ...this.branches], away) ??
      least(this.branches, (line) => away(foot(line, place)))
    );
  }

  /** The elements whose name or id holds the text: by name before by id, and the shortest first. */
  find(text) {
    const plain = (words) => words.normalize().toLowerCase();
    const wanted = plain(text);
    const elements = [...this.branches, ...this.busbars];
    const by = (key) =>
      elements
        .filter((element) => element[key] && plain(element[key]).includes(wanted))
        .sort((one, other) => one[key].length - other[key].length);
    return [...new Set([...by("name"), ...by("id")])];
  }
}

export function kindOf(element) {
  if (element.kind === "bus") return element.source ? "Source" : "Bus";
  if (element.switchable) return "Switch";
  return element.transformer ? "Transformer" : "Line";
}

const between = (from, to, along) => ({
  x: from.x + along * (to.x - from.x),
  y: from.y + along * (to.y - from.y),
});

/** The point of a branch that is nearest to a place. */
function foot({ from, to }, place) {
  const [dx, dy] = [to.x - from.x, to.y - from.y];
  const along = ((place.x - from.x) * dx + (place.y - from.y) * dy) / (dx * dx + dy * dy || 1);
  return between(from, to, Math.min(1, Math.max(0, along)));
}
