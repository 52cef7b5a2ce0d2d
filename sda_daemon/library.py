"""The studies for Python callers. A pandapower net does for a network, and a DataFrame for a table."""

import functools
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Concatenate, Literal, ParamSpec, TypeVar, cast

import numpy as np
from pydantic import ValidationError

from sda_daemon import solver
from sda_daemon.control.settings import Policy, Settings
from sda_daemon.errors import InputError
from sda_daemon.formats import load_network
from sda_daemon.formats.data_frames import is_data_frame
from sda_daemon.formats.measurements import load_measurements
from sda_daemon.formats.profiles import load_profiles
from sda_daemon.grid import Network, branch_label, find_branch, power_flow
from sda_daemon.solver import Order, Result
from sda_daemon.solver.reliability import SwitchingTimes
from sda_daemon.solver.trace import Trace
from sda_daemon.study import contingencies as n_minus_1
from sda_daemon.study import season
from sda_daemon.study.assessment.state import Assessment
from sda_daemon.study.measured.estimate import Screened
from sda_daemon.study.outcome import Replay
from sda_daemon.study.replay import measured_case, sweep
from sda_daemon.study.tariff import CREW_COST, checked_amount
from sda_daemon.study.track import StudyCase
from sda_daemon.workers import WorkersSettings

_Options = ParamSpec("_Options")
_Answer = TypeVar("_Answer")


def _network(source: Any) -> Network:
    return source if isinstance(source, Network) else load_network(source)


def _of_any_network(
    study: Callable[Concatenate[Network, _Options], _Answer],
) -> Callable[Concatenate[Any, _Options], _Answer]:
    @functools.wraps(study, assigned=("__name__", "__qualname__", "__doc__"))
    def run(network: Any, *arguments: _Options.args, **options: _Options.kwargs) -> _Answer:
        return study(_network(network), *arguments, **options)

    return cast("Callable[Concatenate[Any, _Options], _Answer]", run)


solve = _of_any_network(solver.solve)
restore = _of_any_network(solver.restore)
outage = _of_any_network(solver.outage)
contingencies = _of_any_network(n_minus_1.contingencies)
plan = _of_any_network(season.plan)


def evaluate(network: Any, open_branches: Iterable[str] | None = None) -> Result:
    """Return the figures of one state, with no search: by default the network's own.

    Every switch is closed but for the `open_branches`. The result has no steps.
    """
    network = _network(network)
    closed = network.closed
    if open_branches is not None:
        closed = closed | (network.switchable & ~network.out_of_phase)
        names = [open_branches] if isinstance(open_branches, str | int) else open_branches
        closed[[find_branch(network, str(name)) for name in names]] = False
    if (fixed := np.flatnonzero((closed != network.closed) & ~network.switchable)).size:
        raise InputError(f"{branch_label(network, int(fixed[0]))} is no switch; to take it out, use outage")
    flow = power_flow(network.at(closed=closed)).confirmed()
    return Result(flow, flow, Order("loss", closed, (), 0), Trace())


def assess(
    network: Any,
    open_branches: Iterable[str] | None = None,
    *,
    remote_h: float = SwitchingTimes.remote_h,
    manual_h: float = SwitchingTimes.manual_h,
) -> Assessment:
    """Return one state's fault levels, reliability, hosting capacity and N-1, each worked out on first use.

    The state is as in `evaluate`. The times run from a fault until switching has brought supply back.
    """
    network = _network(network)
    return Assessment(network, evaluate(network, open_branches).after, SwitchingTimes(remote_h, manual_h))


def solve_many(network: Any, p_kw: Any, q_kvar: Any = None, **options: Any) -> list[Result]:
    """Return `solve` of the network under each row of loads. A DataFrame's columns are ids of buses."""
    network, rows = _network(network), _rows(p_kw, "p_kw")
    reactive = [None] * len(rows) if q_kvar is None else _rows(q_kvar, "q_kvar")
    if len(reactive) != len(rows):
        raise InputError(f"p_kw has {len(rows)} rows, and q_kvar has {len(reactive)}")
    options |= {
        key: list(options[key]) for key in ("locked", "levels_kv") if hasattr(options.get(key), "__next__")
    }
    cases = []
    for number, loads in enumerate(zip(rows, reactive, strict=True)):
        try:
            cases.append(network.with_loads(*loads))
        except InputError as error:
            raise InputError(f"row {number} of {error}") from None
    return [solver.solve(case, **options) for case in cases]


def replay(
    network: Any,
    profiles: Any = None,
    measurements: Any = None,
    *,
    policy: Mapping[str, Any] | None = None,
    crew_cost: float = CREW_COST,
    currency: str = "EUR",
    workers: Literal["inline", "pool", "dask"] = "inline",
) -> Replay:
    """Run load profiles, or a historian's measurements, through the daemon's control code.

    With both, the policy sees only the measurements, and is judged by the profiles.
    `policy` has keys of the config's `[policy]`.
    """
    network = _network(network)
    profiles, measurements = _table(profiles, "profiles"), _table(measurements, "measurements")
    try:
        settings, where = Settings(policy=Policy(**(policy or {}))), WorkersSettings(kind=workers)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{first['loc'][0]}: {first['msg']}") from None
    crew_cost = checked_amount("crew_cost", crew_cost)
    loads = None if profiles is None else load_profiles(profiles, network)
    if measurements is not None:
        screened = Screened(network, load_measurements(measurements, network), settings.telemetry)
        case = measured_case(screened, loads, where)
    elif loads is not None:
        case = StudyCase(network, loads)
    else:
        raise InputError("a replay needs profiles or measurements, as a path or a DataFrame")
    return sweep({"": case}, {"": settings}, where, crew_cost=crew_cost, currency=currency)[0]


def _table(source: Any, name: str) -> Any:
    if source is None or is_data_frame(source):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{name} must be a path or a DataFrame, not a {type(source).__name__}")
    return Path(source)


def _rows(table: Any, name: str) -> list[Any]:
    if is_data_frame(table):
        return [dict(zip(table.columns, row, strict=True)) for row in table.to_numpy().tolist()]
    if isinstance(table, Mapping | str) or not isinstance(table, Iterable):
        raise InputError(f"{name} must have one row of loads for each case")
    return list(table)
