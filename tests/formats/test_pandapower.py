"""pandapower judges our reading of its nets."""

import copy
import functools
import html
import json
import sys

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from click.testing import CliRunner
from pandapower.converter.matpower import to_mpc
from pandapower.protection.protection_devices.fuse import Fuse

from sda_daemon import InputError, apply_to_pandapower, from_pandapower, load_network, restore, solve
from sda_daemon.cli import main
from sda_daemon.formats import convert, save_state
from sda_daemon.grid import power_flow
from tests.support.grid_files import (
    IEEE33_BEST_KW,
    loss_kw,
    pandapower_loss_kw,
    refusal,
    simbench_net,
    switched,
    write,
)

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def assert_same_flow(net):
    network = from_pandapower(net)
    flow = power_flow(network)
    assert flow.loss_kw == pytest.approx(pandapower_loss_kw(net), rel=1e-6)
    ours = np.abs(flow.voltage_pu[[network.bus_index[str(bus)] for bus in net.bus.index]])
    np.testing.assert_allclose(ours, net.res_bus.vm_pu.fillna(0), atol=1e-7)
    return network


def solved_and_judged(net):
    assert_same_flow(net)
    result = solve(load_network(net))
    apply_to_pandapower(result, net)
    assert result.loss_kw == pytest.approx(pandapower_loss_kw(net), rel=1e-6)
    assert result.feasible
    assert net.res_bus.vm_pu.notna().all()
    return result


@pytest.mark.parametrize(
    ("scenario", "before_kw", "after_kw"), [("load", 1017.70, 946.47), ("generation", 151.85, 130.39)]
)
def test_oberrhein_reaches_the_best_known_loss(scenario, before_kw, after_kw):
    net = pp.networks.mv_oberrhein(scenario)
    result = solved_and_judged(net)
    assert result.initial_loss_kw == pytest.approx(before_kw, abs=0.005)
    assert result.loss_kw <= after_kw
    assert set(result.open_branches) == {str(index) for index in net.switch.index[~net.switch.closed]}


def test_the_cigre_grid_agrees_before_and_after():
    result = solved_and_judged(pp.networks.create_cigre_network_mv(with_der="all"))
    assert result.loss_kw < result.initial_loss_kw


def test_a_sound_meshed_grid_is_not_suspected_of_wrong_units():
    net = pp.networks.create_cigre_network_mv()
    net.switch.closed = True
    assert not assert_same_flow(net).notes


def test_the_simbench_grids_agree_before_and_after():
    for kind in ("rural", "semiurb", "urban", "comm"):
        result = solved_and_judged(simbench_net(kind))
        assert result.loss_kw < result.initial_loss_kw


def test_in_a_net_without_switches_the_lines_go_in_and_out_of_service(tmp_path):
    net, path = pp.networks.case33bw(), tmp_path / "net.txt"
    path.write_text(pp.to_json(net))
    result = solved_and_judged(net)
    assert result.loss_kw == pytest.approx(IEEE33_BEST_KW, abs=1e-3)
    assert net.line.index[~net.line.in_service].tolist() == [6, 8, 13, 31, 36]
    save_state(path, result.network.at(closed=result.closed), path)
    assert pp.from_json_string(path.read_text()).line.in_service.equals(net.line.in_service)


@functools.cache
def _station():
    net = pp.create_empty_network()
    pp.create_buses(net, 5, [110, 20, 20, 20, 20], geodata=[(n, 2 * n) for n in range(5)])
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", tap_pos=-2)
    pp.create_lines(net, [1, 2, 1, 4], [2, 3, 4, 3], [4, 5, 2, 1], "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_switches(net, [2, 3, 4], [1, 1, 3], "l", closed=[True, True, False], index=[10, 11, 12])
    pp.create_loads(net, [2, 3, 4], [2, 1.5, 0.5], [0.5, 0.4, 0.1])
    return net


@pytest.fixture
def net():
    """A transformer and a ring of cables, open at the far end from its best point."""
    return copy.deepcopy(_station())


def put(table, **values):
    def change(net):
        for column, value in values.items():
            net[table].loc[0, column] = value

    return change


def in_parallel(**values):
    """A second transformer with its own tap, so that a wrong ratio or angle shows as circulating current."""

    def change(net):
        pp.create_transformer(net, 0, 1, "40 MVA 110/20 kV")
        put("trafo", **values)(net)

    return change


def beyond(net):
    bus = pp.create_bus(net, 20)
    pp.create_load(net, bus, 1, 0.2)
    return bus


def three_windings(switch=None, **values):
    def change(net):
        low = pp.create_bus(net, 10)
        pp.create_load(net, low, 9, 2)
        pp.create_transformer3w(net, 0, beyond(net), low, "63/25/38 MVA 110/20/10 kV")
        put("trafo3w", **{"tap_changer_type": "Ratio", "tap_step_degree": 0.0} | values)(net)
        if switch is not None:
            pp.create_switch(net, low, 0, "t3", closed=switch)

    return change


def tap_table(net):
    figures = {"voltage_ratio": [0.96, 1], "angle_deg": 0, "vk_percent": [9.5, 12], "vkr_percent": [0.5, 0.3]}
    net["trafo_characteristic_table"] = pd.DataFrame({"id_characteristic": 7, "step": [-2, 0]} | figures)
    put("trafo", tap_dependency_table=True, id_characteristic_table=7)(net)


def limited_generator(net):
    pp.create_gen(net, 3, 1, 1.06, min_q_mvar=-0.2, max_q_mvar=0.2)


MODELLED = {
    "three windings": three_windings(),
    "three windings with a tap": three_windings(tap_pos=4, shift_lv_degree=150.0),
    "three windings with a tap on the medium side": three_windings(tap_pos=-3, tap_side="mv"),
    "three windings with a tap at the star point": three_windings(tap_pos=4, tap_at_star_point=True),
    "three windings, one switched off": three_windings(switch=False),
    "a table of taps": tap_table,
    "no copper loss": put("trafo", vkr_percent=0.0),
    "generators that hold a voltage": lambda net: pp.create_gens(net, [3, 4], [1, 0.5], vm_pu=[1.04, 1.045]),
    "a generator at its reactive limit": limited_generator,
    "extended ward": lambda net: pp.create_xward(net, 3, 0.3, 0.1, 0.2, 0.15, 0, 9, 1.05),
    "load of constant impedance": put("load", const_z_p_percent=100.0, const_z_q_percent=60.0),
    "load of constant current": put("load", const_i_p_percent=70.0, const_i_q_percent=100.0),
    "tap on the low side": put("trafo", tap_side="lv", tap_pos=3),
    "windings off the bus voltages": put("trafo", vn_hv_kv=115, vn_lv_kv=21),
    "two transformers in one row": put("trafo", parallel=2, i0_percent=2.0, pfe_kw=90.0),
    "tap without a kind": put("trafo", tap_changer_type=None),
    "unlike transformers in parallel": in_parallel(),
    "tap at an angle": in_parallel(tap_step_degree=40.0),
    "tap at an angle on the low side": in_parallel(tap_step_degree=40.0, tap_side="lv"),
    "ideal phase shifter": in_parallel(tap_changer_type="Ideal", tap_step_degree=1.0, tap_step_percent=0.0),
    "two leaky cables in one row": put("line", parallel=2, g_us_per_km=3.0),
    "60 Hz": lambda net: net.update(f_hz=60),
    "scaled load": put("load", scaling=0.4),
    "load out of service": put("load", in_service=False),
    "sgen": lambda net: pp.create_sgen(net, 3, 6, -1, scaling=0.9),
    "storage": lambda net: pp.create_storage(net, 3, -0.7, 2, q_mvar=0.1),
    "motor": lambda net: pp.create_motor(net, 3, 0.6, 0.85, efficiency_percent=90, loading_percent=80),
    "capacitor": lambda net: pp.create_shunt(net, 3, -0.4, 0.01, vn_kv=21, step=2, max_step=3),
    "ward": lambda net: pp.create_ward(net, 3, 0.3, 0.1, 0.2, 0.15),
    "unbalanced load": lambda net: pp.create_asymmetric_load(net, 3, 0.1, 0.2, 0.4, 0.1),
    "slack generator": lambda net: pp.create_gen(net, beyond(net), 0, slack=True),
    "coupler": lambda net: pp.create_switch(net, 3, beyond(net), "b"),
    "coupler with impedance": lambda net: pp.create_switch(net, 3, beyond(net), "b", z_ohm=0.8),
    "impedance": lambda net: pp.create_impedance(net, 3, beyond(net), 0.02, 0.05, 10, bf_pu=0.01, bt_pu=0.01),
    "bus out of service": lambda net: net.bus.update(pd.Series({3: False}, name="in_service")),
    "what we cannot model, out of service": lambda net: pp.create_svc(
        net, 3, 1, -10, 1, 135, in_service=False
    ),
}


@pytest.mark.parametrize("change", MODELLED.values(), ids=MODELLED)
def test_each_kind_of_element_gives_pandapowers_flow(net, change):
    change(net)
    assert_same_flow(net)


def test_a_net_that_asks_for_the_pi_model_gets_it(net):
    put("trafo", i0_percent=2.0, pfe_kw=90.0)(net)
    pp.set_user_pf_options(net, trafo_model="pi")
    assert_same_flow(net)


def test_uneven_leakage_is_not_passed_over_in_silence(net):
    put("trafo", leakage_reactance_ratio_hv=0.9)(net)
    assert "leakage is split evenly" in " ".join(from_pandapower(net).notes)


def test_the_taps_of_pandapower_2_are_read_as_they_were_meant(net):
    theirs_kw = pandapower_loss_kw(net)
    net.trafo = net.trafo.drop(columns="tap_changer_type").assign(tap_phase_shifter=False)
    assert loss_kw(net) == pytest.approx(theirs_kw, rel=1e-6)


def test_pandapowers_export_to_matpower_gives_the_same_loss(net, tmp_path):
    theirs_kw = pandapower_loss_kw(net)
    to_mpc(net, str(tmp_path / "net.mat"), init="flat")
    assert loss_kw(tmp_path / "net.mat") == pytest.approx(theirs_kw, rel=1e-5)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda net: pp.create_gen(net, 3, 1, vm_pu=3), 'generators hold the voltage of bus "3"'),
        (lambda net: pp.create_dcline(net, 2, 4, 1, 1, 0, 1, 1), "dcline 0: cannot be modelled"),
        (lambda net: pp.create_svc(net, 3, 1, -10, 1, 135), "svc 0: cannot be modelled"),
        (lambda net: pp.create_impedance(net, 3, beyond(net), 0.1, 0.1, 10, 0.2), "impedance 0: cannot be"),
        (put("trafo", tap_dependency_table=True, id_characteristic_table=4), "no row for its tap_pos"),
        (put("trafo", tap_dependent_impedance=True), "tap_dependent_impedance is set"),
        (put("line", length_km=np.nan), "line 0: length_km is missing"),
        (put("line", to_bus=77), 'line 0 is at bus "77", which is not listed'),
        (put("ext_grid", in_service=False), "no source is in service"),
    ],
)
def test_what_cannot_be_modelled_is_named(net, change, named):
    change(net)
    assert named in refusal(net)


def test_ratings_limits_and_places_come_along(net):
    put("line", df=0.8)(net)
    net.bus["min_vm_pu"] = 0.97
    network = assert_same_flow(net)
    loading = power_flow(network).loading
    for table in ("line", "trafo"):
        theirs = net[f"res_{table}"].loading_percent[0] / 100
        assert loading[network.branch_index[f"{table} 0"]] == pytest.approx(theirs, rel=1e-6)
    assert network.circuit.v_min[network.bus_index["3"]] == 0.97
    assert network.xy[network.bus_index["3"]].tolist() == [3, 6]


@pytest.mark.parametrize("kind", ["current", "power"])
@pytest.mark.parametrize(
    "plate", [{"vn_hv_kv": 120}, {"vn_lv_kv": 21, "tap_pos": 5}, {"tap_side": "lv", "df": 0.8}]
)
def test_a_transformers_loading_is_pandapowers(net, plate, kind):
    put("trafo", **plate)(net)
    pp.set_user_pf_options(net, trafo_loading=kind)
    pandapower_loss_kw(net)
    theirs = net.res_trafo.loading_percent[0]
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.5, 1.5
    for limit, within in ((theirs * 1.001, True), (theirs * 0.999, False)):
        net.trafo["max_loading_percent"] = limit
        flow = power_flow(from_pandapower(net))
        assert flow.loading[flow.network.branch_index["trafo 0"]] == pytest.approx(theirs / limit, rel=1e-6)
        assert flow.feasible == within


@pytest.mark.parametrize(
    "tap", [{"tap_pos": 8}, {"tap_pos": 8, "tap_side": "lv"}, {"sn_hv_mva": 12.0, "tap_pos": 8}]
)
def test_the_loading_of_three_windings_is_pandapowers(net, tap):
    three_windings(**tap)(net)
    flow = power_flow(assert_same_flow(net))
    sides = [flow.network.branch_index[f"trafo3w 0 {side}"] for side in ("hv", "mv", "lv")]
    assert 100 * flow.loading[sides].max() == pytest.approx(net.res_trafo3w.loading_percent[0], rel=1e-6)


@pytest.mark.parametrize("name", ["example_simple", "example_multivoltage", "create_cigre_network_lv"])
def test_a_stock_network_gives_pandapowers_loss(name):
    assert_same_flow(getattr(pp.networks, name)())


def test_the_curves_of_pandapower_2_give_the_impedance_at_the_tap(net, tmp_path):
    old = copy.deepcopy(net)
    curve = pp.control.SplineCharacteristic(old, [-9, -2, 0, 9], [8.0, 9.5, 12.0, 14.0])
    put("trafo", tap_dependent_impedance=True, vk_percent_characteristic=curve.index)(old)
    put("trafo", vk_percent=9.5)(net)
    for source in (old, write(tmp_path, pp.to_json(old))):
        assert loss_kw(source) == pytest.approx(pandapower_loss_kw(net), rel=1e-6)


def test_an_early_file_of_pandapower_2_with_geodataframes_is_read_and_written(net, tmp_path):
    def as_geo(frame, place):
        rows = json.loads(frame.to_json(orient="index"))
        features = [{"id": key, "properties": row, "geometry": place(int(key))} for key, row in rows.items()]
        text = json.dumps({"type": "FeatureCollection", "features": features})
        return {"_module": "geopandas.geodataframe", "_class": "GeoDataFrame", "_object": text}

    data = json.loads(pp.to_json(net))
    data["_object"]["bus_geodata"] = as_geo(net.bus[["zone"]], lambda n: {"coordinates": [7 * n, 1]})
    data["_object"]["switch"] = as_geo(net.switch, lambda n: None)
    path = write(tmp_path, data | {"_object": json.dumps(data["_object"])})
    network = load_network(path)
    assert loss_kw(path) == pytest.approx(pandapower_loss_kw(net), rel=1e-6)
    assert network.xy[3].tolist() == [21, 1]
    save_state(path, switched(network, "11", "12"), path)
    assert load_network(path).open_branches == ["11"]


def test_what_describes_a_device_comes_along_and_what_is_not_followed_is_named(net):
    net.switch["remote"], net.load["customers"] = [False, None, True], [40, 2, None]
    net.bus["priority"], net.bus["name"] = [1, 1, 5, None, 1], ["Quay", None, "Mill", 7, ""]
    pp.set_user_pf_options(net, tdpf=True)
    network = from_pandapower(net)
    assert network.remote[[network.branch_index[id_] for id_ in ("10", "11", "12")]].tolist() == [0, 1, 1]
    assert network.customers[:5].tolist() == [0, 0, 40, 2, 0] and network.priority[2:4].tolist() == [5, 1]
    assert network.bus_names[:5] == ("Quay", None, "Mill", "7", None)
    assert "tdpf" in network.notes[0]


def test_lines_beside_a_coupler_move_once_the_net_says_so(net):
    net.switch = net.switch[:0]
    net.line.loc[3, "in_service"] = False
    pp.create_switch(net, 1, beyond(net), "b")
    assert not solve(from_pandapower(net)).steps
    net.line["switchable"] = True
    assert [step.branch for step in solved_and_judged(net).steps] == ["line 3", "line 1"]


def test_a_transformers_breaker_moves_only_if_the_net_says_so(net):
    def free():
        network = from_pandapower(net)
        return {id_ for id_, moves in zip(network.branch_ids, network.switchable, strict=True) if moves}

    pp.create_switch(net, 1, 0, "t", index=13)
    assert free() == {"10", "11", "12"}
    net.switch["switchable"] = [True, False, None, True]
    assert free() == {"10", "12", "13"}


@pytest.mark.parametrize("out", ["grid.json", "grid.csv", "grid.xlsx"])
def test_the_kind_and_the_rating_of_a_switch_are_read_and_converted(net, tmp_path, out):
    net.switch.loc[10, ["type", "in_ka"]] = "DS", 0.2
    pp.create_switch(net, 0, 0, "t", index=13, in_ka=0.05)
    pp.create_sgen(net, 2, 0.3)
    pandapower_loss_kw(net)
    line, transformer = net.res_line.loc[1], net.res_trafo.loc[0]
    loading = {"10": line.i_from_ka / 0.2, "11": line.i_to_ka / 0.063, "13": transformer.i_hv_ka / 0.05}
    Fuse(net, switch_index=11, fuse_type="HV 63A")
    convert(write(tmp_path, pp.to_json(net), "net.json"), tmp_path / out)
    for network in (from_pandapower(net), load_network(tmp_path / out)):
        assert [network.branch_ids[k] for k in np.flatnonzero(~network.load_break)] == ["10"]
        assert network.generation_kw[:5].tolist() == [0, 0, 300, 0, 0]
        ours = power_flow(network).loading[[network.branch_index[id_] for id_ in loading]]
        assert ours == pytest.approx(list(loading.values()), rel=1e-5)


def test_a_disconnector_is_in_no_pair_but_isolates_a_fault(net):
    net.switch.loc[[10, 11], "type"] = "DS"
    pp.create_switch(net, 1, 0, "l", type="CB")
    network = from_pandapower(net)
    assert not {"10", "11"} & set(solve(network).open_branches)
    assert restore(network, ["line 1"]).open_branches == ["10", "11"]


def test_a_limit_that_binds_a_generator_or_is_not_held_is_named(net):
    limited_generator(net)
    pp.create_ext_grid(net, beyond(net), max_p_mw=5)
    notes = " ".join(from_pandapower(net).notes)
    assert 'enforce_q_lims: bus "3"' in notes and 'power are not held: bus "5"' in notes
    pp.set_user_pf_options(net, enforce_q_lims=False)
    assert abs(power_flow(from_pandapower(net)).voltage_pu[3]) == pytest.approx(1.06)


def test_a_saved_file_differs_only_in_its_switch_positions(net, tmp_path):
    path = write(tmp_path, pp.to_json(net))
    result = solve(load_network(path))
    save_state(path, result.network.at(closed=result.closed), tmp_path / "out.json")
    apply_to_pandapower(result, net)
    assert result.steps
    assert (tmp_path / "out.json").read_text() == pp.to_json(net)


def test_objects_that_a_file_names_are_never_built(net, tmp_path, monkeypatch):
    write(tmp_path, "class Thing: pass", "named_by_the_file.py")
    monkeypatch.syspath_prepend(tmp_path)
    data = json.loads(pp.to_json(net))
    data["_object"]["name"] = {"_module": "named_by_the_file", "_class": "Thing", "_object": "{}"}
    assert loss_kw(write(tmp_path, data)) == pytest.approx(pandapower_loss_kw(net), rel=1e-6)
    assert "named_by_the_file" not in sys.modules


def test_a_table_that_points_to_another_file_is_not_followed(net, tmp_path):
    data = json.loads(pp.to_json(net))
    data["_object"]["bus"]["_object"] = str(write(tmp_path, data["_object"]["bus"]["_object"], "bus.json"))
    assert 'table "bus": damaged' in refusal(write(tmp_path, data))


def test_check_solve_and_the_report_name_the_limits_that_are_broken(net, tmp_path):
    net.switch["switchable"] = False
    net.bus["max_vm_pu"] = [1.1, 1.03, 1.1, 1.1, 1.1]
    net.bus["min_vm_pu"] = [0.9, 0.9, 1.06, 1.06, 0.9]
    net.line.loc[0, "max_i_ka"] = 0.05
    path, report = str(write(tmp_path, pp.to_json(net))), tmp_path / "report.html"
    pandapower_loss_kw(net)
    expected = [
        f'bus "3" is at {net.res_bus.vm_pu[3]:.4f} p.u., below its limit of 1.06 (the worst of 2)',
        f'bus "1" is at {net.res_bus.vm_pu[1]:.4f} p.u., above its limit of 1.03',
        f'branch "line 0" carries {net.res_line.loading_percent[0]:.1f}% of its rating',
    ]
    commands = (["check", path], ["solve", path, "--report", str(report)])
    printed = [CliRunner().invoke(main, command).stdout for command in commands]
    for text in (*printed, html.unescape(report.read_text())):
        assert [breach for breach in expected if breach in text] == expected


def test_each_faulty_row_is_named_once_in_the_order_of_the_rows():
    net = pp.networks.case33bw()
    net.line = net.line.astype({"parallel": object})
    net.line.loc[9, ["from_bus", "r_ohm_per_km"]] = 99, np.nan
    net.line.loc[4, "x_ohm_per_km"], net.line.loc[2, "parallel"] = np.inf, "2"
    with pytest.raises(InputError) as raised:
        from_pandapower(net)
    assert raised.value.problems == (
        'line 2: parallel must be a number, not "2"',
        "line 4: x_ohm_per_km must be a number, not Infinity",
        'line 9 is at bus "99", which is not listed',
    )


@pytest.mark.parametrize("retyped", [pd.DataFrame.convert_dtypes, lambda frame: frame.astype(object)])
def test_the_types_of_the_columns_do_not_change_the_grid(retyped):
    net = pp.networks.create_cigre_network_mv(with_der="all")
    net.bus["geo"] = [np.array([1.0, 2.0])] * len(net.bus)  # no GeoJSON, so no place
    other = {
        name: retyped(table) if isinstance(table, pd.DataFrame) else table for name, table in net.items()
    }
    assert power_flow(from_pandapower(other)).loss_kw == pytest.approx(pandapower_loss_kw(net), rel=1e-6)


def test_a_sound_net_stays_in_columns_and_is_not_changed(net, monkeypatch):
    for kind in ("extended ward", "coupler", "three windings, one switched off", "sgen", "motor"):
        MODELLED[kind](net)
    net.bus["name"], net.bus["priority"] = [" Quay ", 7, *[None] * (len(net.bus) - 2)], 2
    before = copy.deepcopy(net)
    monkeypatch.delattr("sda_daemon.formats.inventory.Listing.data")
    assert from_pandapower(net).bus_names[:3] == ("Quay", "7", None)
    assert pp.toolbox.nets_equal(net, before)


def test_the_buses_without_supply_are_pandapowers_in_any_order_of_the_rows():
    net, rng = pp.networks.mv_oberrhein(), np.random.default_rng(0)
    net.switch["closed"] &= rng.random(len(net.switch)) > 0.02
    for table in ("bus", "line", "switch"):
        net[table] = net[table].sample(frac=1, random_state=rng)
    dark = pp.topology.unsupplied_buses(net)
    assert f"and {len(dark) - 5} more" in from_pandapower(net).notes[0]
    assert_same_flow(net)


def test_a_network_shows_the_counts_of_the_net():
    net = pp.networks.mv_oberrhein()
    size = (
        f"{len(net.bus)} buses, {len(net.line) + len(net.trafo)} branches, {len(net.switch)} switches on them"
    )
    assert repr(from_pandapower(net)) == f"<Network 'MV Oberrhein': {size}>"
