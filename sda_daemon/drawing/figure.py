"""A switch state as a plotly figure, for notebooks."""

import html
from typing import Any

import numpy as np

from sda_daemon.drawing.colours import FeederColours
from sda_daemon.drawing.places import layout
from sda_daemon.grid import DARK, SOURCE, Flow, Network, bus_label, switch_in_full
from sda_daemon.grid.network import Bools, Floats

_HUES = dict(enumerate(("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00")))
_HUES |= {SOURCE: "#1b2530", DARK: "#c5ccd4"}


def state_figure(before: Network, after: Flow) -> Any:
    """Draw the grid after switching, coloured by feeder, with the switches that move marked."""
    from plotly import graph_objects as go

    network, xy = after.network, layout(before)
    one, other = network.circuit.from_bus, network.circuit.to_bus
    colour, figure = FeederColours(before).of(network), go.Figure()

    def lines(chosen: Bools, **style: object) -> None:
        gaps = np.full((np.count_nonzero(chosen), 2), np.nan)
        x, y = np.stack([xy[one[chosen]], xy[other[chosen]], gaps], axis=1).reshape(-1, 2).T
        figure.add_scatter(x=x, y=y, mode="lines", line=style, hoverinfo="skip", showlegend=False)

    def points(places: Floats, texts: list[str], name: str | None, **style: object) -> None:
        hover = {"text": [html.escape(text, quote=False) for text in texts], "hoverinfo": "text"}
        x, y = places.T
        figure.add_scatter(x=x, y=y, mode="markers", marker=style, name=name, showlegend=bool(name), **hover)

    lines(~network.closed, color="#9aa5b1", dash="dot", width=1)
    for each in np.unique(colour).tolist():
        lines(network.closed & (np.maximum(colour[one], colour[other]) == each), color=_HUES[each], width=2)
    buses, v_pu = np.flatnonzero(~network.internal).tolist(), np.abs(after.voltage_pu)
    texts = [f"{bus_label(network, bus)}: {v_pu[bus]:.4f} p.u." for bus in buses]
    points(xy[buses], texts, None, color=[_HUES[each] for each in colour[buses].tolist()], size=5)
    texts = [bus_label(network, bus) for bus in network.sources.tolist()]
    points(xy[network.sources], texts, "Source", color=_HUES[SOURCE], size=11, symbol="square")
    for name, chosen, symbol, fill in (
        ("Stays open", ~before.closed & ~network.closed, "circle", "#ffffff"),
        ("Open", before.closed & ~network.closed, "circle", "#ffe14d"),
        ("Close", ~before.closed & network.closed, "diamond", "#ffe14d"),
    ):
        texts = [f"{name}: {switch_in_full(network, k)}" for k in np.flatnonzero(chosen).tolist()]
        middles = (xy[one[chosen]] + xy[other[chosen]]) / 2
        points(middles, texts, name, color=fill, size=11, symbol=symbol, line={"width": 1.5})
    return figure.update_layout(
        title=html.escape(f"{network.name}: {after.loss_kw:,.2f} kW of loss", quote=False),
        template="plotly_white",
        xaxis={"visible": False},
        yaxis={"visible": False, "scaleanchor": "x"},
    )
