from sda_daemon import outage
from sda_daemon.grid import feeders
from tests.support.grids import document_of, network_of
from tests.support.restorations import ring


def test_load_is_moved_before_the_section_is_isolated_and_moved_back_after():
    result = outage(network_of(ring(ab={"switchable": False})), ["ab"])
    assert result.steps == [("close", "cd"), ("open", "bc"), ("open", "sa")]
    assert result.return_steps == [("close", "sa"), ("close", "bc"), ("open", "cd")]
    assert (result.unserved_buses, result.interrupted_buses) == (["a", "b"], [])


def test_where_no_loop_may_be_closed_the_interruption_is_announced():
    document = ring(sd={"from": "t"})
    document["buses"].append({"id": "t"})
    document["sources"].append({"bus": "t", "va_deg": 12})
    result = outage(network_of(document), ["bc"])
    assert result.steps == [("open", "bc"), ("close", "cd")]
    assert result.return_steps == [("open", "cd"), ("close", "bc")]
    assert (result.unserved_buses, result.interrupted_buses) == ([], ["c"])


def test_no_outage_of_ieee33_takes_supply_from_a_bus_that_it_does_not_name():
    network = network_of(document_of("ieee33"))
    for branch in network.branch_ids[2:28]:
        result, closed = outage(network, [branch]), network.closed.copy()
        for action, switch in result.steps + result.return_steps:
            closed[network.branch_index[switch]] = action == "close"
            assert (feeders(network.at(closed=closed)).supplied | result.dark).all()
        assert (closed == network.closed).all() and branch in result.open_branches
