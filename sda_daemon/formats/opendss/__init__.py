"""OpenDSS scripts, read by OpenDSS's own engine.

script      runs one, with its redirects
elements    sorts what the engine has built into buses and branches
outline     makes the document of those, and `conductors` and `legs` the tables of their phases
assembly    joins the two, and checks the result
engine      stays with the network, to confirm switch states
"""

import cmath
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sda_daemon.errors import InputError
from sda_daemon.formats.build import build
from sda_daemon.formats.files import Text, write_atomically
from sda_daemon.formats.hints import given
from sda_daemon.formats.opendss import assembly
from sda_daemon.formats.opendss.conductors import Conductors
from sda_daemon.formats.opendss.elements import Bundle, Parts, SwitchTerminal
from sda_daemon.formats.opendss.engine import ScriptEngine
from sda_daemon.formats.opendss.legs import definition, legs_of
from sda_daemon.formats.opendss.outline import outline, setting
from sda_daemon.formats.opendss.script import ScriptRun, engine_error
from sda_daemon.formats.reading import GridFile, Moves, some
from sda_daemon.grid import Network
from sda_daemon.grid.phases.tables import EARTH, NO_PHASE
from sda_daemon.opendss.names import quoted_name
from sda_daemon.opendss.process import EngineProcess


def read(path: Path, source: Text, encoding: str | None) -> GridFile:
    """Run a script, and keep its engine with the network."""
    root = (given().script_root or path.absolute().parent).resolve()
    if not root.is_dir():
        raise InputError(f"--script-root {root} is no folder")
    process = EngineProcess(root)
    try:
        return _read(process, ScriptRun(process, path, source, encoding))
    except BaseException:
        process.close()
        raise


def _read(process: EngineProcess, run: ScriptRun) -> GridFile:
    described, volts = process.ask("prepare", run.seconds_left)
    if "error" in described:
        raise InputError(engine_error(described["error"]))
    parts = Parts(described, volts)
    legs, conductors = legs_of(described, parts), Conductors(parts, set(described["controlled"]))
    draft, unbalance = outline(described, parts, conductors, legs), setting(described, "max_unbalance")
    inventory = draft.finish()
    tables = conductors.tables(legs, math.inf if unbalance is None else unbalance)
    network = assembly.traced(build(inventory), tables)
    if parts.take_for_neutrals(conductors.order[assembly.earthed_nodes(network, tables)].tolist()):
        legs = [leg for leg in legs if leg.kva or parts.node_phase[leg.node] != NO_PHASE]
        tables = conductors.tables(legs, tables.settings["max_unbalance"][0])
        network = assembly.traced(network, tables)
    clash = np.array([_joins_other_phases(bundle, parts) for bundle in parts.bundles], bool)
    network = assembly.finished(network, tables, clash, described["loss_kw"])
    switching = [[element.switching for element in bundle.elements] for bundle in parts.bundles]
    engine = ScriptEngine(
        process.root,
        run.batches,
        switching,
        network.closed,
        np.array([leg.kva for leg in legs]),
        [definition(leg, parts) for leg in legs],
        conductors.order,
        conductors.node_volts,
        conductors.stamps,
        bool(described["controlled"]) or described["active_controls"],
        {
            g["name"]: parts.node_bus[max(g["nodes"][0]) - 1]
            for g in described["others"]
            if g["holds_voltage"]
        },
        np.array([leg.generator for leg in legs]),
    )
    engine.adopt(process)

    def write(moves: Moves, out: Path) -> None:
        if out.resolve() in run.files:
            raise InputError(
                f"{out}: this is part of the script, and only the switching is written; name another"
            )
        lines = [f"! The switch state for circuit {network.name}. Run this after its script, and then Solve."]
        lines += ["Solve  ! for the script's SwtControls to act first"] * described["needs_solve"]
        for id_, closed in sorted(moves.items(), key=lambda move: not move[1]):
            lines += [
                line for each in switching[network.branch_index[id_]] for line in _commands(each, closed)
            ]
        if described["time"]:
            _, hour, step_s = described["time"]
            whole, rest_s = divmod(round(hour * 3600 - step_s, 3), 3600)
            lines.append(f"Set Number=1 Hour={whole:.0f} Sec={rest_s:.10g}  ! one step before")
        write_atomically(out, "\n".join([*lines, ""]).encode())

    notes = [*run.notes, *draft.notes, *_notes(described, network)]
    return GridFile(inventory, write, notes, replace(network, engine=engine))


def _joins_other_phases(bundle: Bundle, parts: Parts) -> bool:
    lines, live_volts = bundle.elements, 500 * parts.base_kv[bundle.to_bus]
    if lines[0].closed or lines[0].rated_kv:
        return False
    conductors = (nodes for line in lines for nodes in zip(*line.nodes, strict=True))
    ends = [[parts.volts[node] for node in nodes] for nodes in conductors if EARTH not in nodes]
    return any(
        abs(math.degrees(cmath.phase(a / b))) > assembly.OUT_OF_PHASE_DEG
        for a, b in ends
        if min(abs(a), abs(b)) > live_volts
    )


def _commands(switch: SwitchTerminal, closed: bool) -> Iterator[str]:
    action = "Close" if closed else "Open"
    if switch.disabled:
        yield f"Enable {quoted_name(switch.name)}"
    if switch.control:  # or it would put the switch back
        control = quoted_name(f"SwtControl.{switch.control}")
        yield f"Edit {control} Normal={action} State={action} Action={action}"
    for terminal in switch.open_in_script or [switch.terminal]:
        yield f"{action} {quoted_name(switch.name)} {terminal}"


def _notes(described: dict[str, Any], network: Network) -> Iterator[str]:
    if described["time"]:
        mode, hour, _ = described["time"]
        yield f"the script ends in mode {mode} at hour {hour:g}, and the loads are those of that time"
    if described["skipped_steps"]:
        yield "of a long time series only the last step was solved, so taps and storage have not followed it"
    if described["redefined"]:
        yield f"a second definition changes the first, as in OpenDSS: {some(described['redefined'])}"
    if described["controls_off"]:
        yield "the script sets ControlMode=Off, so taps and capacitors stay as it leaves them"
    if network.switchable.any() and not (network.switchable & network.closed).any():
        yield (
            "no closed line is a switch, so no tie can take over from one. Mark those that can be opened "
            "with switch=yes; or mark no line, and every line is a switch"
        )
