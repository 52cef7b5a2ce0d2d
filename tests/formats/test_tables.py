"""Tables as people save them give the published figures of the 33-bus grid."""

import csv
import io
import re
import sys
import zipfile

import openpyxl
import pytest

from sda_daemon import InputError, load_network
from sda_daemon.formats import save_state
from sda_daemon.formats.tables import Table, read_sheets, xlsxfile
from tests.support.grid_files import IEEE33_KW, ieee33, loss_kw, refusal, switched, write
from tests.support.needs import ROOT

GRID = ieee33()
TIES = ["33", "34", "35", "36", "37"]


def buses(header="id|p_kw|q_kvar|base_kv|source", scale=1):
    rows = [[f"Süd {b['id']}", b["p_kw"] * scale, b["q_kvar"] * scale, 12.66, ""] for b in GRID["buses"]]
    rows[0][-1] = "yes"
    return [header.split("|"), *rows]


def branches(header="id|from|to|r_ohm|x_ohm|closed", words=("false", "true"), scale=1):
    return [header.split("|")] + [
        [
            b["id"],
            f"Süd {b['from']}",
            f"Süd {b['to']}",
            b["r_ohm"] * scale,
            b["x_ohm"] * scale,
            words[b["closed"]],
        ]
        for b in GRID["branches"]
    ]


def as_csv(rows, separator=",", decimal=".", encoding="utf-8", **options):
    text = io.StringIO()
    cells = ([str(c).replace(".", decimal) if isinstance(c, float) else c for c in row] for row in rows)
    csv.writer(text, delimiter=separator, **options).writerows(cells)
    return text.getvalue().encode(encoding)


def as_xlsx(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append([None if cell == "" else cell for cell in row])
    book.save(content)
    return content.getvalue()


def pair(folder, bus_rows=None, branch_rows=None, **style):
    write(folder, as_csv(branch_rows or branches(), **style), "branches.csv")
    return write(folder, as_csv(bus_rows or buses(), **style), "buses.csv")


def read_table(path):
    (sheet,) = read_sheets(path, path.read_bytes())
    return Table.of(sheet, 0, len(sheet.rows))


def assert_is_ieee33(path):
    assert loss_kw(path) == pytest.approx(IEEE33_KW, abs=1e-3)
    assert load_network(path).open_branches == TIES
    assert load_network(path).bus_ids[32] == "Süd 33"


@pytest.mark.parametrize(
    "style",
    [
        {},
        {"separator": ";", "decimal": ",", "encoding": "cp1252"},
        {"separator": "\t", "encoding": "utf-16"},
        {"decimal": ",", "encoding": "utf-8-sig", "quoting": csv.QUOTE_ALL},
        {"separator": "|", "lineterminator": "\r"},
    ],
    ids=str,
)
def test_a_style_of_csv_is_read_and_kept(tmp_path, style):
    def dressed(rows):
        return [["Feeder 7, winter peak"], [], [h.upper() for h in rows[0]], *rows[1:9], [""] * 4, *rows[9:]]

    path = pair(tmp_path, dressed([*buses(), ["Total", 3715, 2300]]), dressed(branches()), **style)
    for way_in in (path, tmp_path / "branches.csv", tmp_path):
        assert_is_ieee33(way_in)
    save_state(path, switched(load_network(path), "7", "33"), tmp_path / "out")
    after = branches()
    after[7][-1], after[33][-1] = "false", "true"
    assert (tmp_path / "out" / "branches.csv").read_bytes() == as_csv(dressed(after), **style)
    assert (tmp_path / "out" / "buses.csv").read_bytes() == path.read_bytes()


def test_units_in_the_headers_are_honoured(tmp_path):
    in_mw = buses("Bus|P (MW)|Q [MVAr]|Base voltage in kV|Slack", scale=1e-3)
    assert_is_ieee33(
        pair(tmp_path, in_mw, branches("Line|From bus|To bus|R (mΩ)|X [mOhm]|Status", scale=1e3))
    )
    per_km = [[*row, 500] for row in branches("No.|Sending bus|Receiving bus|R (Ω/km)|X Ω/km|State", scale=2)]
    per_km[0][-1] = "Length (m)"
    assert_is_ieee33(pair(tmp_path, in_mw, per_km))
    assert_is_ieee33(pair(tmp_path, in_mw, branches("Name|From|To|R1 [Ohm]|X1 [Ohm]|Status")))
    per_unit = [["Base MVA", 10], *branches("id|from|to|r (p.u.)|x_pu|closed", scale=10 / 12.66**2)]
    in_mw[:1] = [["Bus", "P", "Q", "Base", "Source"], ["", "MW", "Mvar", "kV"]]
    assert_is_ieee33(pair(tmp_path, in_mw, per_unit))


@pytest.mark.parametrize(
    ("column", "words"),
    [
        ("Status", ("Open", "Closed")),
        ("closed", ("0", "1")),
        ("closed", ("FALSCH", "WAHR")),
        ("state", ("NO", "NC")),
        ("Tie switch", ("NO", "NC")),
        ("Switch status", ("open", "closed")),
        ("Tie", ("x", "")),
        ("normally open", ("yes", "no")),
    ],
)
def test_a_state_is_read_and_written_in_the_tables_own_words(tmp_path, column, words):
    rows = branches(f"id|from|to|r_ohm|x_ohm|{column}", words)
    path = pair(tmp_path, None, rows)
    assert_is_ieee33(path)
    save_state(path, switched(load_network(path), "7", "33"), path)
    rows[7][-1], rows[33][-1] = words
    assert (tmp_path / "branches.csv").read_bytes() == as_csv(rows)


def test_one_table_with_each_load_beside_its_branch_is_a_grid(tmp_path):
    loads = {row[0]: row[1:3] for row in buses()} | {"to": ["PL (kW)", "QL (kvar)"]}
    rows = [row[1:] + (loads[row[2]] if row[-1] != "false" else ["-", "-"]) for row in branches()]
    assert_is_ieee33(write(tmp_path, as_csv([["base_kv", 12.66], *rows]), "paper.csv"))


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_a_table_without_a_state_gains_a_column_for_it(tmp_path, kind):
    meshed = [row[:-1] for row in branches()]
    content = as_csv([*buses(), ["Lines"], *meshed]) if kind == "csv" else as_xlsx(A=buses(), B=meshed)
    path = write(tmp_path, content, f"grid.{kind}")
    save_state(path, switched(load_network(path), *TIES), path)
    assert_is_ieee33(path)


def rezipped(content, change):
    out = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(out, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)))
    return out.getvalue()


@pytest.mark.parametrize("words", [(False, True), (0, 1), ("open", "closed"), ("open", "")])
def test_a_workbook_keeps_its_formulas_and_their_values(tmp_path, words):
    loads = [["Winter peak"], [], *([None, *row] for row in buses())]
    loads[4][2] = "=2*50"
    content = as_xlsx(Notes=[["Drawn in 2019"]], Knoten=loads, Leitungen=branches(words=words))
    assert 'sheet "Knoten", row 5, column "p_kw": "=(a formula' in refusal(write(tmp_path, content))
    path = write(
        tmp_path, rezipped(content, lambda xml: re.sub(rb"</f><v ?(/>|></v>)", b"</f><v>100</v>", xml))
    )
    assert_is_ieee33(path)
    save_state(path, switched(load_network(path), "7", "33"), tmp_path / "out.xlsx")
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    assert [book["Knoten"]["C5"].value, book["Notes"]["A1"].value] == ["=2*50", "Drawn in 2019"]
    assert book["Leitungen"]["F8"].value == words[0]
    assert load_network(tmp_path / "out.xlsx").open_branches == ["7", *TIES[1:]]


def with_textbook_types():
    return [[*row[:-1], {"source": "type", "yes": 1, "": 3}[row[-1]]] for row in buses()]


def changed(rows, row, column, value):
    rows[row][column : column + 1] = [value]
    return rows


@pytest.mark.parametrize(
    ("bus_rows", "branch_rows", "message"),
    [
        (changed(buses(), 0, 1, "P"), None, 'buses.csv: line 1: "P" has no unit that sda knows'),
        (changed(buses(), 0, 1, "P (hp)"), None, '"P (hp)" has no unit that sda knows'),
        (changed(buses(), 0, 1, "Winter kW"), None, '"Winter kW" is not a column'),
        (changed(buses(), 0, 2, "P (MW)"), None, '"p_kw", "P (MW)" mean the same'),
        (changed(buses(), 4, 1, "about 5"), None, 'line 5, column "p_kw": "about 5" is not a number'),
        (changed(buses(), 1, 4, ""), None, "no bus is a source"),
        (with_textbook_types(), None, "most buses are of type 3"),
        (None, changed(branches(), 0, 5, "closd"), 'did you mean "closed"?'),
        (None, changed(branches(), 0, 2, "towards"), 'there is no column "to"'),
        (None, changed(branches(), 3, 5, "maybe"), 'line 4, column "closed": "maybe" is neither'),
        (None, changed(branches(), 3, 6, "7"), "line 4: 7 cells under a header of 6"),
        (None, changed(branches(), 3, 3, ""), 'branch "3": "r_ohm" is missing'),
        (None, changed(branches(), 0, 3, "r_pu"), '"base_mva, 10"'),
        (None, changed(branches(), 0, 3, "r_ohm_per_km"), 'needs "length_km"'),
        (None, branches(words=("", "x")), 'line 34, column "closed": empty'),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause(tmp_path, bus_rows, branch_rows, message):
    assert message in refusal(pair(tmp_path, bus_rows, branch_rows))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.234", "0,5"], [1234, 0.5]),
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1,234", "2.5"], [1234, 2.5]),
        (["1.234,5", "1 234,5", "1'234.5", "−2", "1,5E-3"], [1234.5, 1234.5, 1234.5, -2, 0.0015]),
    ],
)
def test_the_other_numbers_settle_what_a_separator_means(tmp_path, cells, values):
    path = write(tmp_path, as_csv([["n", "value"], *enumerate(cells)], ";"))
    assert read_table(path).numbers(1).tolist() == values


def test_a_number_that_nothing_settles_is_not_guessed(tmp_path):
    with pytest.raises(InputError, match=r'line 2, column "value": "1.234" may be 1.234 or 1234'):
        read_table(write(tmp_path, "n;value\n1;1.234\n2;700\n")).numbers(1)


def test_only_the_files_named_alike_belong_together(tmp_path):
    write(tmp_path, as_csv(branches(scale=2)), "south_lines.csv")
    path = write(tmp_path, as_csv(buses()), "north_nodes.csv")
    assert "found no table of branches" in refusal(path)
    write(tmp_path, as_csv(branches()), "North_Lines.CSV")
    assert_is_ieee33(path)
    assert load_network(path).name == "north"


def test_a_workbook_of_pandapowers_is_not_taken_for_our_tables(tmp_path):
    content = as_xlsx(bus=buses(), line=branches(), ext_grid=[["bus", "vm_pu"], [0, 1]])
    assert "save the net with to_json" in refusal(write(tmp_path, content))


def test_a_workbook_without_the_extra_says_what_to_install(tmp_path, monkeypatch):
    path = write(tmp_path, as_xlsx(A=buses(), B=branches()))
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert "sda-daemon[formats]" in refusal(path)


def test_a_damaged_workbook_and_one_that_unpacks_past_the_limit_are_refused(tmp_path, monkeypatch):
    content = as_xlsx(A=buses(), B=branches())
    assert "not an xlsx workbook that can be read" in refusal(write(tmp_path, content[:2000]))
    monkeypatch.setattr(xlsxfile, "MAX_FILE_BYTES", len(content))
    assert "unpacks to more than the limit" in refusal(write(tmp_path, content))


@pytest.mark.parametrize(("end", "filler"), [(b"</cellXfs>", b"<xf/>"), (b"</row>", b"<c/>")])
def test_a_workbook_with_a_flood_of_styles_or_cells_is_refused_unparsed(tmp_path, monkeypatch, end, filler):
    content = rezipped(as_xlsx(A=buses()), lambda xml: xml.replace(end, filler * 400_000 + end, 1))
    monkeypatch.delattr(openpyxl, "load_workbook")
    assert "past the limit" in refusal(write(tmp_path, content))


def test_the_manuals_tables_are_a_grid(tmp_path):
    manual = (ROOT / "docs" / "formats.md").read_text()
    for name, text in zip(
        ("buses", "branches"), re.findall(r"```csv\n(.*?)```", manual, re.DOTALL), strict=True
    ):
        write(tmp_path, text, f"{name}.csv")
    network = load_network(tmp_path)
    assert (network.open_branches, network.load_kva.real.sum(), network.notes) == (["L3"], 2000, ())
