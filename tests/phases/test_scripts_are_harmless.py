"""A script is a program. These try harmless things, in folders of the test's own."""

import _ctypes
import os
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from sda_daemon import InputError, load_network
from sda_daemon.cli import main
from sda_daemon.formats.files import Text
from sda_daemon.formats.opendss import script
from sda_daemon.opendss.process import EngineProcess
from tests.support.scripts import RING, network_of, saved


@pytest.fixture(scope="module")
def engine(tmp_path_factory):
    process = EngineProcess(tmp_path_factory.getbasetemp().resolve())
    yield process
    process.close()


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


def run(engine, path):
    return script.ScriptRun(engine, path, Text(path.read_text(), "utf-8"), None)


def test_commands_that_write_or_start_something_are_left_out_and_named(tmp_path):
    marker = tmp_path / "marker"
    tail = f"Solve\nExp voltages {marker}\nSave circuit dir={marker}\nShow losses\nDOScmd touch {marker}\n"
    network = network_of(tmp_path, RING + tail + "Set DemandInterval=true\nSolve mode=m1 number=99999999\n")
    assert names_in(tmp_path) == ["grid.dss"]
    assert "export, save, show, doscmd, demandinterval=true, mode=m1" in network.notes[0]


@pytest.mark.parametrize(
    "command",
    [
        "Export voltages {marker}",
        "Save circuit dir={marker}",
        "New Loadshape.marker npts=2 mult=[1 2] action=dblsave",
        "New Generator.marker bus1=a kv=12.47 kw=1 debugtrace=yes",
        "DOScmd touch {marker}",
        "FileEdit {marker}",
        "Set Recorder=yes",
    ],
)
def test_the_engine_itself_can_write_nothing_and_start_nothing(engine, tmp_path, command):
    commands = ["Clear", *RING.splitlines(), "Solve", "Set Editor=touch", f"Set DataPath={tmp_path}"]
    assert "error" not in engine.ask("run", 30, folder=str(tmp_path), commands=commands[:-1])[0]
    for each in (commands[-1], command.format(marker=tmp_path / "marker")):
        engine.ask("run", 30, folder=str(tmp_path), commands=[each])
    assert names_in(tmp_path) == []


def test_the_guard_holds_against_any_code(tmp_path):
    """Even a script that got the better of the engine could do none of these."""
    program = f"""
import ctypes, os, socket, subprocess
from sda_daemon.opendss.guard import confine
confine("{tmp_path}")
for name, flags in (("marker", os.O_WRONLY | os.O_CREAT), ("kept", os.O_RDWR | os.O_TRUNC)):
    os.write(file := os.open("{tmp_path}/" + name, flags), b"lost")
    os.close(file)
for attempt in (
    lambda: os.open("{tmp_path}/marker", os.O_CREAT), lambda: os.open("{tmp_path}/kept", os.O_TRUNC),
    lambda: os.unlink("{tmp_path}/kept"), lambda: os.mkdir("{tmp_path}/marker"), os.fork, socket.socket,
    lambda: os.execv("/bin/true", ["true"]), lambda: ctypes.CDLL("{tmp_path}/library.so"),
):
    try:
        attempt()
    except OSError:
        print("refused")
"""
    saved(tmp_path, "as it was", "kept")
    (tmp_path / "library.so").write_bytes(Path(_ctypes.__file__).read_bytes())
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["refused"] * 8
    assert names_in(tmp_path) == ["kept", "library.so"]
    assert (tmp_path / "kept").read_text() == "as it was"


@pytest.mark.parametrize(
    "command",
    [
        "Redirect ../private.txt",
        "Compile {folder}/private.txt",
        "Redirect link.dss",
        "cd ..\nBuscoords private.txt",
        "New Loadshape.s npts=1 mult=(file=../private.txt)",
        "New Loadshape.s npts=1 csv=../private.txt",  # which only the kernel sees
    ],
)
def test_a_script_reads_nothing_outside_its_folder_tree(tmp_path, command):
    path = saved(tmp_path, RING + command.format(folder=tmp_path), "grid/master.dss")
    (tmp_path / "grid" / "link.dss").symlink_to(saved(tmp_path, "my diary", "private.txt"))
    with pytest.raises(InputError, match=r"line 2[01]: .*private|link") as caught:
        load_network(path)
    assert "diary" not in str(caught.value).lower()


def test_a_wider_folder_can_be_named(tmp_path):
    saved(tmp_path, RING, "common.dss")
    path = saved(tmp_path, "Redirect ..\\common.dss", "grid/master.dss")
    assert "--script-root" in CliRunner().invoke(main, ["check", str(path)]).output
    assert CliRunner().invoke(main, ["check", str(path), "--script-root", str(tmp_path)]).exit_code == 0
    assert load_network(path, script_root=tmp_path).name == "ring"


def test_a_script_that_redirects_to_itself_is_refused_with_the_place(engine, tmp_path):
    saved(tmp_path, "! back again\nred ..\\GRID.DSS\n", "parts/more.dss")
    with pytest.raises(InputError, match=r"parts/more.dss, line 2: .* redirects to itself"):
        run(engine, saved(tmp_path, "Redirect parts/more.dss\n"))


def test_redirects_that_double_at_each_level_end_at_the_limit_of_lines(engine, tmp_path, monkeypatch):
    monkeypatch.setattr(script, "MAX_LINES", 500)
    for level in range(40):
        saved(tmp_path, f"Redirect {level + 1}.dss\n" * 2 * (level < 39), f"{level}.dss")
    with pytest.raises(InputError, match="past the limit of 500 lines"):
        run(engine, tmp_path / "0.dss")


def test_an_engine_that_hangs_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr(script, "MAX_SECONDS", 0.5)
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="took too long"):
        load_network(saved(tmp_path, RING + "New Loadshape.endless npts=9 csvfile=pipe\n"))
