"""A grid and a profile in seeded random layouts, spellings and units.

Each must read as the clean one does, or be refused with its place. No figure that matters is passed over.
"""

import csv
import io
import random
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

from sda_daemon import InputError, load_network
from sda_daemon.formats.profiles import load_profiles
from sda_daemon.grid import power_flow
from tests.support.grid_files import write
from tests.support.needs import ROOT

RING_KW = 136.807  # by pandapower
RING = load_network(ROOT / "tests" / "formats" / "inputs" / "ring.json")
LINES = [
    ("L1", "A", "B", 0.9, 0.5),
    ("L2", "B", "C", 1.1, 0.6),
    ("L3", "C", "D", 0.8, 0.45),
    ("L4", "A", "D", 0.7, 0.4),
]
LOADS = {"A": (0, 0), "B": (1200.5, 400), "C": (800, 250), "D": (1500, 350.5)}
PLACE = re.compile(r"line \d|row \d|column|no table|bus \"")


class Figure(float):
    """A number that matters, and the unit that its cell repeats."""

    unit = ""


def quantity(chance, names, units, values):
    """A column, with its unit in the header, in a row of its own or in the cells."""
    name, (unit, factor) = chance.choice(names.split("|")), chance.choice(list(units.items()))
    cells = [Figure(round(value * factor, 9)) for value in values]
    form = chance.choice(["{} ({})", "{} [{}]", "{}_{}", "{} in {}", "{}", "below"])
    for cell in cells if form == "{}" else ():
        cell.unit = f" {unit}"
    return [name, unit, *cells] if form == "below" else [form.format(name, unit), "", *cells]


def words(chance, names, cells):
    return [chance.choice(names.split("|")), "", *cells]


def table(chance, columns):
    if chance.random() < 0.3:
        columns.append(words(chance, "Remarks|Owner", ["ours"] * (len(columns[0]) - 2)))
    header, units, *rows = map(list, zip(*chance.sample(columns, len(columns)), strict=True))
    header = [
        chance.choice([str, str.upper, str.lower])(cell) if "m" not in cell else cell for cell in header
    ]
    return [header, *[units] * any(units), *chance.sample(rows, len(rows))]


def grid_sheets(chance):
    ids, starts, ends, r, x = zip(*LINES, strict=True)
    closed, opened = chance.choice(
        [("closed", "open"), ("1", "0"), ("NC", "NO"), ("yes", "no"), ("TRUE", "FALSE")]
    )
    ohms = {"Ω": 1, "ohm": 1, "mΩ": 1000}
    branches = [
        words(chance, "id|Line|Branch No.", ids),
        words(chance, "from|From bus|Sending end bus|Sending node|fbus", starts),
        words(chance, "to|To bus|Receiving end bus|To node no.|tbus", ends),
        quantity(chance, "R|Resistance|Line resistance", ohms, r),
        quantity(chance, "X|Reactance|Series reactance", ohms, x),
        words(chance, "closed|Status|Switch state", [closed] * 3 + [opened]),
    ]
    is_one = chance.random() < 0.3
    p, q = zip(*([LOADS[bus] for bus in "BCDA"] if is_one else LOADS.values()), strict=True)
    loads = [
        quantity(chance, "P|PL|Real power|Active load", {"kW": 1, "MW": 1e-3, "W": 1e3}, p),
        quantity(chance, "Q|QL|Reactive power", {"kvar": 1, "Mvar": 1e-3}, q),
    ]
    key, _, kv = quantity(chance, "Base voltage|Nominal voltage|base", {"kV": 1}, [12.66])
    settings = [["Feeder 7, winter peak"]] * chance.randrange(2) + [[key, kv, *filter(None, [_])]]
    if is_one:
        return [settings + table(chance, branches + loads)]
    buses = [words(chance, "id|Bus|Node no.", LOADS), words(chance, "source|Slack", ["yes", "", "", ""])]
    first, second = chance.sample([table(chance, branches), table(chance, buses + loads)], 2)
    beside = [[*a, "", *b] for a, b in zip(first, second, strict=False)]
    return chance.choice(
        [[settings + first, second], [[*settings, *first, [], *second]]] * 3 + [[settings + beside]]
    )


TIMES = pd.date_range("2025-03-18 00:00", periods=8, freq="30min")
POWERS_KW = {"B": np.linspace(900.5, 1250.5, 8), "D": np.linspace(1400, 700, 8)}


def profile_sheets(chance):
    header, *forms = chance.choice(
        [
            ("time", "%Y-%m-%d %H:%M"), ("Read at", "%d.%m.%Y %H:%M"), ("Timestamp", "%m/%d/%Y %I:%M %p"),
            ("Date|Time", "%d %b %Y", "%H:%M:%S"), ("Date|Hour", "%Y%m%d", "%H%M"), ("Hour", "%H%M"),
            ("Year|Month|Day|Hour|Minute", "%Y", "%m", "%d", "%H", "%M"), ("Time (UTC)", "%Y-%m-%dT%H:%MZ"),
        ]
    )  # fmt: skip
    times = [[name, "", *TIMES.strftime(form)] for name, form in zip(header.split("|"), forms, strict=True)]
    units = {"kW": 1, "MW": 1e-3, "kWh": 0.5, "Wh": 500}
    if chance.random() < 0.3:
        columns = [column + column[2:] for column in times] + [words(chance, "bus|Node", "B" * 8 + "D" * 8)]
        columns.append(quantity(chance, "P|Load", units, np.concatenate(list(POWERS_KW.values()))))
    else:
        columns = times + [quantity(chance, f"{bus}|Bus {bus}", units, kw) for bus, kw in POWERS_KW.items()]
    header, units, *rows = map(list, zip(*chance.sample(columns, len(columns)), strict=True))
    preamble = [["Meter", "17"], ["Exported by us"]][: chance.randrange(3)]
    return [[*preamble, header, *[units] * any(units), *rows[:: chance.choice([1, -1])]]]


def saved(folder, sheets, style, changed=None):
    separator, mark, encoding = style

    def shown(cell):
        if not isinstance(cell, Figure):
            return cell
        value = cell * 1.5 if cell is changed else float(cell)
        return (
            value if separator is None and not cell.unit else f"{value:.10g}".replace(".", mark) + cell.unit
        )

    if separator is not None:
        text = io.StringIO()
        csv.writer(text, delimiter=separator).writerows(map(shown, row) for rows in sheets for row in rows)
        return write(folder, text.getvalue().encode(encoding), "table.csv")
    book = openpyxl.Workbook()
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"Table {number}")
        for row in rows:
            sheet.append([None if cell == "" else shown(cell) for cell in row])
    book.save(folder / "table.xlsx")
    return folder / "table.xlsx"


def grid_figures(path):
    return [power_flow(load_network(path)).loss_kw]


def profile_figures(path):
    profiles = load_profiles(path, RING)
    loads = np.array([profiles.load_kva(step).real for step in range(len(profiles))])
    return [profiles.durations_s.sum(), *loads[:, RING.bus_index["B"]], *loads[:, RING.bus_index["D"]]]


@pytest.mark.parametrize(
    ("sheets_of", "figures_of", "clean"),
    [
        (grid_sheets, grid_figures, [RING_KW]),
        (profile_sheets, profile_figures, [4 * 3600, *POWERS_KW["B"], *POWERS_KW["D"]]),
    ],
)
def test_a_layout_is_read_rightly_or_refused_and_every_figure_counts(
    tmp_path, sheets_of, figures_of, clean, seeds=120
):
    refused = 0
    for seed in range(seeds):
        chance = random.Random(seed)
        sheets = sheets_of(chance)
        style = chance.choice(
            [(",", ".", "utf-8"), (";", ",", "utf-8-sig"), ("\t", ".", "utf-16"), (None, ".", "")]
        )
        try:
            figures = figures_of(saved(tmp_path, sheets, style))
        except InputError as error:
            assert PLACE.search(str(error)), seed
            refused += 1
            continue
        assert figures == pytest.approx(clean, rel=1e-5), seed
        live = [
            c
            for rows in sheets
            for row in rows
            if "L4" not in row
            for c in row
            if isinstance(c, Figure) and c
        ]
        assert figures_of(saved(tmp_path, sheets, style, chance.choice(live))) != pytest.approx(figures), seed
    assert refused < seeds / 6
