"""What a file says of its equipment beyond the power flow: for fault levels, protection and reliability."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

_Figures: TypeAlias = NDArray[np.float64]

OF_BRANCHES = (
    *("protective", "min_fault_a", "breaking_ka", "length_km", "faults_per_year", "repair_h"),
    *("end_temperature_c", "of_source"),
)
OF_TRANSFORMERS = ("rated_ratio", "to_tap", "uk_percent")
OF_BUSES = ("converter_fault_mva", "machine_fault_mva", "machine_rx")
OF_SOURCES = ("fault_mva", "fault_mva_min", "rx", "rx_min")


@dataclass(frozen=True, eq=False)
class Equipment:
    """The fields of the network file that bear these names. Each is NaN where the file does not say.

    A flag is 1 or 0. Those of transformers are by branch, and those of sources by bus.
    """

    protective: _Figures
    min_fault_a: _Figures
    breaking_ka: _Figures
    length_km: _Figures
    faults_per_year: _Figures
    repair_h: _Figures
    end_temperature_c: _Figures
    of_source: _Figures

    rated_ratio: _Figures
    to_tap: _Figures
    uk_percent: _Figures

    converter_fault_mva: _Figures
    machine_fault_mva: _Figures
    machine_rx: _Figures

    fault_mva: _Figures
    fault_mva_min: _Figures
    rx: _Figures
    rx_min: _Figures

    @classmethod
    def unstated(cls, buses: int, branches: int) -> Self:
        by_branch, by_bus = np.full(branches, np.nan), np.full(buses, np.nan)
        by_branch.flags.writeable = by_bus.flags.writeable = False
        return cls(
            **dict.fromkeys(OF_BRANCHES + OF_TRANSFORMERS, by_branch),
            **dict.fromkeys(OF_BUSES + OF_SOURCES, by_bus),
        )

    @cached_property
    def has_settings(self) -> bool:
        """Whether any device has a `min_fault_a` or a `breaking_ka`."""
        return bool((self.min_fault_a > 0).any() or (self.breaking_ka > 0).any())


NO_EQUIPMENT = Equipment.unstated(0, 0)


def stated_or(figures: _Figures, default: _Figures | float) -> _Figures:
    return np.where(np.isnan(figures), default, figures)
