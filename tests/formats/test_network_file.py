import gc
import json
import os
import random
import re
import subprocess
import sys

import pytest

from sda_daemon import InputError, load_network
from sda_daemon.formats import IEEE33, files, save_state
from sda_daemon.formats.schema import Branch, Bus, Document, Source, Switch, Transformer
from tests.support.grid_files import IEEE33_KW, ieee33, loss_kw, refusal, switched, write
from tests.support.needs import ROOT


def test_the_bundled_grid_has_the_published_loss():
    assert loss_kw(str(IEEE33)) == pytest.approx(IEEE33_KW, abs=1e-3)
    assert load_network(IEEE33).open_branches == ["33", "34", "35", "36", "37"]
    assert load_network(IEEE33).notes == ()


def test_a_network_file_needs_none_of_the_extra_libraries():
    script = (
        "import sys; sys.modules.update(dict.fromkeys(['pandas', 'pandapower', 'openpyxl']));"
        "from sda_daemon.formats import IEEE33, load_network; print(load_network(IEEE33).name)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "ieee33\n"


def test_an_integer_id_is_read_as_its_text(tmp_path):
    text = re.sub(r'"(\d+)"', r"\1", IEEE33.read_text())
    assert load_network(write(tmp_path, text)).bus_ids[:2] == ("1", "2")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_state_is_saved_without_touching_another_byte(tmp_path, encoding):
    def file(seven, tie):
        lines = IEEE33.read_text().replace("Baran", "Bärän").splitlines()
        lines = [line.replace("true", seven, 1) if '"id": "7", "from"' in line else line for line in lines]
        lines = [line.replace("false", tie) if '"id": "33", "from"' in line else line for line in lines]
        return "\r\n".join(lines).replace('"r_ohm"', '"comment": ["]", "\\""],\t"r_ohm"').encode(encoding)

    path = write(tmp_path, file("true", "false"))
    path.chmod(0o640)
    save_state(path, switched(load_network(path), "7", "33"), path)
    assert path.read_bytes() == file("false", "true")
    assert path.stat().st_mode & 0o777 == 0o640


def test_a_switch_that_states_no_position_gains_one(tmp_path):
    grid = ieee33()
    grid["branches"][6]["switches"] = [{"id": "S1", "end": "from"}, {"id": "S2", "end": "to"}]
    path = write(tmp_path, grid)
    save_state(path, switched(load_network(path), "S2", "33"), tmp_path / "out.json")
    grid["branches"][6]["switches"][1]["closed"], grid["branches"][32]["closed"] = False, True
    assert json.loads((tmp_path / "out.json").read_text()) == grid


def test_a_write_that_fails_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    path = write(tmp_path, IEEE33.read_bytes())
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(InputError, match="No space left"):
        save_state(path, switched(load_network(path), "7", "33"), path)
    assert path.read_bytes() == IEEE33.read_bytes()
    assert list(tmp_path.iterdir()) == [path]


def test_the_state_of_another_grid_is_not_saved(tmp_path):
    grid = ieee33()
    del grid["branches"][-1]
    with pytest.raises(InputError, match=r'not the grid that was solved.*"37"'):
        save_state(write(tmp_path, grid), load_network(IEEE33), tmp_path / "out.json")


@pytest.mark.parametrize(
    ("table", "key", "field"),
    [
        ("branches", "switchabel", "switchable"),
        ("branches", "Switchable", "switchable"),
        ("branches", "rating", "rating_a"),
        ("branches", "rating_ka", "rating_a"),
        ("branches", "open", "closed"),
        ("branches", "from_bus", "from"),
        ("buses", "p_mw", "p_kw"),
        ("buses", "vmin", "v_min_pu"),
    ],
)
def test_a_near_miss_of_a_field_is_refused_with_a_suggestion(tmp_path, table, key, field):
    grid = ieee33()
    grid[table][6][key] = grid[table][6].pop(field, 1)
    kind = table.removesuffix("es")
    expected = f'{tmp_path / "grid.json"}: {kind} "7": "{key}" is not a field; did you mean "{field}"?'
    assert refusal(write(tmp_path, grid)) == expected


def test_keys_of_the_users_own_are_accepted_with_a_note(tmp_path):
    grid = ieee33() | {"source": "a paper"}
    grid["branches"][0] |= {"comment": "new in 2019", "cores": 3, "street": "Mill Lane"}
    (note,) = load_network(write(tmp_path, grid)).notes
    assert all(f'"{key}"' in note for key in ("source", "comment", "cores", "street"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"r_ohm": -1}, 'branch "7": "r_ohm" must be at least 0, not -1'),
        ({"r_ohm": 1e300}, 'branch "7": "r_ohm" must be at most 1e+12'),
        ({"x_ohm": "0,5"}, 'branch "7": "x_ohm" must be a number, not "0,5"'),
        ({"x_ohm": float("nan")}, 'branch "7": "x_ohm" must be a finite number'),
        ({"closed": "false"}, 'branch "7": "closed" must be true or false'),
        ({"id": None}, 'branch number 7: "id" must be text'),
        ({"to": "B9"}, 'branch "7" ends at bus "B9", which is not listed'),
        ({"switches": [{"id": "S"}]}, 'branch "7", switch "S": "end" is missing'),
        ({"transformer": {"ratio": 0}}, 'branch "7", transformer: "ratio" must be at least'),
        ({"id": "\x1b[2J", "r_ohm": None}, r'branch "\u001b[2J": "r_ohm" must be a number'),
    ],
)
def test_a_faulty_field_is_named_with_its_file_and_element(tmp_path, change, message):
    grid = ieee33()
    grid["branches"][6] |= change
    assert refusal(write(tmp_path, grid)).startswith(f"{tmp_path / 'grid.json'}: {message}")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b'{"format": 1,\n "buses": [', "line 2, column 12: not valid JSON: the file ends too early"),
        (b'// a remark\n{"format": 1}', "line 1, column 1: not valid JSON"),
        (b'{"format": 2}', '"format" is 2'),
        (b'{"format": 1, "name": "a", "name": "b"}', '"name" is given twice'),
        (b"[1, 2]", "one JSON object"),
        (b'{"format": ' + b"9" * 5000 + b"}", "too many digits"),
        (b'{"a": ' + b"[" * 40 + b"]" * 40 + b"}", "nested deeper"),
        (b"[" * 100_000, "nested deeper"),
        (b'{"a": [' + b"[]," * 2_000_000, "more than the limit"),
        (b'{"buses": [' + b"0," * 250_000 + b"0]}", "250,001 buses"),
        (b"\x80\x04\x95", "a pickle"),
        (b'{"type": "FeatureCollection"}', "not a grid that sda can read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_network_file_is_refused_with_its_cause(tmp_path, content, cause):
    assert cause in refusal(write(tmp_path, content))


def test_a_missing_file_and_one_over_the_limit_are_refused(tmp_path):
    assert "No such file" in refusal(tmp_path / "grid.json")
    with (tmp_path / "grid.json").open("wb") as file:
        file.truncate(files.MAX_FILE_BYTES + 1)
    assert "larger than the limit of 200 MB" in refusal(tmp_path / "grid.json")


def test_any_value_in_any_field_gives_a_grid_or_an_input_error(tmp_path):
    chance, outcomes = random.Random(1), set()
    values = [None, True, -1, 0, 1e-320, 1e308, 10**400, "", "2", "\ud800", [], [[]], {}, {"id": []}]
    for _ in range(200):
        grid = ieee33()
        grid["branches"][0] |= {"transformer": {}, "switches": [{"id": "S", "end": "to"}]}
        branch = grid["branches"][0]
        parts = [
            grid,
            grid["sources"][0],
            grid["buses"][1],
            branch,
            branch["switches"][0],
            branch["transformer"],
        ]
        part, model = chance.choice(
            list(zip(parts, (Document, Source, Bus, Branch, Switch, Transformer), strict=True))
        )
        name, field = chance.choice(list(model.model_fields.items()))
        part[field.alias or name] = chance.choice(values)
        try:
            outcomes.add(len(load_network(write(tmp_path, grid)).sources))
        except InputError:
            outcomes.add("refused")
    assert outcomes == {1, "refused"}


def test_keys_of_an_older_file_that_resemble_a_newer_field_stay_the_users_own(tmp_path):
    grid = ieee33()
    grid["buses"][1]["generation"] = "solar"
    grid["branches"][1] |= {"loadBreak": "yes", "switches": [{"id": "Q", "end": "to", "rating": "630 A"}]}
    assert '"generation", "loadBreak", "rating"' in load_network(write(tmp_path, grid)).notes[0]


def test_the_manual_lists_every_field_and_its_examples_load(tmp_path):
    manual = (ROOT / "docs" / "network-file.md").read_text()
    for model in (Document, Source, Bus, Branch, Switch, Transformer):
        for name, field in model.model_fields.items():
            assert f"`{field.alias or name}`" in manual
    examples = re.findall(r"```json\n(.*?)```", manual, re.DOTALL)
    assert [load_network(write(tmp_path, example)).notes for example in examples] == [()]


def test_switches_at_one_end_of_a_line_lie_in_series(tmp_path):
    grid = ieee33()
    ends = {"a": "from", "b": "to", "c": "from"}
    grid["branches"][1]["switches"] = [{"id": id_, "end": end} for id_, end in ends.items()]
    network = load_network(write(tmp_path, grid))
    buses = zip(network.circuit.from_bus, network.circuit.to_bus, strict=True)
    joined = {
        id_: [network.bus_ids[n] for n in each] for id_, each in zip(network.branch_ids, buses, strict=True)
    }
    assert [joined[id_] for id_ in "ac2b"] == [
        ["2", "2 at a"],
        ["2 at a", "2 at c"],
        ["2 at c", "2 at b"],
        ["3", "2 at b"],
    ]


def test_the_garbage_collector_runs_again_after_a_refusal(tmp_path):
    with pytest.raises(InputError):
        load_network(tmp_path / "absent.json")
    assert gc.isenabled()
