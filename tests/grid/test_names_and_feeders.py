import unicodedata

import numpy as np
import pytest

from sda_daemon import InputError, load_network
from sda_daemon.formats.build import build
from sda_daemon.formats.validation import validate
from sda_daemon.grid import (
    DARK,
    SOURCE,
    bus_label,
    feeders,
    find_bus,
    find_switch,
    power_flow,
    step_sentence,
    switch_label,
)
from tests.support.grid_files import switched
from tests.support.needs import case

TRANSFORMER, COUPLER, OPEN = {"transformer": {}}, {"r_ohm": 0, "x_ohm": 0}, {"closed": False}


def grid(branches, buses=(), sources=("hv",), notes=None):
    """Branches are "from-to", which is their id too, or that and further fields."""
    branches = [(each, {}) if isinstance(each, str) else each for each in branches]
    listed = {end: {"id": end} for id_, _ in branches for end in id_.split("-")}
    listed |= {bus["id"]: bus for bus in buses}
    data = {"format": 1, "name": "g", "base_kv": 20, "buses": list(listed.values())}
    data["sources"] = [{"bus": bus} for bus in sources]
    data["branches"] = [
        dict(zip(("from", "to"), id_.split("-"), strict=True), id=id_, r_ohm=1, x_ohm=1) | more
        for id_, more in branches
    ]
    return build(validate(data, [] if notes is None else notes))


def heads(network):
    feeder = feeders(network).feeder
    assert np.array_equal(feeder, power_flow(network).feeder)
    return {
        bus: network.branch_ids[head] if head >= 0 else head
        for bus, head in zip(network.bus_ids, feeder.tolist(), strict=True)
    }


def two_stations():
    lines = ["m-a", "m-b", "n-c", "n-d", ("b-c", OPEN)]
    return grid([("hv-m", TRANSFORMER), ("hv-n", TRANSFORMER), *lines])


def test_each_outgoing_branch_of_a_busbar_is_a_feeder():
    stations = dict.fromkeys(("hv", "m", "n"), SOURCE)
    assert heads(two_stations()) == stations | {"a": "m-a", "b": "m-b", "c": "n-c", "d": "n-d"}


def test_a_loop_joins_its_two_feeders_and_no_others():
    found = heads(switched(two_stations(), "b-c"))
    assert (found["n"], found["b"], found["c"], found["d"]) == (SOURCE, "m-b", "m-b", "n-d")


def test_a_busbar_that_is_fed_backwards_belongs_to_the_feeder_that_feeds_it():
    assert heads(switched(two_stations(), "hv-n"))["n"] == DARK
    assert heads(switched(two_stations(), "hv-n", "b-c"))["d"] == "m-b"


def test_a_breaker_heads_its_feeder_and_a_coupler_does_not():
    network = grid([("hv-m", TRANSFORMER), ("m-n", COUPLER), ("m-bay", COUPLER), "bay-a", "n-b", "n-c"])
    assert [heads(network)[bus] for bus in "nabc"] == [SOURCE, "m-bay", "n-b", "n-c"]


def test_a_line_to_a_primary_substation_is_above_its_feeders():
    high = [{"id": bus, "base_kv": 110} for bus in ("hv", "far", "works")]
    branches = ["hv-far", "far-works", ("far-m", TRANSFORMER), "m-a", "m-b", ("a-lv", TRANSFORMER)]
    found = heads(grid(branches, [*high, {"id": "lv", "base_kv": 0.4}]))
    assert [found[bus] for bus in ("far", "m", "works", "lv", "b")] == [
        SOURCE,
        SOURCE,
        "far-works",
        "m-a",
        "m-b",
    ]


def test_trouble_in_a_substation_bears_on_all_its_feeders_and_trouble_at_a_head_on_one():
    network = two_stations()
    forest, index = feeders(network), network.branch_index
    assert forest.heads_at([index["m-a"]]) == {index["m-a"]}
    assert forest.heads_at([index["hv-m"]]) == {index["m-a"], index["m-b"]}
    assert forest.heads_below(np.array(network.bus_ids) == "n") == {index["n-c"], index["n-d"]}
    assert len(forest.heads_below(np.array(network.bus_ids) == "hv")) == 4


def test_busbars_joined_by_short_links_are_one_substation():
    feeder = feeders(load_network(case("kraftringen533"))).feeder
    assert np.count_nonzero(feeder == SOURCE) == 3
    assert np.bincount(feeder[feeder >= 0]).max() < 200


def named():
    switches = [{"id": "7", "name": "Q 8", "end": "to"}, {"id": "8", "end": "from", "remote": False}]
    buses = [{"id": "hv", "name": "Quay"}, {"id": "a", "name": "Café"}, {"id": "b", "name": "12"}]
    lines = [("a-b", {"name": "twin"}), ("b-c", {"name": "twin"}), ("c-d", {"name": "7"})]
    return grid([("hv-a", {"name": "Cable 1", "switches": switches}), *lines], buses)


def test_a_step_names_the_switch_its_station_and_its_cable():
    network = named()
    assert step_sentence(network, "close", 1) == "Close Q 8 at Café, on Cable 1 towards Quay"
    assert step_sentence(network, "open", 2) == 'Open switch id "8" at Quay, on Cable 1 towards Café'
    assert network.remote[1:3].tolist() == [True, False]
    assert step_sentence(grid(["hv-a"]), "open", 0) == 'Open switch "hv-a" between bus "hv" and bus "a"'


def test_a_name_that_could_mislead_comes_with_its_id():
    network = named()
    assert switch_label(network, network.branch_index["b-c"]) == 'twin (id "b-c")'
    assert bus_label(network, network.bus_index["b"]) == 'bus 12 (id "b")'


def test_a_person_may_give_a_unique_name_and_an_id_wins():
    network = named()
    assert find_switch(network, "Q 8") == find_switch(network, "7") == network.branch_index["7"]
    assert find_bus(network, unicodedata.normalize("NFD", "Café")) == network.bus_index["a"]
    for text, cause in [("twin", '"a-b", "b-c"'), ("Q 9", "no switch"), ("Cable 1", "moves by Q 8")]:
        with pytest.raises(InputError, match=cause):
            find_switch(network, text)


def test_a_file_that_used_the_descriptive_keys_as_its_own_still_opens():
    notes = []
    bus = {"id": "a", "name": {"de": "Mühle"}, "priority": "high", "Customers": 3}
    network = grid([("hv-a", {"remote": "RTU 7"})], [bus], notes=notes)
    assert network.priority.tolist() == [1, 1] and not network.remote[0]
    assert all(word in " ".join(notes) for word in ("priority", "Customers", "RTU 7"))
