from functools import partial

import pytest

from sda_daemon.grid import power_flow
from tests.support.telemetry import NOMINAL_KW, Field, flow, load, small_grid, switch

approx = partial(pytest.approx, rel=0.01)  # a meter's accuracy


def test_without_flows_an_unmeasured_bus_stays_at_its_nominal_load():
    field = Field()
    field.send(loads=[load("1", 500)])
    assert field.kw("123456") == [500, 200, 100, 300, 100, 0]
    assert field.view["estimated_buses"] == ["2", "3", "4", "5"]


def test_what_a_feeders_total_leaves_is_shared_by_size():
    field = Field()
    field.send(loads=[load("1", 50)], heads=[flow("a", 650)])
    assert field.kw("12345") == approx([50, 400, 200, 300, 100])
    assert field.picture.load_kva[2].imag == approx(200)


def test_a_total_runs_away_from_the_source_and_a_flow_the_way_the_branch_is_drawn():
    by_total, by_flow = Field(), Field()
    by_total.send(heads=[flow("d", 800)])
    by_flow.send(flows=[flow("d", -800)])
    assert by_total.kw("456") == approx([600, 200, 0])
    assert by_flow.kw("456") == approx([600, 200, 0])


def test_a_feeder_may_export():
    field = Field()
    field.send(heads=[flow("a", -200)])
    assert field.kw("123") == approx([-50, -100, -50])


def test_last_good_values_set_the_shares():
    field = Field(stale_after_s=60)
    field.send(loads=[load("1", 300), load("2", 300), load("3", 300)])
    field.wait(100)
    field.send(heads=[flow("a", 1200)])
    assert field.kw("123") == approx([400, 400, 400])


def test_flows_on_every_branch_give_every_load_with_the_losses_taken_off():
    network = small_grid(r_ohm=2.0)
    true_kva = network.load_kva * [0, 2, 0.5, 3, 1.5, -1, 0]
    truth = power_flow(network.at(load_kva=true_kva))
    assert truth.loss_kw > 10
    field = Field(network)
    flows = zip(network.branch_ids, truth.from_kva, strict=True)
    field.send(flows=[flow(name, kva.real, kva.imag) for name, kva in flows])
    assert field.picture.load_kva == approx(true_kva, abs=0.01 * abs(truth.from_kva[0]))
    assert field.picture.coverage == 1


def test_two_feeders_in_a_loop_share_their_totals():
    network = small_grid(r_ohm=0.1)
    truth = power_flow(network.at(load_kva=2 * network.load_kva, closed=[True] * 7))
    field, a, d = Field(network), truth.from_kva[0], truth.to_kva[3]
    field.send(switches=[switch("t", "closed")], heads=[flow("a", a.real, a.imag), flow("d", d.real, d.imag)])
    assert field.kw("12345") == approx([200, 400, 200, 600, 200])


def test_a_grid_without_nominal_loads_shares_alike():
    field = Field(small_grid(nominal_kw=dict.fromkeys(NOMINAL_KW, 0)))
    field.send(heads=[flow("a", 300)])
    assert field.kw("1234") == approx([100, 100, 100, 0])
    assert field.view["feeder_coverage"] == {"a": 0.5, "d": 0}


def test_switching_voids_the_old_flows_but_not_what_they_said_of_the_loads():
    field = Field(stale_after_s=60)
    field.send(switches=[switch("t", "open"), switch("c", "closed")])
    field.send("meter", heads=[flow("a", 800), flow("d", 200)])
    assert field.kw("12345") == approx([200, 400, 200, 150, 50])
    before_s = field.now.epoch_s
    field.send(switches=[switch("t", "closed")])
    field.send(switches=[switch("c", "open")])
    assert field.send("meter", ts=before_s + 0.5, heads=[flow("a", 801)]).result == "out_of_order"
    assert field.kw("12345") == approx([200, 400, 200, 150, 50])
    assert field.picture.covered.all()
    field.send("meter", heads=[flow("a", 300)])
    assert field.kw("12345") == approx([100, 200, 200, 150, 50])
    field.wait(58)
    assert field.view["feeder_coverage"] == {"a": 0.5, "d": 0}


def test_the_first_report_of_a_switch_voids_no_flow_though_the_file_had_it_otherwise():
    field = Field()
    field.send(heads=[flow("a", 600), flow("d", 250)])
    field.send(switches=[switch("t", "closed"), switch("c", "open")])
    assert field.kw("12345") == approx([200, 400, 50, 150, 50])


def test_a_flow_that_overtook_the_report_of_its_switching_is_kept():
    field = Field()
    field.send(switches=[switch("t", "open"), switch("c", "closed")])
    field.wait(5)
    field.send("meter", heads=[flow("a", 600)])
    field.send(ts=field.now.epoch_s - 1, switches=[switch("t", "closed"), switch("c", "open")])
    assert field.kw("12") == approx([200, 400])


def test_coverage_is_the_share_of_each_feeders_load_that_is_seen():
    field = Field(min_coverage=0.7)
    assert field.view["feeder_coverage"] == {"a": 0, "d": 0}
    field.send(loads=[load("1", 1), load("4", 1)])
    assert field.view["feeder_coverage"] == approx({"a": 0.25, "d": 0.75})
    assert field.view["coverage"] == approx(0.5)
    assert field.picture.covered.tolist() == [True, False, False, False, True, True, True]
    field.send(heads=[flow("a", 400), flow("d", 100)])
    assert field.view["feeder_coverage"] == approx({"a": 0.25 + 0.75 / 2, "d": 1})
