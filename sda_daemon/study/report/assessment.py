"""The assessment of one state in words, for the terminal and for its report."""

import math
from collections.abc import Iterator

import numpy as np

from sda_daemon.formats.breaches import breaches, dark_buses
from sda_daemon.grid.labels import bus_label, bus_tag, switch_tag
from sda_daemon.study.assessment.comparison import COLUMNS, Column
from sda_daemon.study.assessment.state import Assessment
from sda_daemon.study.report.diagram import diagrams
from sda_daemon.study.report.html import figure, render
from sda_daemon.study.report.solve import size_of

_OF_FEEDERS = (
    *COLUMNS[:5],
    Column("saifi", "SAIFI", "", ",.2f"),
    COLUMNS[5],
    Column("ens_kwh", "Unsupplied", "kWh", ",.0f"),
)
_OF_BUSES = (
    ("Highest fault current", "fault_ka_max", max, "kA", 2),
    ("Least fault current", "fault_ka_min", min, "kA", 2),
    ("Least hosting capacity", "hosting_kw", min, "kW", 0),
)


def assessment_report(found: Assessment) -> str:
    """Return the page of `sda assess --report`."""
    network, buses = found.network, found.buses
    own, feeder = np.flatnonzero(~network.internal).tolist(), found.flow.feeder.tolist()
    return render(
        "assessment.html",
        network=network,
        size=size_of(network),
        warnings=warnings(found),
        headlines=list(headlines(found)),
        columns=feeder_columns(found),
        feeders=feeder_rows(found),
        buses=[
            (bus_tag(network, bus), switch_tag(network, feeder[bus]) if feeder[bus] >= 0 else "", *figures)
            for bus, *figures in zip(own, *(buses[name] for _, name, *_ in _OF_BUSES), strict=True)
        ],
        most_kw=max(
            (
                kw
                for bus, kw in zip(own, buses["hosting_kw"], strict=True)
                if feeder[bus] >= 0 and math.isfinite(kw)
            ),
            default=0,
        ),
        picture=diagrams(found.normal, network)[1],
        assumed=found.assumed,
    )


def warnings(found: Assessment) -> list[str]:
    """Who is dark, and each limit that the state passes."""
    flow = found.flow
    said = [dark_buses(flow), *(breaches(flow) if flow.converged else [flow.failure])]
    return [f"{each[0].upper()}{each[1:].removesuffix('.')}." for each in said if each]


def headlines(found: Assessment) -> Iterator[tuple[str, str, str]]:
    """Each figure's name, its value, and a remark."""
    yield "SAIFI", figure(found.saifi, 3), "interruptions a year"
    yield "SAIDI", f"{figure(found.saidi_h, 3)} h", "a year"
    yield "Energy not supplied", f"{figure(found.ens_kwh, 0)} kWh", "a year, at these loads"
    worst = f"summed over each fault; at most {figure(found.worst_n1_kw, 0)} kW in one"
    yield "Dark after N-1", f"{figure(found.unserved_n1_kw, 0)} kW", worst
    own = np.flatnonzero(~found.network.internal).tolist()
    for title, name, extreme, unit, decimals in _OF_BUSES:
        if known := [pair for pair in zip(found.buses[name], own, strict=True) if math.isfinite(pair[0])]:
            value, bus = extreme(known)
            yield title, f"{figure(value, decimals)} {unit}", f"at {bus_label(found.network, bus)}"
        else:
            yield title, "not known", ""


def feeder_columns(found: Assessment) -> list[Column]:
    return [column for column in _OF_FEEDERS if column.applies_to(found.network)]


def feeder_rows(found: Assessment) -> list[list[str]]:
    columns = feeder_columns(found)
    return [
        [switch_tag(found.network, head), *(column.text(figures) for column in columns)]
        for head, figures in found.by_head.items()
    ]
