"""Scripts as people write them. Expected figures are OpenDSS's, from a run of its own."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from benchmarks.unbalanced_grids import OpenDss
from sda_daemon import InputError, load_network, solve
from sda_daemon.cli import main
from sda_daemon.formats.detect import read
from sda_daemon.grid import find_branch, power_flow
from sda_daemon.grid.phases.loads import phase_loads_kva, with_phase_loads
from tests.support.scripts import RING, network_of, saved

MIXED = Path(__file__).with_name("every_element.dss")
TEXT = MIXED.read_text().replace("New Load.never", "! ").replace("/*", "!").replace("*/", "!")


@pytest.fixture(scope="module")
def reading():
    return read(MIXED)


@pytest.fixture(scope="module")
def mixed(reading):
    return reading.three_phase


def assert_same_voltages(flow, judge, tolerance_pu):
    circuit, network = judge.circuit, flow.network
    for name, volts in zip(circuit.AllNodeNames, circuit.AllBusVolts.view(complex), strict=True):
        bus, phase = network.bus_index[name.partition(".")[0]], int(name.partition(".")[2])
        if phase < 4 and name != "y.3":
            expected = volts / (network.base_kv[bus] * 1000 / np.sqrt(3))
            assert flow.phase_voltage_pu[bus, phase - 1] == pytest.approx(expected, abs=tolerance_pu), name


def test_the_own_power_flow_is_that_of_opendss_for_every_kind_of_element(mixed):
    judge, flow = OpenDss(TEXT), power_flow(mixed)
    assert flow.loss_kw == pytest.approx(judge.loss_kw(), rel=1e-4)
    assert flow.feasible
    assert_same_voltages(flow, judge, 1e-5)


def test_it_stays_so_round_a_closed_loop_at_the_taps_that_opendss_settles_on(mixed):
    judge = OpenDss(TEXT + "Solve\nClose Line.Tie 1")
    looped = mixed.at(closed=mixed.closed | (np.array(mixed.branch_ids) == "tie"))
    flow = power_flow(looped).confirmed()
    assert flow.loss_kw == pytest.approx(judge.loss_kw(), rel=1e-5)
    assert flow.estimate().loss_kw == pytest.approx(flow.loss_kw, rel=1e-4)
    assert_same_voltages(flow.estimate(), judge, 2e-5)
    assert power_flow(mixed).confirmed().loss_kw == pytest.approx(OpenDss(TEXT).loss_kw(), rel=1e-5)


def test_on_a_delta_system_limits_hold_between_phases(tmp_path):
    script = """New Circuit.delta bus1=s basekv=12.47
        New Transformer.t buses=[s a] conns=[delta delta] kvs=[12.47 4.8] kvas=[2000 2000]
        New Line.ab bus1=a bus2=b length=9
        New Capacitor.skew bus1=a.1 phases=1 kv=2.77 kvar=0.3
        New Load.b bus1=b.1.2 phases=1 conn=delta kv=4.8 kw=400
        Set VoltageBases=[12.47 4.8]
        CalcVoltageBases"""
    judge, flow = OpenDss(script), power_flow(network_of(tmp_path, script))
    judge.loss_kw()
    assert judge.voltages_pu.min() < 0.8
    volts = judge.circuit.Buses["b"].Voltages.view(complex)
    assert flow.v_min_pu == pytest.approx(np.abs(volts - np.roll(volts, 1)).min() / 4800)
    assert flow.feasible


def test_where_every_line_is_a_switch_the_jumper_of_a_regulator_is_none(tmp_path):
    regulator = TEXT[TEXT.index("New Transformer.RegA") : TEXT.index("New Capacitor.Bank")]
    network = network_of(tmp_path, RING + regulator)
    assert "jumper" not in network.branch_ids
    assert '"Line.jumper"' in " ".join(network.notes)


def test_switches_names_places_and_ratings_come_along(mixed):
    switches = {id_ for id_, free in zip(mixed.branch_ids, mixed.switchable, strict=True) if free}
    assert switches == {"breaker", "tie", "spare", "crossed"}
    assert mixed.open_branches == ["tie", "spare", "crossed"]
    assert [mixed.branch_ids[k] for k in np.flatnonzero(mixed.out_of_phase)] == ["crossed"]
    for spelling in ("Recloser7", "TIE", "Line.Tie"):
        assert find_branch(mixed, spelling) == mixed.branch_index["tie"]
    assert mixed.xy[mixed.bus_index["a"]].tolist() == [10, 20]
    assert mixed.customers[mixed.bus_index["x"]] == 4
    flow, rated = power_flow(mixed), [mixed.branch_index[id_] for id_ in ("head", "cable", "other")]
    assert flow.loading[rated] == pytest.approx(flow.current_a[rated] / [530, 400, np.inf])


def test_out_leads_opendss_to_the_reported_loss(reading, mixed, tmp_path):
    for moves in ({"tie": True, "breaker": False}, {"spare": True}):
        reading.write(moves, tmp_path / "after.dss")
        closed = [moves.get(id_, was) for id_, was in zip(mixed.branch_ids, mixed.closed, strict=True)]
        expected_kw = OpenDss(TEXT + (tmp_path / "after.dss").read_text()).loss_kw()
        assert power_flow(mixed.at(closed=closed)).confirmed().loss_kw == pytest.approx(expected_kw, rel=1e-5)
    with pytest.raises(InputError, match="part of the script"):
        reading.write({}, MIXED)


def test_other_loads_reach_the_engine_and_a_copy_starts_its_own(mixed):
    rows, (a, b) = phase_loads_kva(mixed), (mixed.bus_index[bus] for bus in "ar")
    rows[a, 0], rows[b] = 2 * rows[a, 0], 0.5 * rows[b]
    expected_kw = OpenDss(TEXT + "Solve\nLoad.Cvr.kW=1400 kvar=400\nLoad.Motor.kW=450 kvar=250").loss_kw()
    copy = pickle.loads(pickle.dumps(with_phase_loads(mixed, rows), protocol=5))
    assert power_flow(copy).confirmed().loss_kw == pytest.approx(expected_kw, rel=1e-5)


def test_files_are_found_as_on_windows_and_bases_need_not_be_given(tmp_path):
    first, *middle, _, _ = RING.splitlines()
    saved(
        tmp_path,
        "\n".join(middle) + "\nNew Loadshape.day npts=2 mult=(file=DAY.CSV)",
        "Parts Of It/Lines.dss",
    )
    saved(tmp_path, "1\n2\n", "Parts Of It/day.csv")
    saved(tmp_path, "a, 3, 4\n", "XY.dat")
    master = (
        f'{first}\r\nSet DataPath="C:\\Users\\x"\r\nredirect "parts of it\\LINES.DSS" ! ü\r\nBuscoords xy.DAT'
    )
    (tmp_path / "master.txt").write_text(master, encoding="utf-16")
    network = load_network(tmp_path / "master.txt")
    assert network.xy[network.bus_index["a"]].tolist() == [3, 4]
    assert network.base_kv == pytest.approx(12.47)
    assert power_flow(network).loss_kw == pytest.approx(OpenDss(RING).loss_kw(), rel=1e-6)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("\nNew Line.x bus1=a bus2=z lenght=3", r"grid.dss: more.dss, line 2: .*lenght"),
        ("Redirect gone.dss", r'more.dss, line 1: there is no file "gone.dss"'),
        ("Load.c.kW=9e5 vminpu=0.001 vlowpu=0", "does not converge"),
        ("Set CktModel=Positive", "positive-sequence model"),
        (
            "New Load.star bus1=a.1.2.4 phases=2 kv=12.47 kw=100",
            '"Load.star": cannot be modelled: its neutral floats',
        ),
        ("New Isource.x bus1=a amps=5", '"Isource.x": cannot be modelled'),
    ],
)
def test_errors_name_the_place_and_the_cause(tmp_path, more, message):
    saved(tmp_path, more, "more.dss")
    with pytest.raises(InputError, match=message):
        network_of(tmp_path, RING + "Redirect more.dss")


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["convert", MIXED, "out.json"], "sda convert"),
        (["diff", MIXED, MIXED], "sda diff"),
        (["explain", MIXED], "sda explain"),
        (["solve", MIXED, "--method", "paper"], "the paper's method"),
        (["init", "folder", "--network", MIXED], "sda init"),
    ],
)
def test_what_is_for_balanced_grids_is_refused_by_name(reading, arguments, named, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "sda_daemon.formats.opendss.read", lambda *_: reading
    )  # to start one engine, not five
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(main, list(map(str, arguments)))
    assert (result.exit_code, list(tmp_path.iterdir())) == (2, [])
    assert "has three phases" in result.stderr
    assert named in result.stderr


def test_no_bound_is_proved(mixed):
    result = solve(mixed, prove_s=1)
    assert np.isnan(result.lower_bound_kw)
    assert "three phases" in result.lower_bound_note
