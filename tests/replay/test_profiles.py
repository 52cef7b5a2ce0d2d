"""Profiles as people save them. In the 33-bus grid, bus 2 draws 100 + j60 kVA and bus 3 draws 90 + j40."""

import json
from datetime import UTC, datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from sda_daemon.errors import InputError
from sda_daemon.formats import IEEE33, load_network
from sda_daemon.formats.hints import hinting
from sda_daemon.formats.profiles import load_profiles

START_S = datetime(2024, 1, 31, 23, 30, tzinfo=UTC).timestamp()
TIMES = ["2024-01-31 23:30", "2024-01-31 23:45", "2024-02-01 00:00"]
BUS_2 = [50.5 + 30.3j, 1200 + 720j, -10 - 6j]


@pytest.fixture(scope="module")
def ieee33():
    return load_network(IEEE33)


@pytest.fixture
def read(tmp_path, ieee33):
    def read(content, network=ieee33, **options):
        path = tmp_path / "loads.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_profiles(path, network, **options)

    return read


def table(header="time,2 [kW]", times=TIMES, values=("50.5", "1200", "-10"), separator=","):
    return "\n".join([header, *(separator.join(row) for row in zip(times, values, strict=True))])


def at_bus(profiles, index):
    return [profiles.load_kva(step)[index] for step in range(len(profiles))]


@pytest.mark.parametrize(
    "content",
    [
        table(),
        table("Timestamp,2_p_kw"),
        table(",Bus 2 (kW)"),
        table("TIME,P 2 [MW]", values=("0.0505", "1.2", "-0.01")),
        table("time,2 [pu]", values=("0.505", "12", "-0.1")),
        table("Zeit;2 in kW", values=("50,5", "1.200,0", "-10"), separator=";").encode("cp1252"),
        ("Loads of the north feeder\n\n" + table().replace("\n", "\r\n\r\n")).encode("utf-8-sig"),
        table(times=["31.01.2024 23:30", "31.01.2024 23:45", "01.02.2024 00:00"]),
        table(times=["1/31/2024 11:30 PM", "1/31/2024 11:45 PM", "2/1/2024 12:00 AM"]),
        table(times=["31/01/24 23:30", "31/01/24 23:45", "31/01/24 24:00"]),
        table(times=["31 Jan 2024 23:30", "31 Jan 2024 23:45", "1 Feb 2024"]),
        table(times=["2024-02-01T00:30:00+01:00", "2024-01-31T23:45:00Z", "2024-01-31T19:00:00-0500"]),
        table(times=[str(START_S + 900 * step) for step in range(3)]),
        table("date,time,2 [kW]", times=[time.replace(" ", ",") for time in TIMES]),
        table(times=["45322.979166667", "45322.989583333", "45323"]),
        table(times=["202401312330", "202401312345", "202402010000"]),
        table(times=["20240131233000", "20240131234500", "20240131240000"]),
        table("time,2\n,kW"),
        table(times=TIMES[::-1], values=("-10", "1200", "50.5")),
        table("time,bus,p_kw,q_kvar", values=("2,50.5,30.3", "2,1200,720", "2,-10,-6")),
    ],
)
def test_every_way_to_write_a_table_gives_the_same_loads(read, content):
    profiles = read(content)
    assert at_bus(profiles, 1) == pytest.approx(BUS_2)
    assert at_bus(profiles, 2) == [90 + 40j] * 3
    assert profiles.times_s.tolist() == [START_S, START_S + 900, START_S + 1800]
    assert profiles.durations_s.tolist() == [900] * 3


@pytest.mark.parametrize("kind", ["parquet", "xlsx"])
def test_a_frame_saved_by_pandas_gives_the_same_loads(tmp_path, ieee33, kind):
    frame = pd.DataFrame({"2 [kW]": [50.5, 1200, -10]}, index=pd.to_datetime(TIMES))
    (frame.to_parquet if kind == "parquet" else frame.to_excel)(tmp_path / f"loads.{kind}")
    profiles = load_profiles(tmp_path / f"loads.{kind}", ieee33)
    assert at_bus(profiles, 1) == pytest.approx(BUS_2)
    assert profiles.times_s[0] == START_S


def test_a_bus_follows_its_own_column_then_its_profile_then_the_factor_for_all(read, tmp_path):
    document = json.loads(IEEE33.read_text())
    for bus in document["buses"][1:3]:
        bus["profile"] = "H0"
    (tmp_path / "grid.json").write_text(json.dumps(document))
    text = "hour,factor,H0_pload,H0_qload,2 kW,2 kvar\n0,0.5,2,3,7,8\n1,1,1,1,1,1"
    profiles = read(text, load_network(tmp_path / "grid.json"))
    assert profiles.load_kva(0)[1:4].tolist() == [7 + 8j, 180 + 120j, 60 + 40j]
    assert profiles.durations_s.tolist() == [3600, 3600]


def test_a_unit_can_be_given_for_bare_bus_ids(read):
    assert at_bus(read(table("time,2"), unit="kW"), 1) == pytest.approx(BUS_2)


@pytest.mark.parametrize("day", ["2016-03-27", "2016-10-30"])
def test_local_times_run_evenly_through_a_change_of_the_clocks(read, day):
    times = pd.date_range(day, periods=24, freq="15min", tz="Europe/Berlin").strftime("%d.%m.%Y %H:%M")
    profiles = read(table(times=times, values=map(str, range(24))))
    assert set(profiles.durations_s) == {900}
    assert np.real(at_bus(profiles, 1)).tolist() == list(range(24))


def test_month_first_dates_are_told_by_their_even_steps(read):
    times = pd.date_range("2024-03-01", periods=8, freq="12h")
    profiles = read(table(times=times.strftime("%m/%d/%Y %H:%M"), values="1" * 8))
    assert profiles.times_s.tolist() == [time.timestamp() for time in times]


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("time", ["2024013122", "2024013123", "2024020100"]),
        ("Date,Hour", ["31.01.2024,22", "31.01.2024,23", "31.01.2024,24"]),
    ],
)
def test_whole_hours_are_read_with_their_date(read, header, times):
    profiles = read(table(f"{header},2 [kW]", times))
    assert profiles.times_s.tolist() == [START_S - 5400, START_S - 1800, START_S + 1800]


@pytest.mark.parametrize("shown_as", ["h:mm", "[h]:mm"])
def test_a_workbook_may_end_at_24_00_and_its_unread_sheets_are_named(tmp_path, ieee33, shown_as):
    book = openpyxl.Workbook()
    book.active.append(["time", "factor"])
    for row, day in enumerate((0.5, 0.75, 1), start=2):
        book.active.append([day, 1])
        book.active.cell(row, 1).number_format = shown_as
    book.create_sheet("February").append(["time", "factor"])
    book.save(tmp_path / "day.xlsx")
    profiles = load_profiles(tmp_path / "day.xlsx", ieee33)
    assert (profiles.times_s / 3600).tolist() == [12, 18, 24]
    assert profiles.notes[1:] == ('only sheet "Sheet" is read, and not "February"',)


def test_readings_may_be_listed_bus_by_bus_with_other_measurements_beside_them(read):
    rows = ["00:00,2,50,1.01,0.9", "18:00,2,200,1,0.9", "00:00,3,9,1,0.9", "18:00,3,18,1,0.9"]
    profiles = read("\n".join(["time,bus,p_kw,vm_pu,power factor", *rows]))
    assert at_bus(profiles, 1) + at_bus(profiles, 2) == pytest.approx([50 + 30j, 200 + 120j, 9 + 4j, 18 + 8j])
    assert 'not used: "vm_pu", "power factor"' in " ".join(profiles.notes)


def test_times_of_day_may_come_again_for_each_bus_on_each_day(read):
    rows = [f"{12 * (n % 2):02}:00,{bus},{n}" for n in range(8) for bus in "23"]
    assert np.real(at_bus(read("\n".join(["time,bus,p_kw", *rows])), 2)).tolist() == list(range(8))


def test_a_map_names_the_columns_of_a_profile(read, tmp_path):
    (tmp_path / "map.toml").write_text('[profiles]\n"2 [kWh]" = "Meter 881"\nignore = ["Meter 7 (kW)"]')
    with hinting(columns=tmp_path / "map.toml"):
        profiles = read(table("time,Meter 881,Meter 7 (kW)", values=("12.625,1", "300,1", "-2.5,1")))
    assert at_bus(profiles, 1) == pytest.approx(BUS_2)


def test_a_played_profile_repeats(read):
    profiles = read(table(times=["23:30", "23:45", "00:00"]))
    assert [profiles.step_at(seconds) for seconds in (0, 899, 900, 2699, 2700)] == [0, 0, 1, 2, 0]


def test_what_looks_wrong_but_can_be_read_is_noted(read):
    notes = " ".join(read("time,2 [kW],remark\n00:00,1e5,a\n00:15,1e5,b\n00:30,1,c\n06:00,1,d").notes)
    for part in ("check the unit", '"remark"', "hold for 5.5 h", "keep the network file's load"):
        assert part in notes


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table("time,2"), "kW, MW or factors"),
        (table("time,2 [hp]"), "a unit that is not kW"),
        (table("time,factor (%)"), "per cent"),
        (table("time,bus,vm_pu", values=["2,1.01"] * 3), "no column is a power"),
        (table("time,99 [kW]"), r'"99 \[kW\]" names no bus'),
        (table(values=("1", "", "3")), "line 3.*no value"),
        (table(values=("1", "many", "3")), "line 3.*not a number"),
        (table(values=("1", "2", "1e30")), "line 4.*no load"),
        (table(times=[TIMES[0], "noon", TIMES[2]]), 'line 3.*"noon" is not a time'),
        (table(times=[TIMES[0], TIMES[1], TIMES[1]]), "line 4.*comes twice"),
        (table(times=["0", "1", "2"]), "how long a step lasts"),
        (table(times=["01/02/2024", "01/03/2024", "01/04/2024"]), "day or the month first"),
        (table(times=TIMES[:1], values=["1"]), "two times or more"),
        ("time,2 [kW],2 [MW]\n00:00,1,1\n01:00,1,1", "both set bus"),
        ("time,bus,p\n00:00,2,1\n01:00,2,1", "has no unit"),
        ("time,bus,p_kw\n00:00,2,1\n01:00,2,1\n00:00,3,1\n02:00,3,1", "different times"),
        ("time,2 [kWh]\n00:00,1\n01:00,1\n01:15,1", "steps of one length"),
        ("time,2 [kW]", "no rows"),
        ("", "empty"),
        (b"PAR1 and no more", "not a Parquet file"),
        ("{}", "not a pandapower"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused_with_its_cause(read, content, message):
    with pytest.raises(InputError, match=f"loads.csv.*{message}"):
        read(content)
