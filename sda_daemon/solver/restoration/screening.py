"""Whether a new state makes the contingencies worse, as far as that can be told in a few seconds."""

import math

import numpy as np

from sda_daemon.grid import Network
from sda_daemon.solver.restoration.contingency import Exposure, allowed_kw, branches_at_risk
from sda_daemon.solver.tuning import RESTORATION, TUNING


def contingency_note(before: Network, after: Network) -> str | None:
    """By the very study of `sda contingency`. Cheaper measures rank real grids' states the wrong way."""
    if np.array_equal(before.closed, after.closed) or len(branches_at_risk(before)) > RESTORATION.screened:
        return None
    exposure = Exposure(RESTORATION.note_work // (TUNING.phase_work**2 if before.has_phases else 1))
    now_kw = exposure.of(after)  # first, as it has more room and so is the quicker
    if math.isnan(now_kw) or not now_kw > allowed_kw(was_kw := exposure.of(before, now_kw * (1 - 1e-9))):
        return None
    return (
        "this state makes the contingencies worse: summed over a fault on each branch, "
        f"{now_kw:,.0f} kW stay dark after restoration, against {was_kw:,.0f} kW now. "
        "`sda solve --secure` rules that out"
    )
