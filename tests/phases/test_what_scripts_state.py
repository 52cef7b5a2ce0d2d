"""Limits, times and devices in a script. Expected losses are OpenDSS's, from a run of its own."""

import numpy as np
import pytest

from benchmarks.unbalanced_grids import OpenDss
from sda_daemon import solve
from sda_daemon.formats.detect import read
from sda_daemon.grid import power_flow
from tests.support.scripts import RING, network_of, saved

SHAPES = """New Loadshape.day npts=4 interval=6 mult=[0.3 0.9 1.2 0.6] qmult=[0.2 0.5 1 0.9]
New Loadshape.metered npts=4 interval=6 mult=[100 900 400 50] useactual=yes
BatchEdit Load..* daily=day yearly=day duty=day vminpu=0.8
Edit Load.b daily=metered
Edit Load.c model=6
Edit Load.d status=fixed
"""


def test_every_stated_rating_and_protective_device_limits_its_branch(tmp_path):
    network = network_of(
        tmp_path,
        RING
        + """New Linecode.rated r1=0.4 x1=0.4 normamps=400
        New TCC_Curve.amperes npts=2 C_array=[150 900] T_array=[30 0.1]
        Edit Line.sa normamps=400 emergamps=600
        Edit Line.ab linecode=rated
        New Recloser.r MonitoredObj=Line.bc PhaseTrip=280 PhaseInst=250
        New Relay.r MonitoredObj=Line.be PhaseCurve=amperes GroundCurve=amperes GroundTrip=9
        New Fuse.off MonitoredObj=Line.cd RatedCurrent=5 enabled=no
        New Capacitor.series bus1=c bus2=f kv=0.5 kvar=300 normamps=90
        New Reactor.unrated bus1=f bus2=g x=1
        New Transformer.t buses=[g h] kvs=[12.47 0.48] kvas=[2000 2000]
        New Fuse.low MonitoredObj=Transformer.t MonitoredTerm=2 RatedCurrent=1247
        New Load.h bus1=h kv=0.48 kw=100 vminnorm=0.97
        Set NormVmaxpu=1.05 VoltageBases=[12.47 0.48]
        CalcVoltageBases""",
    )
    circuit = network.circuit
    rating_a = circuit.i_max * 1000 / np.sqrt(3) / network.base_kv[circuit.from_bus]
    stated = {"sa": 400, "ab": 400, "bc": 250, "be": 150, "series": 90, "t": 48}
    assert rating_a == pytest.approx([stated.get(id_, np.inf) for id_ in network.branch_ids])
    a, h = network.bus_index["a"], network.bus_index["h"]
    assert [*circuit.v_min[[a, h]], circuit.v_max[a]] == [0.9, 0.97, 1.05]
    assert 'held as a limit: "Relay.r"' in " ".join(network.notes)


@pytest.mark.parametrize(
    ("ending", "says"),
    [
        ("Set mode=daily stepsize=6h number=2\nSolve", "daily at hour 12"),
        ("Set LoadMult=0.7 year=3\nSolve mode=yearly number=1000002 stepsize=3h", "only the last step"),
        ("Set mode=duty number=1 stepsize=1h hour=17", "at hour 18"),
        ("Set mode=daily number=3\nSolve\nSet mode=snapshot\nSolve\nSolve mode=faultstudy", "faultstudy"),
    ],
)
def test_the_loads_are_those_of_the_time_at_which_the_script_ends(tmp_path, ending, says):
    reading = read(saved(tmp_path, RING + SHAPES + ending))
    network = reading.three_phase
    assert says in " ".join(reading.notes)
    script = RING + SHAPES + ending.replace("1000002", "2").removesuffix("Solve mode=faultstudy")
    for moves in ({}, {"ds": True, "cd": False}):
        reading.write(moves, tmp_path / "after.dss")
        closed = [moves.get(id_, was) for id_, was in zip(network.branch_ids, network.closed, strict=True)]
        flow = power_flow(network.at(closed=closed))
        expected_kw = OpenDss(f"{script}\n{(tmp_path / 'after.dss').read_text()}").loss_kw()
        assert [flow.loss_kw, flow.confirmed().loss_kw] == pytest.approx([expected_kw] * 2, rel=1e-5)
    if "daily at" in says:
        judge = OpenDss(script.replace("Set mode", "Set tolerance=1e-8 mode"))
        assert power_flow(network).loss_kw == pytest.approx(judge.circuit.Losses[0] / 1000, rel=1e-5)


def test_the_poles_of_one_device_move_together_and_stay_under_their_controls(tmp_path):
    poles = "".join(
        f'New "Line.{name} {n}" bus1={a}.{n} bus2={b}.{n} phases=1 switch=yes\n'
        f'New "SwtControl.{name}={n}" SwitchedObj="Line.{name} {n}" Normal={state} Action={state}\n'
        for name, a, b, state in (("main", "c", "f", "close"), ("tie", "s", "f", "open"))
        for n in "123"
    )
    script = RING + poles + "New Load.f bus1=f kv=12.47 kw=900\nCalcVoltageBases\n"
    reading = read(saved(tmp_path, script))
    network = reading.three_phase
    assert [network.branch_ids[k] for k in np.flatnonzero(network.switchable)] == ["main 1", "tie 1"]
    reading.write({"main 1": False, "tie 1": True}, tmp_path / "after.dss")
    expected_kw = OpenDss(script + (tmp_path / "after.dss").read_text() + "Solve\nReset").loss_kw()
    assert expected_kw == pytest.approx(OpenDss(RING).loss_kw(), rel=1e-3)
    flow = power_flow(network.at(closed=network.closed ^ network.switchable))
    assert [flow.loss_kw, flow.confirmed().loss_kw] == pytest.approx([expected_kw] * 2, rel=1e-5)


def test_what_opendss_only_warns_of_is_a_note(tmp_path):
    more = "New Load.a kw=900\nBuscoords gone.csv\nNew Monitor.m Line.sa\nSolve\nMonitor.m.action=save\n"
    more += "New Loadshape.day npts=2 mult=[1 2] action=sngsave\nSet TraceControl=yes\nSolve"
    more += "\nNew Generator.g bus1=a kv=12.47 kw=0 debugtrace=yes"
    _, network = (network_of(tmp_path, RING + more) for _ in "12")  # two engines trace at once
    assert power_flow(network).loss_kw == pytest.approx(OpenDss(RING + "Edit Load.a kw=900").loss_kw())
    assert '"gone.csv"' in network.notes[0] and '"Load.a"' in network.notes[1]
    assert [path.name for path in tmp_path.iterdir()] == ["grid.dss"]


@pytest.mark.parametrize("source_pu", [0.94, 1.09])
def test_each_model_of_a_load_follows_opendss_outside_its_band(tmp_path, source_pu):
    loads = (f"New Load.m{n} bus1=b kv=12.47 kw={40 * n} kvar=90 model={n}\n" for n in (1, 2, 3, 4, 5))
    script = RING + "".join(loads) + f"Edit Vsource.source pu={source_pu}"
    assert power_flow(network_of(tmp_path, script)).loss_kw == pytest.approx(
        OpenDss(script).loss_kw(), rel=1e-5
    )


def test_a_load_may_have_a_neutral_of_its_own(tmp_path):
    script = (
        RING + "New Load.star bus1=a.1.2.3.4 kv=12.47 kw=500\nNew Load.cut bus1=c.2.5 phases=1 kv=7.2 kw=90"
    )
    network = network_of(tmp_path, script)
    assert power_flow(network).loss_kw == pytest.approx(OpenDss(script, 1e-5).loss_kw(), rel=1e-3)
    assert '"Load.cut" draws nothing' in " ".join(network.notes)


def test_loads_and_a_generator_to_earth_may_hang_on_a_delta_winding(tmp_path):
    script = (
        RING
        + """New Transformer.t buses=[c f] conns=[wye delta] kvs=[12.47 0.48] kvas=[500 500]
        New Line.fg bus1=f bus2=g r1=0.01 x1=0.01 r0=0.03 x0=0.03
        New Load.f bus1=f kv=0.48 kw=150 kvar=40
        New Load.g bus1=g.2 phases=1 kv=0.277 kw=4 kvar=1 model=5
        New Generator.g bus1=g kv=0.48 kw=30 pf=1
        Set VoltageBases=[12.47 0.48]
        CalcVoltageBases"""
    )
    network, judge = network_of(tmp_path, script), OpenDss(script, tolerance=1e-5)
    assert power_flow(network).loss_kw == pytest.approx(judge.loss_kw(), rel=1e-3)
    result = solve(network)
    assert result.steps and result.loss_kw == pytest.approx(judge.loss_kw(result.open_branches), rel=1e-3)
