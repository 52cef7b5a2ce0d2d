"""Fault levels against pandapower and OpenDSS, and the data for them in each format."""

import math

import numpy as np
import pandapower as pp
import pytest

from sda_daemon import InputError, from_pandapower, load_network
from tests.support import cim, scripts
from tests.support.faults import NETS, net_with_fault_data, own_ka, pandapower_ka
from tests.support.grid_files import refusal, write
from tests.support.grids import line, network_of, small_grid


def assert_as_in_pandapower(net, rel=0.002):
    assert own_ka(from_pandapower(net))[:, : len(net.bus)] == pytest.approx(
        pandapower_ka(net), rel=rel, nan_ok=True
    )


@pytest.mark.parametrize("name", NETS)
def test_both_currents_are_pandapowers_at_every_bus_radial_and_meshed(name):
    net = net_with_fault_data(name)
    assert_as_in_pandapower(net)
    ties = net.switch.index[~net.switch.closed]
    for closing in (ties[-1:], ties):
        net.switch.loc[closing, "closed"] = True
        assert_as_in_pandapower(net)


def station():
    """A meshed 110 kV grid with two infeeds, unlike transformers off their taps, and a low-voltage spur."""
    net = pp.create_empty_network()
    a, b, c, d, e, f, g = (pp.create_bus(net, kv) for kv in (110, 110, 110, 20, 20, 20, 0.4))
    for bus, mva in ((a, 3000), (b, 1500), (b, 500)):
        pp.create_ext_grid(net, bus, s_sc_max_mva=mva, s_sc_min_mva=mva / 2, rx_max=mva / 1e4, rx_min=0.2)
    for start, end, km in ((a, b, 30), (b, c, 9), (a, c, 14), (d, e, 4), (e, f, 3)):
        pp.create_line_from_parameters(net, start, end, km, 0.2, 0.35, 10, 0.5, endtemp_degree=160)
    for high, low, lv_kv, side in ((c, d, 21, "lv"), (b, f, 20, "hv")):
        tap = {"tap_side": side, "tap_neutral": 0, "tap_pos": 3, "tap_step_percent": 1.5, "df": 0.7}
        pp.create_transformer_from_parameters(
            net, high, low, 25, 110, lv_kv, 0.4, 13, 0, 0, tap_changer_type="Ratio", **tap
        )
    pp.create_transformer_from_parameters(net, e, g, 0.63, 20, 0.42, 1.1, 6, 0, 0)
    return net


def test_a_grid_that_is_meshed_above_and_through_unlike_transformers():
    assert_as_in_pandapower(station(), rel=1e-6)


def test_generators_and_motors_add_to_the_highest_current_alone():
    net, least_ka = station(), own_ka(from_pandapower(station()))[1]
    pp.create_gen(net, 4, 2, sn_mva=6, vn_kv=21, xdss_pu=0.18, rdss_ohm=0.5, cos_phi=0.85)
    plate = {"vn_kv": 0.4, "lrc_pu": 6, "rx": 0.42, "efficiency_n_percent": 92, "cos_phi_n": 0.86}
    pp.create_motor(net, 6, 0.2, 0.86, **plate)
    pp.create_sgen(net, 5, 3, sn_mva=4, k=1.3, generator_type="current_source")
    pp.create_sgen(net, 3, 1, sn_mva=2, lrc_pu=5, rx=0.1, generator_type="async", current_source=False)
    highest, least = own_ka(from_pandapower(net))
    assert highest == pytest.approx(pandapower_ka(net)[0], rel=1e-6)
    assert least == pytest.approx(least_ka)


def test_a_transformer_of_three_windings():
    net = station()
    pp.create_transformer3w(
        net, 2, pp.create_bus(net, 20), pp.create_bus(net, 10), "63/25/38 MVA 110/20/10 kV"
    )
    assert_as_in_pandapower(net, rel=0.02)


def test_a_source_of_unknown_power_is_infinite_and_a_dark_bus_has_no_current():
    document = small_grid({"a": 10, "b": 0}, line("1", "sa", 3, 4), line("2", "ab", closed=False))
    document["buses"][2]["dark"] = True
    expected = [[math.inf, 11 / math.sqrt(3) / 5, math.nan], [math.inf, 10 / 2 / 5, math.nan]]
    assert own_ka(network_of(document)) == pytest.approx(np.array(expected), nan_ok=True)


def test_three_phases_give_opendss_s_impedance_and_a_lateral_no_figure():
    assert compared_with_opendss(scripts.shared_script(scripts.IEEE123)) > 60


@pytest.mark.parametrize(
    "transformers",
    [
        "New Transformer.t buses=[s m] conns=[delta wye] kvs=[115 13.2] kvas=[2e4 2e4] taps=[0.98 1.05]",
        "New Transformer.t windings=3 buses=[s t m] conns=[wye delta wye] kvs=[115 4.16 12.47]\n"
        "~ kvas=[2e4 5e3 2e4] xhl=14 xht=9 xlt=4",
        "\n".join(
            f"New Transformer.t{p} phases=1 buses=[s.{p} m.{p}] kvs=[66.4 7.2] kvas=[6e3 6e3] taps=[1 1.03]"
            for p in "123"
        ),
    ],
)
def test_a_scripts_transformers_are_at_their_rated_ratio(tmp_path, transformers):
    script = f"""New Circuit.t bus1=s basekv=115 MVAsc3=2000 MVAsc1=1800
        {transformers}
        New Line.a bus1=m bus2=a r1=0.3 x1=0.4 length=2
        New Load.a bus1=a kv=12.47 kw=500
        Set VoltageBases=[115 12.47 4.16]
        CalcVoltageBases"""
    assert compared_with_opendss(scripts.saved(tmp_path, script)) >= 3


def compared_with_opendss(path):
    """Count the buses whose least current is that of the engine's impedance."""
    from dss import DSS

    network, engine = load_network(path), DSS.NewContext()
    engine.AllowChangeDir = False
    engine.Text.Commands([f'Redirect "{path}"', "Solve", "BatchEdit Load..* enabled=no"])
    engine.Text.Commands(["BatchEdit Capacitor..* enabled=no", "Set ControlMode=Off"])
    engine.Text.Commands(["BatchEdit Transformer..* taps=[1 1]", "Solve Mode=FaultStudy"])
    least_ka, known = own_ka(network)[1], 0
    for bus in engine.ActiveCircuit.Buses:
        figure, kv = least_ka[network.bus_index[bus.Name]], bus.kVBase * math.sqrt(3)
        if bus.NumNodes < 3:
            assert math.isnan(figure)
        elif bus.Name not in ("150", "150r", "149"):  # next to no impedance lies before these
            z_ohm, c_min = abs(complex(*bus.Zsc1)), 1 if kv > 1 else 0.9
            assert figure == pytest.approx(c_min * kv / 2 / z_ohm, rel=0.01), bus.Name
            known += 1
    return known


def stated(network, field):
    figures = getattr(network.equipment, field)
    ids = network.branch_ids if field not in ("fault_mva", "fault_mva_min", "rx") else network.bus_ids
    return {ids[n]: pytest.approx(figures[n], rel=1e-4) for n in np.flatnonzero(~np.isnan(figures))}


def test_what_a_script_states(tmp_path):
    script = scripts.RING.replace("r1=0 x1=1e-6 r0=0 x0=1e-6", "MVAsc3=150 MVAsc1=140 X1R1=5")
    script += """Edit Line.sa units=kft faultrate=0.2 pctperm=25 repair=6
        New Recloser.r MonitoredObj=Line.bc PhaseTrip=280
        New TCC_Curve.link npts=2 C_array=[2.2 20] T_array=[300 0.1]
        New Fuse.f MonitoredObj=Line.be RatedCurrent=65 FuseCurve=link"""
    network = scripts.network_of(tmp_path, script)
    assert stated(network, "min_fault_a") == {"bc": 280, "be": 143}
    assert stated(network, "length_km") == {"sa": 0.6096}
    assert (stated(network, "faults_per_year"), stated(network, "repair_h")) == ({"sa": 0.1}, {"sa": 6})
    assert own_ka(network)[0, network.bus_index["s"]] == pytest.approx(1.1 * 150 / 12.47 / math.sqrt(3))


def test_what_a_cim_model_states(tmp_path):
    model = cim.ring()
    currents = {"maxInitialSymShCCurrent": 20e3, "minInitialSymShCCurrent": 12e3, "maxR1ToX1Ratio": 0.2}
    model.add("ExternalNetworkInjection", "grid", known=True, **currents)
    model.add("Breaker", "sab", known=True, ProtectedSwitch_breakingCapacity=16e3)
    network = load_network(write(tmp_path, cim.zipped(model.files()), "ring.zip"))
    assert own_ka(network)[:, network.bus_index["hv"]] == pytest.approx([20, 12 * math.sqrt(3) / 2])
    assert (stated(network, "protective"), stated(network, "breaking_ka")) == (
        {"sab": 1, "sad": 1},
        {"sab": 16},
    )
    assert stated(network, "length_km") == dict.fromkeys(("ab", "bc", "cd", "ad"), 3)


def test_a_source_of_power_grid_model_counts_once(tmp_path):
    nodes = [{"id": 1, "u_rated": 20e3}]
    source = [{"id": 2, "node": 1, "status": 1, "u_ref": 1.0, "sk": 3e8, "rx_ratio": 0.4}]
    network = load_network(write(tmp_path, {"node": nodes, "source": source}))
    assert own_ka(network)[0, 0] == pytest.approx(300 / 20 / math.sqrt(3))


def test_what_a_pandapower_net_states():
    from pandapower.protection.protection_devices.fuse import Fuse

    net = net_with_fault_data("cigre")
    fuse = Fuse(net, switch_index=0, fuse_type="HV 100A")
    net.switch.loc[6, ["min_fault_a", "breaking_ka"]] = 300, 12.5
    net.line.loc[2, ["faults_per_year", "repair_h"]] = 0.3, 8
    network = from_pandapower(net)
    assert stated(network, "protective") == {"0": 1, "6": 1, "7": 1}
    assert stated(network, "min_fault_a") == {"0": fuse.i_start_a, "6": 300}
    assert stated(network, "breaking_ka") == {"6": 12.5}
    assert (stated(network, "faults_per_year"), stated(network, "repair_h")) == (
        {"line 2": 0.3},
        {"line 2": 8},
    )
    assert stated(network, "length_km")["line 0"] == 2.82


def test_what_tables_state_in_their_own_words(tmp_path):
    text = """Bus,P (kW),Q (kvar),kV,Source,Short-circuit power (MVA),Min fault level (MVA),R/X
s,0,0,10,yes,250,150,0.2
a,100,20,10,no,,,

From,To,R (ohm),X (ohm),Length (m),Failure rate (f/km/yr),MTTR (min),Pickup (A),Breaking capacity (kA),Repair
s,a,1,1,2500,0.04,90,400,12.5,by us
"""
    network = load_network(write(tmp_path, text, "grid.csv"))
    of_source = {"fault_mva": 250, "fault_mva_min": 150, "rx": 0.2}
    of_line = {
        "length_km": 2.5,
        "faults_per_year": 0.1,
        "repair_h": 1.5,
        "min_fault_a": 400,
        "breaking_ka": 12.5,
    }
    for field, value in (of_source | of_line).items():
        assert stated(network, field) == {"s" if field in of_source else "1": value}


def test_settings_that_contradict_each_other_are_refused(tmp_path):
    document = small_grid({"a": 1}, line("1", "sa", protective=False, min_fault_a=300))
    assert 'has a "min_fault_a", but is not "protective"' in refusal(write(tmp_path, document))
    with pytest.raises(InputError, match='"fault_mva_min" is above'):
        network_of(small_grid({}, sources=[{"bus": "s", "fault_mva": 1, "fault_mva_min": 2}]))
