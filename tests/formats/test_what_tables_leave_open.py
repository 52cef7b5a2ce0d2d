"""Nothing in a table is passed over in silence, and a guess never ends in advice.

The grid is a ring of four buses that loses 136.81 kW in pandapower while L4 is open.
"""

import io
import resource
import subprocess
import sys
import unicodedata

import openpyxl
import pytest
from click.testing import CliRunner

from sda_daemon import InputError, load_network
from sda_daemon.cli import main
from sda_daemon.formats import IEEE33, convert, save_state
from sda_daemon.grid import power_flow
from tests.support.grid_files import refusal, switched, write

BUSES = "id,p_kw,q_kvar,base_kv,source\nA,0,0,12.66,yes\nB,1200.5,400,,\nC,800,250,,\nD,1500,350.5,,\n"
BARE = "id,base_kv,source\nA,12.66,yes\nB\nC\nD\n"
LOADS = "bus,p_kw,q_kvar\nB,1200.5,400\nC,800,250\nD,1500,350.5\n"
HEAD, TIE = "id,from,to,r_ohm,x_ohm", "L4,A,D,0.7,0.4"
TREE = ["L1,A,B,0.9,0.5", "L2,B,C,1.1,0.6", "L3,C,D,0.8,0.45"]


def lines(column="closed", closed="yes", opened="no"):
    return "\n".join([f"{HEAD},{column}", *(f"{row},{closed}" for row in TREE), f"{TIE},{opened}\n"])


def files(folder, **texts):
    first, *_ = [write(folder, text, f"{name}.csv") for name, text in texts.items()]
    return first


def workbook(text, styles=(), hidden=None, struck=()):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in text.splitlines():
        book.active.append([float(c) if c[:1].isdigit() else c or None for c in row.split(",")])
    for cell, style in dict(styles).items():
        book.active[cell].number_format = style
    for cell in struck:
        book.active[cell].font = openpyxl.styles.Font(strike=True)
    if hidden:
        book.active.row_dimensions[hidden].hidden = True
    book.save(content)
    return content.getvalue()


def the_ring(path, **options):
    network = load_network(path, **options)
    assert power_flow(network).loss_kw == pytest.approx(136.81, abs=0.005)
    assert (~network.closed).sum() == 1
    return network


@pytest.mark.parametrize(
    "text",
    [
        BUSES + lines("Status", "N.C.", "N.O."),
        BUSES + lines("Status", "In service", "Out-of-service"),
        BUSES + lines("State", "normally_closed", "normally_open"),
        BUSES.replace("p_kw,q_kvar", "Real load (kW),Reactive power at receiving bus (kvar)") + lines(),
        BUSES.replace("id,p_kw,q_kvar,base_kv,source", "Bus,Load,,Base,Source\n,kW,kvar,kV") + lines(),
        BUSES + lines().replace(f"{HEAD},closed", "Line,Bus,,Impedance,,Status\n,From,To,R (ohm),X (ohm)"),
        BUSES.replace("800", "800 kW") + lines(),
        BARE + "Loads\n" + LOADS + lines(),
        BARE + lines() + "id,bus,p_kw,q_kvar\n1,B,1200.5,400\n2,C,800,250\n3,D,1000,350.5\n4,D,500,0\n",
        BUSES.replace("1500", "1800") + lines() + "PV plants\nbus,p_kw,q_kvar\nD,300,0\n",
        BUSES.replace("source", "type").replace("yes", "substation") + lines(),
        "Base voltage: 12.66 kV\n" + BUSES.replace("12.66", "") + lines(),
        BUSES + lines().replace(TIE, f"#L5,B,D,0.1,0.1,yes\n{TIE}"),
        "source,A\n" + BUSES.replace("source", "type").replace("yes", "").replace("5,,", "5,,3") + lines(),
    ],
    ids=range(14),
)
def test_each_way_to_lay_out_the_ring_is_the_ring(tmp_path, text):
    the_ring(write(tmp_path, text, "grid.csv"))


def test_files_named_alike_are_read_and_others_are_named(tmp_path):
    profile = "time,bus,p_kw\n00:00,B,1\n"
    path = files(
        tmp_path, n_loads=LOADS, n_nodes=BARE, n_lines=lines(), n_extra="a,b", n_gens=profile, s_loads=LOADS
    )
    notes = " ".join(the_ring(path).notes)
    assert '"n_extra.csv"' in notes and "n_gens.csv" in notes and "s_loads" not in notes


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        ({"g": BUSES + "\n".join([HEAD, *TREE, "Reserve", TIE])}, 'the row "Reserve" may be a title'),
        ({"g": BUSES + "\n".join([HEAD, *TREE, "# ties", TIE])}, "a comment speaks of ties"),
        ({"g": BUSES + lines("Zustand", "zu", "auf")}, 'column "Zustand" may hold states'),
        ({"g": BUSES + lines().replace(f"{TIE},no", f"{HEAD}\n{TIE}")}, "other tables of branches"),
        (
            {"buses": BUSES, "lines": "\n".join([HEAD, *TREE]), "tie_lines": f"{HEAD}\n{TIE}"},
            "taken as closed",
        ),
        (
            {"buses": BUSES, "lines": "\n".join([HEAD, *TREE, TIE]), "switches": "line,pos\nL4,0"},
            "is not read",
        ),
        (
            {
                "g": BUSES.replace("source", "vm_pu").replace("yes", "1").replace("250,,", "250,,0.98")
                + lines()
            },
            "taken for sources",
        ),
        (
            {
                "g": BUSES.replace("source", "kind")
                .replace("yes", "substation")
                .replace("5,,", "5,,substation")
                + lines()
            },
            "taken for sources",
        ),
        ({"g": "id,base_kv,source,type\nA,1,yes,\nB,1,no,slack\nC\nD\n" + lines()}, "which is meant"),
        ({"buses": BUSES, "lines": lines(), "loads": LOADS}, "a load in two tables"),
        ({"buses": BARE, "lines": lines(), "capacitors": "bus,q_kvar\nD,300"}, '"shunt_kvar"'),
        ({"g": "base_kv,10\nNo,p_kw,q_kvar,,from,to,r_ohm,x_ohm\n3,9,9,,1,2,1,1"}, "another table"),
        ({"g": "base_kv,10\nfrom,to,r_ohm,x_ohm,Node,p_kw,q_kvar\n1,2,1,1,3,9,9"}, "another table"),
        ({"g": workbook(BUSES.replace("400,,", "400,,,,Bus,P (kW)") + lines())}, "another table"),
        (
            {"g": "base_kv,12.66\n" + BUSES + lines("closed,base_kv", "yes,11", "no,11")},
            "not that of its buses",
        ),
        ({"g": "base_kv,10\nbase_kv,20\n" + BUSES + lines()}, "set twice"),
        ({"g": BUSES.replace("800", "0.8 MW") + lines()}, "in the unit of its header"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_guess_that_would_change_the_answer_is_a_question(tmp_path, texts, cause):
    assert cause in refusal(files(tmp_path, **texts))


def test_a_power_under_a_merged_cell_that_says_generation_is_no_load(tmp_path):
    header = "Bus,Generation,,Load,,Base (kV),Source\n,P (kW),Q (kvar),P (kW),Q (kvar)\n"
    rows = "".join(row.replace(",", ",9,9,", 1) + "\n" for row in BUSES.splitlines()[1:])
    assert "Generation (P (kW))" in " ".join(the_ring(write(tmp_path, header + rows + lines())).notes)


@pytest.mark.parametrize("header", ["v_min_pu", "Vmin (%)"])
def test_a_limit_in_per_cent_is_the_limit_that_it_shows(tmp_path, header):
    in_cell = workbook(f"{header},0.95\n{BUSES}{lines()}", {"B1": "0.0%"})
    for content in (in_cell, f"{header},95 %\n{BUSES}{lines()}"):
        assert the_ring(write(tmp_path, content)).circuit.v_min[1] == pytest.approx(0.95)


def test_what_a_workbook_only_shows_is_not_passed_over(tmp_path):
    text = BUSES + lines()
    assert "row 3 is hidden" in the_ring(write(tmp_path, workbook(text, {"B3": '0 "kW"'}, 3))).notes[0]
    assert "unit of its header" in refusal(write(tmp_path, workbook(text, {"B3": '0 "MW"'})))
    assert "per cent" in refusal(write(tmp_path, workbook(text, {"B3": "0%"})))
    assert "(struck through)" in refusal(write(tmp_path, workbook(text, struck=["B3"])))
    assert (
        "row 11 is struck"
        in the_ring(write(tmp_path, workbook(text + "L5,B,D,1,1", struck=["A11"]))).notes[0]
    )


def test_a_map_says_which_column_is_which(tmp_path):
    buses = BUSES.replace("id,p_kw,q_kvar,base_kv,source", "Knoten,Wirklast,q_kvar,Un (kV),Netz,P (kW)")
    text = buses + lines("Ein").replace(HEAD, "Nr,Von,Nach,R,X")
    names = '[buses]\nid="Knoten"\np_kw="wirklast"\nsource="Netz"\nignore=["P (kW)"]\n'
    names += '[branches]\nid="Nr"\nfrom="Von"\nto="Nach"\nr_ohm="R"\n"X (ohm)"="X"\nclosed="Ein"\n'
    path, columns = write(tmp_path, text, "grid.csv"), write(tmp_path, names, "map.toml")
    the_ring(path, columns=columns)
    run = CliRunner().invoke(main, ["solve", str(path), "--columns", str(columns), "--out", str(path)])
    assert run.exit_code == 0 and path.read_text() == text.replace(",no", ",yes").replace("0.6,yes", "0.6,no")
    for wrong, cause in (
        (("Von", "Vom"), 'no table has the header "vom"'),
        (("[buses]", "[bus]"), "map.toml: bus: give"),
    ):
        with pytest.raises(InputError, match=cause):
            load_network(path, columns=write(tmp_path, names.replace(*wrong), "map.toml"))


@pytest.mark.parametrize("out", ["out.json", "out.csv", "out.xlsx"])
def test_what_describes_a_device_is_read_and_converted(tmp_path, out):
    buses = BUSES.replace("source", "source,Name,Customers,Priority").replace("400,,", "400,,,=Mill,120,2.5")
    path = write(tmp_path, buses + lines("closed,Name,Remote", "yes,12,", "no,Quay tie,yes"), "grid.csv")
    for network in (convert(path, tmp_path / out), the_ring(tmp_path / out)):
        assert (network.bus_names[1], network.customers[1], network.priority[1]) == ("=Mill", 120, 2.5)
        assert network.branch_names[2:] == ("12", "Quay tie")
        assert network.remote.tolist() == [False, False, False, True]


@pytest.mark.parametrize(("encoding", "word"), [("cp1251", "Мост"), ("gbk", "北站"), ("utf-16-le", "Мост")])
def test_an_encoding_is_given_for_reading_and_kept_in_writing(tmp_path, encoding, word):
    text = f"{word}\n{BUSES}{lines().replace('L4', word)}"
    path = write(tmp_path, text.encode(encoding), "grid.csv")
    if "utf" not in encoding:
        assert "--encoding" in load_network(path).notes[0]
        with pytest.raises(InputError, match="line 1: the text is not utf-8"):
            load_network(path, encoding="utf-8")
    save_state(path, switched(the_ring(path, encoding=encoding), word), path, encoding)
    assert path.read_bytes() == text.replace(",no", ",yes").encode(encoding)


def test_ids_that_differ_only_in_unicode_form_are_one(tmp_path):
    composed, apart = "Café", unicodedata.normalize("NFD", "Café")
    network = the_ring(write(tmp_path, BUSES.replace("D", composed) + lines().replace("D", apart)))
    assert network.bus_index[composed] == network.bus_index[apart] == 3
    text = IEEE33.read_text().replace('"to": "18"', f'"to": "{apart}"').replace('"18"', f'"{composed}"')
    assert load_network(write(tmp_path, text)).bus_ids[17] == composed
    assert "listed 2 times" in refusal(write(tmp_path, text.replace('"id": "5"', f'"id": "{apart}"')))


def test_a_small_file_is_read_in_little_memory():
    code = "import sys, pathlib, runpy; runpy.run_path(sys.argv[1])['read_bytes'](pathlib.Path(sys.argv[1]))"
    module = IEEE33.parents[1] / "formats" / "files.py"

    def limited():
        resource.setrlimit(resource.RLIMIT_AS, (120_000_000,) * 2)

    subprocess.run([sys.executable, "-c", code, module], preexec_fn=limited, check=True)
