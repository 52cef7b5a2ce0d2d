"""The point list and the config, as people write them."""

import re
import tomllib

import openpyxl
import pytest
from click.testing import CliRunner

from sda_daemon.cli import main
from sda_daemon.errors import InputError
from sda_daemon.formats import IEEE33, load_network
from sda_daemon.gateway.point_list import DataPoint, Signal, read_points
from sda_daemon.gateway.settings import GatewayConfig, Iec104Settings
from tests.support.deployed import edit, init
from tests.support.needs import ROOT

HEADER = "station,address,signal,device,scale\n"
BITS = "station,address,signal,device,bit\n"
EXPECTED = [DataPoint("a", 1001, Signal.POSITION, "7"), DataPoint("a", 3001, Signal.HEAD_A, "1", 0.5)]


def read(path, text=None):
    if text is not None:
        path.write_text(text)
    return read_points(path, load_network(IEEE33), {"a"}).points


def test_a_german_csv_file_and_a_workbook_read_as_the_plain_one(tmp_path):
    german = "Datenpunkte\n\nStation;IOA;Signal;Device;Scale;Comment\n"
    german += "a;1001;Position;7;;Süd\na;3001;head A;1;0,5\n"
    book = openpyxl.Workbook()
    book.active.append(["About this list"])
    for row in (["a", 1001, "position", 7], ["a", 3001, "head_a", 1, 0.5]):
        sheet = book.create_sheet()
        sheet.append(HEADER.strip().split(","))
        sheet.append(row)
    book.save(tmp_path / "points.xlsx")

    assert read(tmp_path / "plain.csv", HEADER + "a,1001,position,7\na,3001,head_a,1,0.5\n") == EXPECTED
    assert read(tmp_path / "german.csv", german) == read(tmp_path / "points.xlsx") == EXPECTED


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("station,address,signal\n", "line 1: the column device is missing"),
        ("station,address,signal,device,factor\na,1,head_a,1,10", '"factor" is unknown'),
        (HEADER, "there is no point"),
        (HEADER + "b,1,position,7", 'line 2: the config has no station "b"'),
        (HEADER + "a,1.5,position,7", "whole number"),
        (HEADER + "a,,position,7", "whole number"),
        (HEADER + "a,16777216,position,7", "whole number"),
        (HEADER + "a,1,state,7", '"state" is no signal'),
        (HEADER + "a,1,position,99", 'no switch "99"'),
        (HEADER + "a,1,position,7,2", "no scale but -1"),
        (HEADER + "a,1,head_a,1,0", "must not be 0"),
        (HEADER + "a,1,head_a,1,ten", 'line 2, column "scale": "ten" is not a number'),
        (HEADER + "a,1,head_a,1,NaN", 'line 2: the scale "NaN" is not a number'),
        (HEADER + "a,1,position,7,n/a\na,2,head_a,1,n/a", 'line 3: the scale "n/a" is not a number'),
        (HEADER + "a,1,head_a,1,inf", "is not a number"),
        (BITS + "a,1,head_a,1,0", "only an indication takes a bit"),
        (BITS + "a,1,fault,1,32", "from 0 to 31"),
        (BITS + "a,1,fault,1,0\na,1,fault,2,1\na,1,fault,3,1", "line 4: this address is also in line 3"),
        (BITS + "a,1,fault,1,0\na,1,fault,2", "line 3: this address is also in line 2"),
        (HEADER + "a,1,tap_ratio,1", "is no transformer"),
        (HEADER + "a,1,position,7\na,1,position,8", "line 3: this address is also in line 2"),
        (
            HEADER + "a,1,position,7\na,2,command,7\na,3,single_command,7",
            "line 4: this signal of this device",
        ),
        (HEADER + "a,1,command,7", "needs the device's position"),
        (HEADER + "a,1,load_kw,7", "needs the device's load_kvar"),
    ],
)
def test_a_wrong_list_is_named_by_line_and_cause(tmp_path, text, words):
    with pytest.raises(InputError, match=re.escape(words)):
        read(tmp_path / "points.csv", text)


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        (
            "gateway.toml",
            "",
            "",
            "field: 37 position, 37 command, 32 load_kw, 32 load_kvar, 37 lockout, 37 fault, 1 head_a",
        ),
        (
            "gateway.toml",
            '# time_zone = "UTC"',
            'time_zone = "CEST"',
            "iec104.time_zone: is no known time zone",
        ),
        ("gateway.toml", "# t1_s = 15", "t1_s = 5", "t2_s must be less than t1_s"),
        ("gateway.toml", 'host = "127.0.0.1"', 'host = "127.0.0.1:2404"', "without a port"),
        (
            "gateway.toml",
            "[[stations]]",
            '[[stations]]\nname="field"\nhost="::1"\ncommon_address=1\n[[stations]]',
            "same name",
        ),
        ("network.json", '{"id": "7", "from"', '{"id": "7", "ftu": "x", "from"', 'to FTU "x"'),
    ],
)
def test_check_accepts_what_init_writes_and_names_what_is_wrong(tmp_path, file, old, new, words):
    init(tmp_path)
    edit(tmp_path / file, old, new)
    result = CliRunner().invoke(main, ["gateway", "iec104", "--check", str(tmp_path / "gateway.toml")])

    assert result.exit_code == (2 if old else 0)
    assert words in result.output


def test_the_example_and_the_page_give_every_default_and_signal():
    text, page = (ROOT / "configs/gateway.toml").read_text(), (ROOT / "docs/iec104.md").read_text()
    uncommented = tomllib.loads(re.sub(r"(?m)^# (\w+ = |\[)", r"\1", text))

    assert GatewayConfig.model_validate(uncommented).iec104 == Iec104Settings()
    assert uncommented["iec104"].keys() == Iec104Settings.model_fields.keys()
    assert [name for name in (*Signal, *Iec104Settings.model_fields) if f"`{name}`" not in page] == []
