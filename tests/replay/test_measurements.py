"""Reading a historian's export."""

import pandas as pd
import pytest

from sda_daemon import InputError, load_network
from sda_daemon.formats import IEEE33
from sda_daemon.formats.measurements import load_measurements

NETWORK = load_network(IEEE33)
T0 = 1704067200.0
PLAIN = {("head", "1", "A"): [(0, 210.5), (900, 200.0)], ("bus", "7", "kV"): [(0, 12.1), (900, 12.2)]}
LONG = "2024-01-01 00:00,1 [A],210.5\n2024-01-01 00:15,7 [kV],12.2\n2024-01-01 00:00,7 [kV],12.1\n"


def read(tmp_path, text):
    (path := tmp_path / "export.csv").write_text(text)
    return by_point(load_measurements(path, NETWORK))


def by_point(measurements):
    return {
        (site, (NETWORK.bus_ids if site == "bus" else NETWORK.branch_ids)[k], quantity): [
            (time_s - T0, round(value, 6)) for time_s, value in zip(times_s, values, strict=True)
        ]
        for (site, k, quantity), _, times_s, values in measurements.series
    }


@pytest.mark.parametrize(
    "text",
    [
        "time,1 [A],7 [kV]\n2024-01-01 00:00,210.5,12.1\n2024-01-01 00:15,200,12.2\n",
        "Datum;Zeit;1 (kA);Bus 7 (V)\n01.01.2024;00:15;0,2;12200\n01.01.2024;00:00;0,2105;12100\n",
        "time,1,7\n,A,kV\n2024-01-01 00:00,210.5,12.1\n2024-01-01 00:15,200,12.2\n",
        "Export\n\ntime,1_i_a,7_u_kv,weather\n2024-01-01T01:00+01:00,210.5,12.1,3\n2024-01-01T00:15Z,200,12.2,4\n",
        "time,1 [A],7 [kV]\n2024-01-01 00:00,210.5,12.1\n2024-01-01 00:15,200,12.2\n"
        "2024-01-01 00:30,I/O Timeout,\n",
        f"time,point,value\n{LONG}2024-01-01 00:15,1 [A],200\n2024-01-01 00:30,1 [A],Bad Input\n",
        "Tag,Timestamp,Value,Unit,Quality\n1,1704067200,210.5,A,Good\n1,1704068100,200,A,Good\n"
        "1,1704069000,0,A,Bad\n7,1704067200,12.1,kV,Good\n7,1704068100,12.2,kV,Good\n",
    ],
)
def test_every_layout_gives_the_same_readings(tmp_path, text):
    assert read(tmp_path, text) == PLAIN


def test_a_data_frame_and_parquet_do_as_well(tmp_path):
    times = pd.date_range("2024-01-01", periods=3, freq="15min")
    frame = pd.DataFrame({"1 [A]": [210.5, 200, None], "7 [kV]": [12.1, 12.2, None]}, times)
    frame.rename_axis("time").to_parquet(tmp_path / "export.parquet")

    assert by_point(load_measurements(frame, NETWORK)) == PLAIN
    assert by_point(load_measurements(tmp_path / "export.parquet", NETWORK)) == PLAIN


def test_positions_may_stand_among_the_readings(tmp_path):
    text = f"time,point,value\n{LONG}2024-01-01 00:10,33,CLOSED\n2024-01-01 00:11,7 [position],0\n"
    found = read(tmp_path, text + "2024-01-01 00:12,33,transit\n")

    assert (found["branch", "33", "position"], found["branch", "7", "position"]) == ([(600, 1)], [(660, 0)])


@pytest.mark.parametrize(
    ("header", "row", "sites"),
    [
        ("1 [kW],6 [kW]", "3900,1100", ["head", "branch"]),
        ("2 [kW],6 [kW]", "100,60", ["bus", "bus"]),
        ("bus 6 [kW],branch 6 [kW]", "1100,60", ["bus", "branch"]),
    ],
)
def test_a_power_whose_id_is_a_branchs_and_a_buss_goes_by_its_size_unless_it_says(
    tmp_path, header, row, sites
):
    found = read(tmp_path, f"time,{header}\n2024-01-01 00:00,{row}\n2024-01-01 00:15,{row}\n")

    assert [site for site, _, _ in found] == sites


@pytest.mark.parametrize(
    ("header", "said"),
    [
        ("1 [A],99 [A]", '"99 [A]" is no point'),
        ("1 [A],2 [%]", '"2 [%]" is no point'),
        ("1 [A],2", 'give "2" a unit'),
        ("1 [A],1 [kA]", "are the same point"),
    ],
)
def test_a_column_that_cannot_be_accounted_for_is_named(tmp_path, header, said):
    with pytest.raises(InputError) as error:
        read(tmp_path, f"time,{header}\n2024-01-01 00:00,210,33\n2024-01-01 00:15,200,34\n")

    assert said in str(error.value)


def test_positions_in_other_words_are_refused_and_not_taken_for_gaps(tmp_path):
    with pytest.raises(InputError, match='"zu" is no position'):
        read(tmp_path, "time,1 [A],33\n2024-01-01 00:00,210,zu\n2024-01-01 00:15,200,zu\n")
