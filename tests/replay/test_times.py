"""Times as meters, markets and spreadsheets write them. pandas says what each should be."""

import pandas as pd
import pytest

from sda_daemon.errors import InputError
from sda_daemon.formats import IEEE33, load_network
from sda_daemon.formats.profiles import load_profiles
from tests.support.grid_files import ieee33, write

NETWORK = load_network(IEEE33)


def read(folder, header, rows, before="", after="", network=NETWORK):
    text = before + "\n".join([header, *rows]) + "\n" + after
    return load_profiles(write(folder, text, "loads.csv"), network)


def assert_follows(profiles, times):
    assert profiles.times_s.tolist() == [time.timestamp() for time in times]
    assert profiles.shapes[:, 0].tolist() == list(range(len(times)))


def end(time):
    return time + pd.Timedelta("30min")


def number(time):
    return (time - time.normalize()) // pd.Timedelta("30min") + 1


SPELLINGS = {
    "Date,Time": lambda t: f"{t:%Y-%m-%d,%H:%M}-{end(t):%H:%M}",
    "Datum,Zeit": lambda t: f"{t:%d.%m.%Y,%H:%M} – {end(t):%H:%M}",
    "Interval": lambda t: f"{t:%Y-%m-%d %H:%M}-{end(t):%H:%M}",
    "MTU (UTC)": lambda t: f"{t:%d.%m.%Y %H:%M} - {end(t):%d.%m.%Y %H:%M}",
    "Datum,von,bis": lambda t: f"{t:%d.%m.%Y,%H:%M},{end(t):%H:%M}",
    "End time,Start time": lambda t: f"{end(t)},{t}",
    "Interval ending": lambda t: f"{end(t)}",
    "Date,Half hour": lambda t: f"{t:%m/%d/%Y},{number(t)}",
    "Settlement date,Settlement period": lambda t: f"{t:%d-%b-%y},{number(t)}",
    "date,interval [30 min]": lambda t: f"{t:%Y%m%d},{number(t) - 1}",
    "date,period (0.5 h)": lambda t: f"{t:%Y%m%d},{number(t)}",
    "date,1/2 hour": lambda t: f"{t:%Y%m%d},{number(t)}",
    "To\u0302t": lambda t: f"{t}",
    "Date,Hour": lambda t: f"{t:%Y-%m-%d},{t.hour * 100 + t.minute}",
    "date,hour": lambda t: f"{t:%Y-%m-%d,%H.%M}",
    "date,hr": lambda t: f"{t:%Y-%m-%d,%H%M%S}",
    "Date,Read at": lambda t: f"{t:%Y-%m-%d,%H:%M}",
    "Day,Time": lambda t: f"{t:%d.%m.%Y,%H:%M}",
    "date,period": lambda t: f"Do {t:%d} Februar {t:%Y %H:%M},peak",
    "时间": lambda t: f"{t:%Y年%m月%d日 %H:%M}",
    "Year,Month,Day,Hour,Minute": lambda t: f"{t.year},{t.month},{t.day},{t.hour},{t.minute}",
    "Day,Month,Year,Time": lambda t: f"{t.day},{t:%b},{t.year},{t:%I:%M %p}",
    "time": lambda t: f"{t.tz_convert('Europe/Berlin'):%Y-%m-%d %H:%M %Z}",
    "Time (CET)": lambda t: f"{t.tz_convert('Europe/Berlin'):%Y-%m-%d %H:%M}",
    "Time (UTC-5)": lambda t: f"{t.tz_convert('Etc/GMT+5'):%Y-%m-%d %H:%M}",
    "timestamp": lambda t: f"{t.tz_convert('America/New_York').isoformat(timespec='minutes')}",
    "datetime": lambda t: f"{t.tz_convert('Etc/GMT-1'):%a %d %B %Y %H:%M} UTC+1",
}


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("header", SPELLINGS)
def test_each_spelling_gives_the_same_two_days(tmp_path, header, newest_first):
    times = pd.date_range("2024-02-01", periods=96, freq="30min", tz="UTC")
    rows = [f"{SPELLINGS[header](time)},{n}" for n, time in enumerate(times)]
    profiles = read(tmp_path, f"{header},factor", rows[::-1] if newest_first else rows)
    assert_follows(profiles, times)
    assert "48 hours in 96 steps of 30 min, from 2024-02-01 00:00 to 2024-02-03 00:00" in profiles.notes[0]


@pytest.mark.parametrize("day", ["2024-03-30", "2024-10-26"])
@pytest.mark.parametrize("header", ["time", "Time (CET)", "Date,Half hour"])
@pytest.mark.parametrize("way", [1, -1])
def test_a_change_of_the_clocks_leaves_the_steps_even(tmp_path, day, header, way):
    times = pd.date_range(day, periods=130, freq="30min", tz="Europe/Berlin")
    rows = [f"{SPELLINGS[header](time)},{n}" for n, time in enumerate(times)]
    profiles = read(tmp_path, f"{header},factor", rows[::way])
    assert set(profiles.durations_s) == {1800} and profiles.shapes[:, 0].tolist() == list(range(130))


@pytest.mark.parametrize(
    ("header", "style"), [("time", "%Y-%m-%d %H:%M CET"), ("time (UTC)", "%Y-%m-%d %H:%M"), ("time", "%s")]
)
def test_a_gap_in_times_with_a_zone_is_never_taken_for_summer_time(tmp_path, header, style):
    times = pd.date_range("2024-03-31", periods=6, freq="h", tz="UTC").delete(2)
    rows = [f"{time.timestamp() if style == '%s' else time.strftime(style)},1" for time in times]
    assert read(tmp_path, f"{header},factor", rows).durations_s.sum() == 6 * 3600


def test_times_of_day_may_run_backwards_over_midnight(tmp_path):
    rows = [f"{hour % 24:02}:00,{hour}" for hour in reversed(range(30))]
    assert read(tmp_path, "time,factor", rows).shapes[:, 0].tolist() == list(range(30))


def test_a_preamble_and_totals_are_left_out_and_named(tmp_path):
    times = pd.date_range("2024-02-13", periods=4, freq="h", tz="UTC")
    before = "Date,2024-02-14\nMeter,Start date,Unit\n17,13/02/2024,kW\n"
    rows = [f"{time},{n},{n}" for n, time in enumerate(times)]
    profiles = read(tmp_path, "Reading,2 [kW],Total [kW]", rows, before, "Total,6,6\nMax,3,3\nExported by us")
    assert_follows(profiles, times)
    for part in ("Meter Start date Unit", "line 9 (and 2 more): taken for a total", '"Total [kW]"'):
        assert part in " ".join(profiles.notes)


@pytest.mark.parametrize("header", ["Details,,Values\nDate,Time,factor", "Date,Time,factor\n,,-"])
def test_a_header_may_take_two_rows(tmp_path, header):
    times = pd.date_range("2024-02-13", periods=4, freq="h", tz="UTC")
    assert_follows(read(tmp_path, header, [f"{t:%Y-%m-%d,%H:%M},{n}" for n, t in enumerate(times)]), times)


def test_a_header_means_the_bus_of_that_name_and_not_of_that_index(tmp_path):
    grid = ieee33()
    grid["buses"][5]["name"] = "Bus 2"
    network = load_network(write(tmp_path, grid))
    profiles = read(tmp_path, "time,Bus 2 [kW],2 [kW]", ["00:00,7,8", "01:00,7,8"], network=network)
    assert profiles.load_kva(0).real[[5, 1]].tolist() == [7, 8]


@pytest.mark.parametrize(
    ("header", "rows", "cause"),
    [
        ("Date,Period,factor", ["2024-01-15,1,1", "2024-01-15,2,1"], "say how long they are"),
        ("Period,factor", ["1,1", "2,1"], "how long a step lasts"),
        ("Month,Day,Hour,factor", ["1,1,0,1", "1,1,1,1"], '"year"'),
        ("time,factor", ["2024-01-15 00:00 XYZ,1", "2024-01-15 01:00 XYZ,1"], "is not a time"),
        ("time,factor", ["Jan 2024,1", "Feb 2024,1"], "is not a time"),
        ("time,2 [kW],,time,3 [kW]", ["08:00,1,,09:00,2", "09:00,1,,10:00,2"], "other times"),
        ("time,bus,pv_kw", ["00:00,2,1", "01:00,2,1"], "holds generation"),
    ],
)
def test_what_cannot_be_known_is_asked(tmp_path, header, rows, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, header, rows)
