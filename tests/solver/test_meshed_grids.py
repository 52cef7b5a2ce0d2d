"""Which voltage levels are switched, and what becomes of loops that are closed in the file."""

import json
import warnings

import numpy as np
import pytest
from click.testing import CliRunner

from sda_daemon import InputError, apply_to_pandapower, from_pandapower, plan, solve
from sda_daemon.cli import main
from tests.support.grids import line, network_of, small_grid, two_levels
from tests.support.judges import judge
from tests.support.needs import CASES, NO_GRIDS
from tests.support.utility_grids import utility_grid


def test_simbenchs_meshed_110_kv_level_stays_as_it_is_and_pandapower_confirms_the_rest():
    import pandapower as pp
    from pandapower.converter.cim.cim2pp.from_cim import from_cim

    if not (path := CASES / "cgmes" / "simbench-hvmv.zip").exists():
        pytest.skip(f"{NO_GRIDS} at {CASES}")
    with warnings.catch_warnings(action="ignore"):
        net = from_cim(file_list=[str(path)], cgmes_version="2.4.15")
    was_closed, result = net.switch.closed.copy(), solve(from_pandapower(net))
    apply_to_pandapower(result, net)
    pp.runpp(net, numba=False)
    assert set(net.bus.vn_kv[net.switch.bus[net.switch.closed != was_closed]]) == {20}
    loss_kw = 1000 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum())
    assert loss_kw == pytest.approx(result.loss_kw, rel=1e-5) and loss_kw < 13_336.86 - 50
    assert net.res_bus.vm_pu.between(0.9, 1.1).all() and result.violations == []
    assert max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max()) < 100


@pytest.mark.parametrize("study", [solve, plan])
def test_only_the_levels_that_are_named_are_switched(study):
    network = two_levels(200, line("pq", "pq", 0.3, 0.15, closed=False))
    for levels_kv, moved in (
        ([10], {"pq", "sq"}),
        ([0.4], {"ab", "cb"}),
        ([0.4, 11], {"pq", "sq", "ab", "cb"}),
    ):
        assert {branch for _, branch in study(network, levels_kv=levels_kv, secure=False).steps} == moved


def test_a_level_above_52_kv_is_switched_if_it_is_named_or_the_only_one():
    document = utility_grid(0) | {"v_min_pu": 0.5}
    for branch in document["branches"]:
        branch.pop("rating_a", None)
    ((action, branch),) = solve(network_of(document), levels_kv=[110]).steps
    assert (action, branch[:2]) == ("open", "hv")
    high = small_grid({"a": 900}, line("1", "sa", 9), line("2", "sa", closed=False), base_kv=110)
    assert solve(network_of(high)).open_branches == ["1"]


def test_a_loop_through_a_level_that_is_not_switched_stays_closed():
    assert solve(two_levels(60, tie_closed=True), levels_kv=[10]).steps == []


@pytest.mark.parametrize(("levels_kv", "said"), [([33], "no level of 33 kV.*0.4, 10"), (["10"], "levels_kv")])
def test_a_level_that_is_none_is_refused(levels_kv, said):
    with pytest.raises(InputError, match=said):
        solve(two_levels(60), levels_kv=levels_kv)


def twin_cables(rating_a):
    """Bus a needs both its cables unless one can carry 65 A. Bus b would do better on its tie."""
    twins = [line(name, "sa", rating_a=rating_a) for name in ("1", "2")]
    return small_grid({"a": 1000, "b": 200}, *twins, line("far", "sb", 5), line("near", "sb", closed=False))


@pytest.mark.parametrize("study", [solve, plan])
@pytest.mark.parametrize(("rating_a", "stays_meshed"), [(50, True), (100, False)])
def test_loops_are_opened_only_within_limits_and_the_answer_says_what_that_costs(
    study, rating_a, stays_meshed
):
    document = twin_cables(rating_a)
    answer = study(network_of(document)).to_dict()
    assert answer["feasible"] and answer["stays_meshed"] == stays_meshed
    assert answer["open_branches"][-1] == "far" and len(answer["open_branches"]) == 2 - stays_meshed
    radial_kw = judge(document, np.array([True, False, False, True])).loss_kw[0]
    assert answer["opening_loops_kw"] == pytest.approx(
        radial_kw - answer["loss_kw" if stays_meshed else "initial_loss_kw"]
    )


def test_a_person_reads_why_the_grid_stays_meshed(tmp_path):
    (path := tmp_path / "grid.json").write_text(json.dumps(twin_cables(50)))
    run = CliRunner().invoke(main, ["solve", str(path), "--level", "10"])
    assert run.exit_code == 0 and "stays so. Opening its loops raises the loss by" in run.stdout
    assert "of its rating" in run.stdout
