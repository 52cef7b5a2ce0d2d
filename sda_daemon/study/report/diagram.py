"""A grid in two switch states, as one-line diagrams and as voltage profiles."""

from dataclasses import dataclass
from statistics import median_low
from typing import NamedTuple
from unicodedata import east_asian_width

import numpy as np

from sda_daemon.drawing import FeederColours, layout
from sda_daemon.grid import Flow, Network, feeders
from sda_daemon.grid.labels import bus_tag, site_of, switch_entry, switch_tag
from sda_daemon.grid.network import Bools, Floats, Ints
from sda_daemon.grid.topology import DARK, SOURCE
from sda_daemon.study.report.chart import Chart, number_axis

HALF_WIDTH = 440
FULL_WIDTH = 900
MOST_HEIGHT = 430
MARGIN = 22
MOST_BUSES_SIDE_BY_SIDE = 60
MOST_DOTS = 600
MOST_LABELS = 30
MOST_BUSES_ALL_NAMED = 60
NARROW, WIDE = frozenset(" .,:;'!|()-fijlrtI"), frozenset("mwMW@%")
GAP = 4
LINE_HEIGHT = 12


class OpenPoint(NamedTuple):
    """An open branch. It has `moved` if it is closed in the other state."""

    text: str
    title: str
    x: float
    y: float
    moved: bool


class Label(NamedTuple):
    """A text and its centre. The leader is an SVG path to what it names."""

    text: str
    x: float
    y: float
    leader: str = ""

    @property
    def width(self) -> float:
        """The text is drawn to exactly this, so that in no font can an edge or a neighbour cut it."""
        return sum(map(_width, self.text))

    def covers(self, other: "Label") -> bool:
        """Tell whether the two would overlap, or be read as one."""
        reach = (self.width + other.width) / 2 + GAP
        return abs(self.x - other.x) < reach and abs(self.y - other.y) < LINE_HEIGHT - 0.5


@dataclass(frozen=True)
class Diagram:
    """One state of the grid. Lines and buses are SVG paths under the name of their style."""

    width: int
    height: int
    stroke: float
    lines: dict[str, str]
    buses: dict[str, str]
    sources: list[list[float]]
    open_points: list[OpenPoint]
    labels: list[Label]
    stations: list[Label]


def diagrams(before: Network, after: Network) -> list[Diagram]:
    """Draw both states with the same places and colours: side by side, unless they need the width."""
    xy = layout(before)
    extent = np.maximum(xy.max(axis=0), 1)
    crowded = before.bus_lookup.has_names or (~before.internal).sum() > MOST_BUSES_SIDE_BY_SIDE
    wide = crowded and extent[0] > 1.3 * extent[1]
    width = FULL_WIDTH if wide else HALF_WIDTH
    scale = min((width - 2 * MARGIN) / extent[0], (MOST_HEIGHT - 2 * MARGIN) / extent[1])
    height = round(extent[1] * scale) + 2 * MARGIN
    places = ((xy - xy.max(axis=0) / 2) * [scale, -scale] + [width / 2, height / 2]).round(1)
    colours = FeederColours(before)
    moved = before.closed != after.closed
    return [_diagram(state, places, (width, height), colours.of(state), moved) for state in (before, after)]


def _diagram(network: Network, places: Floats, size: tuple[int, int], colour: Ints, moved: Bools) -> Diagram:
    one, other = network.circuit.from_bus, network.circuit.to_bus
    segments = np.hstack([places[one], places[other]])
    line_colour = np.maximum(colour[one], colour[other])
    lines = {_style(c): _path(segments[network.closed & (line_colour == c)]) for c in np.unique(colour)}
    busbars = ~network.internal
    dotted = busbars & (busbars.sum() <= MOST_DOTS)
    x, y = ((places[one] + places[other]) / 2).round(1).T.tolist()
    points = [
        OpenPoint(switch_tag(network, k), switch_entry(network, k), x[k], y[k], bool(moved[k]))
        for k in np.flatnonzero(~network.closed).tolist()
    ]
    taken = [Label("o", point.x, point.y) for point in points if point.moved]
    wanted = [Label(point.text, point.x, point.y) for point in points if point.moved]
    sources = _beside(_at(network, places, network.sources.tolist()[:MOST_LABELS]), taken, size[0])
    labels = _beside(wanted, taken, size[0]) if len(wanted) <= MOST_LABELS else []
    named = _stations(network, moved)
    taken += [Label("o", *places[bus]) for bus in named]
    return Diagram(
        *size,
        stroke=round(float(np.clip(7 / busbars.sum() ** 0.24, 0.7, 2.4)), 2),
        lines={"open": _path(segments[~network.closed]), **lines},
        buses={_style(c): _path(np.tile(places[dotted & (colour == c)], 2)) for c in np.unique(colour)},
        sources=places[network.sources].tolist(),
        open_points=sorted(points, key=lambda point: point.moved),
        labels=labels,
        stations=sources + _beside(_at(network, places, named), taken, size[0]),
    )


def _stations(network: Network, moved: Bools) -> list[int]:
    """Those that a crew is sent to, and on a small grid all the others after them."""
    sent_to = [site_of(network, k).station for k in np.flatnonzero(moved)[: 2 * MOST_LABELS].tolist()]
    others = np.flatnonzero(~network.internal).tolist()
    wanted = dict.fromkeys(sent_to + (others if len(others) <= MOST_BUSES_ALL_NAMED else []))
    return [bus for bus in wanted if bus not in network.sources]


def _at(network: Network, places: Floats, buses: list[int]) -> list[Label]:
    return [Label(bus_tag(network, bus), *places[bus].tolist()) for bus in buses]


def _beside(wanted: list[Label], taken: list[Label], width: int) -> list[Label]:
    """Put each whole text at the first corner of its point where there is room, and add it to `taken`."""
    before = len(taken)
    for point in wanted:
        text, half = point.text, point.width / 2
        for right, down in ((1, -1), (-1, 1), (1, 1), (-1, -1)):
            label = Label(
                text, round(point.x + right * (half + 5), 1), round(point.y + down * LINE_HEIGHT, 1)
            )
            if half + GAP <= label.x <= width - half - GAP and not any(map(label.covers, taken)):
                taken.append(label._replace(leader=f"M{point.x:g} {point.y:g}l{right * 6} {down * 8}"))
                break
    return taken[before:]


def _width(letter: str) -> float:
    if letter in WIDE or east_asian_width(letter) in "WF":
        return 10
    return 3.5 if letter in NARROW else 7.5 if letter.isupper() else 6


def voltage_profiles(before: Flow, after: Flow) -> list[Chart | None]:
    """Chart the voltage along every feeder, on the same axes. A state with no power flow has no chart."""
    flows = (before, after)
    depths = [_depth(flow.network) for flow in flows]
    voltages = np.concatenate([[], *(np.abs(f.voltage_pu[f.supplied]) for f in flows if f.converged)])
    limits = limits_near(before.network, voltages)
    x = number_axis("Lines from the source", np.concatenate(depths).astype(float), least_step=1)
    y = number_axis("Voltage, p.u.", np.concatenate([voltages, limits]))
    colours = FeederColours(before.network)
    charts: list[Chart | None] = []
    for flow, depth in zip(flows, depths, strict=True):
        chart = Chart(x, y, width=HALF_WIDTH, height=270)
        chart.draw("limit", ([(x.low, limit), (x.high, limit)] for limit in limits))
        if flow.converged:
            _draw_feeders(chart, flow, depth, colours.of(flow.network))
        charts.append(chart if flow.converged else None)
    return charts


def limits_near(network: Network, voltages_pu: Floats) -> list[float]:
    """Return the voltage limits that most buses have, where they are near enough to show on a chart."""
    finite = voltages_pu[np.isfinite(voltages_pu)]
    if not finite.size:
        return []
    reach = max(float(np.ptp(finite)) / 2, 0.01)
    circuit = network.circuit
    usual = (median_low(limit[~network.internal].tolist()) for limit in (circuit.v_min, circuit.v_max))
    return [limit for limit in usual if finite.min() - reach <= limit <= finite.max() + reach]


def _draw_feeders(chart: Chart, flow: Flow, depth: Ints, colour: Ints) -> None:
    parent = feeders(flow.network).parent_bus
    points = list(zip(depth.tolist(), np.abs(flow.voltage_pu).tolist(), strict=True))
    for c in np.unique(colour):
        buses = np.flatnonzero((colour == c) & (parent >= 0))
        chart.draw(f"profile {_style(c)}", ([points[parent[bus]], points[bus]] for bus in buses))


def _depth(network: Network) -> Ints:
    forest = feeders(network)
    depth = np.zeros(len(network.bus_ids), dtype=np.int64)
    for bus in forest.order[forest.parent_bus[forest.order] >= 0]:
        depth[bus] = depth[forest.parent_bus[bus]] + (network.circuit.z[forest.parent_branch[bus]] != 0)
    return depth


def _style(colour: int) -> str:
    return {SOURCE: "substation", DARK: "dark"}.get(colour, f"feeder{colour}")


def _path(segments: Floats) -> str:
    return "".join(f"M{a:g} {b:g}L{c:g} {d:g}" for a, b, c, d in segments.tolist())
