"""CGMES 2.4.15 and 3.0: the Common Information Model as utilities exchange it. Ids are mRIDs.

archive    finds the XML files, and writes them back
model      makes objects of them
wiring     makes the buses, and `limits` their limits and the ratings
branches, transformers and injections add the equipment
"""

from pathlib import Path

from sda_daemon.errors import InputError
from sda_daemon.formats.cgmes.archive import Archive, is_model
from sda_daemon.formats.cgmes.branches import LINES, SWITCHES, add_branches, states_for
from sda_daemon.formats.cgmes.injections import INJECTIONS, Injections
from sda_daemon.formats.cgmes.limits import read_limits
from sda_daemon.formats.cgmes.model import Model
from sda_daemon.formats.cgmes.transformers import Transformers
from sda_daemon.formats.cgmes.wiring import Wiring, is_on
from sda_daemon.formats.draft import Draft
from sda_daemon.formats.reading import GridFile, Moves

__all__ = ["is_model", "read"]

_MODELLED = {*LINES, *SWITCHES, *INJECTIONS, "PowerTransformer"}
_CARRY_NOTHING = {"BusbarSection", "Junction", "Ground", "GroundingImpedance", "PetersenCoil"}
_OF_PHASES = ("ACLineSegmentPhase", "EnergyConsumerPhase", "SwitchPhase", "TransformerTank")


def read(path: Path, data: bytes | None, name: str) -> GridFile:
    """Read a zip or an XML file, or a folder if there is no `data`."""
    archive = Archive(path, data)
    model, draft = Model(archive.files), Draft(name)
    _check_profiles(model)
    wiring = Wiring(model, draft)
    ratings_a = read_limits(wiring)
    add_branches(wiring, ratings_a)
    transformers = Transformers(wiring, ratings_a)
    for item in model.all("PowerTransformer"):
        with draft.element(item):
            transformers.add(item)
    Injections(wiring).add_all()
    _refuse_the_rest(wiring)

    def write(moves: Moves, out: Path) -> None:
        archive.write(model.with_states(states_for(wiring, moves)), model.hypotheses, out)

    return GridFile(draft.finish(), write, draft.notes)


def _check_profiles(model: Model) -> None:
    if item := next(model.all(*_OF_PHASES), None):
        raise InputError(f"{item}: this CIM model is one of single phases, not CGMES; export it for OpenDSS")
    lacking = ["equipment (EQ)"] * (not any("ConductingEquipment" in t.fields for t in model.all("Terminal")))
    lacking += ["steady-state hypothesis (SSH)"] * (not model.hypotheses)
    if lacking:
        raise InputError(f"the CGMES model has no {lacking[0]}; name the zip or folder with all its profiles")


def _refuse_the_rest(wiring: Wiring) -> None:
    for item in wiring.equipment:
        with wiring.draft.element(item):
            if item.table in _MODELLED or item.table in _CARRY_NOTHING:
                continue
            terminals = wiring.terminals(item)
            if is_on(item, *terminals) and not item.flag("open", item.flag("normalOpen", False)):
                earths = item.table == "GroundDisconnector"
                cause = "it earths a live bus" if earths else "sda has no model of this kind of equipment"
                wiring.draft.refuse(item, cause, *(node.key for t in terminals if (node := wiring.node(t))))
