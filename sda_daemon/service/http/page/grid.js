// The grid's buses and branches as objects that know their place and each other.

export class Grid {
  #spellings;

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
      branch.line.ends = branch.line.ends.map((bus) =>
        bus.internal && branch.ends.includes(bus) ? branch.station : bus,
      );
    }
  }

  /** The branch that passes nearest to a place, if one is within reach. */
  lineAt(place, reach) {
    const away = (line) => Math.hypot(foot(line, place).x - place.x, foot(line, place).y - place.y);
    return this.branches.filter((line) => away(line) <= reach).sort((one, other) => away(one) - away(other))[0];
  }

  /** Whether the closed switches make a loop, or join two sources. */
  hasLoop(closed) {
    const groups = this.buses.map(({ index, source }) => (source ? -1 : index));
    const root = (bus) => {
      while (bus >= 0 && groups[bus] !== bus) bus = groups[bus] = groups[groups[bus]] ?? -1;
      return bus;
    };
    const joins = ({ from, to }) => {
      const [one, other] = [root(from.index), root(to.index)];
      if (one !== other) groups[Math.max(one, other)] = Math.min(one, other);
      return one !== other;
    };
    const { true: switches = [], false: fixed = [] } = Object.groupBy(
      this.branches.filter(({ index }) => closed[index]),
      ({ switchable }) => switchable,
    );
    fixed.forEach(joins);
    return !switches.every(joins);
  }

  /** The elements whose name or id has each word of the text. Those that have it in one piece come first. */
  find(text) {
    const phrase = plain(text);
    const words = phrase.split(/[\s,]+/);
    this.#spellings ??= ["name", "id"].flatMap((key) =>
      [...this.branches, ...this.busbars]
        .filter((element) => element[key])
        .sort((one, other) => one[key].length - other[key].length)
        .map((element) => [element, `${plain(element[key])}\n${plain(spelledOut(element[key]))}`]),
    );
    const matches = this.#spellings.filter(([, spelling]) => words.every((word) => spelling.includes(word)));
    const whole = matches.filter(([, spelling]) => spelling.includes(phrase));
    return [...new Set([...whole, ...matches].map(([element]) => element))];
  }
}

const UNMARKED = { ß: "ss", æ: "ae", œ: "oe", ø: "o", ł: "l", đ: "d", ð: "d", þ: "th", ı: "i" };
const SPELLED_OUT = { ä: "ae", ö: "oe", ü: "ue", ø: "oe", å: "aa" };

/** As typed on a keyboard without accents: "muller" for "Müller", or else "mueller". */
const plain = (text) => replaced(text.normalize("NFKD").toLowerCase().replace(/\p{M}/gu, ""), UNMARKED);
const spelledOut = (text) => replaced(text.normalize().toLowerCase(), SPELLED_OUT);
const replaced = (text, letters) => text.replace(/[^ -~]/g, (letter) => letters[letter] ?? letter);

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
