"""What the config file says about deciding and switching."""

from enum import StrEnum
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

NotNegative = Annotated[float, Field(ge=0, strict=True)]
Amount = Annotated[float, Field(ge=0, le=1e12, strict=True)]
Positive = Annotated[float, Field(gt=0, strict=True)]
Count = Annotated[int, Field(ge=0, strict=True)]


CREW_COST = 100.0
"""Of a manual switch's operation, unless a study is told otherwise."""


class Mode(StrEnum):
    OFF = "off"  # watch only
    ADVISORY = "advisory"  # solve and advise
    APPROVE = "approve"  # carry out the plans that an operator approves
    AUTO = "auto"  # carry out the plans that the policy allows

    @property
    def commands(self) -> bool:
        """Whether a plan may start in this mode."""
        return self in (Mode.APPROVE, Mode.AUTO)


class _Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Policy(_Section):
    """[policy]: when a plan is worth its wear."""

    min_saving_kw: NotNegative = 1.0
    sustain_s: NotNegative = 300.0
    min_interval_s: NotNegative = 900.0
    switch_budget: Count = 6
    grid_budget: Count = 200
    price_per_kwh: Amount = 0.1
    operation_cost: Amount = 1.0  # at 0, min_saving_kw is the one threshold
    levels_kv: tuple[Positive, ...] = ()  # that are switched; by default those up to 52 kV
    secure: Annotated[bool, Field(strict=True)] = True  # contingencies may be no worse than the file's


class Switching(_Section):
    """[switching]: how a pair is checked and confirmed."""

    confirm_timeout_s: Annotated[float, Field(gt=0, le=3600, strict=True)] = 10.0
    settle_s: Annotated[float, Field(ge=0, le=60, strict=True)] = 0.5  # a new position must hold this long
    crew_loop_s: Positive = 3600.0  # a loop that a crew is to end raises an alarm after this
    max_tie_voltage_pu: NotNegative = 0.15
    max_tie_angle_deg: NotNegative = 10.0


class RestorationSettings(_Section):
    """[restoration]: what follows a lockout."""

    mode: Mode = Mode.APPROVE
    wait_s: Annotated[float, Field(ge=0, le=60, strict=True)] = 2.0  # for the fault indicators to report
    cold_load: Annotated[float, Field(ge=1, le=10, strict=True)] = 1.0


class TelemetrySettings(_Section):
    """[telemetry]: what is believed of the field, and for how long."""

    stale_after_s: Positive = 1800.0  # outlasts one lost report of a quarter-hourly meter
    loads_on_change: Annotated[bool, Field(strict=True)] = False  # a value holds while its FTU is alive
    max_delay_s: Positive = 300.0
    max_ahead_s: NotNegative = 30.0
    max_rate_hz: Positive = 1000.0  # messages from one FTU
    plausible_factor: Annotated[float, Field(gt=1, strict=True)] = 50.0  # times the nominal load
    meter_accuracy: Annotated[float, Field(gt=0, le=1, strict=True)] = 0.01  # share of a power or a current
    voltage_accuracy: Annotated[float, Field(gt=0, le=1, strict=True)] = 0.003  # per unit
    min_coverage: Annotated[float, Field(ge=0, le=1, strict=True)] = 0.5
    drift_threshold: NotNegative = 0.01  # share of a region's load


class Settings(_Section):
    """The part of the config file that control reads."""

    mode: Mode = Mode.ADVISORY
    effort: Annotated[int, Field(ge=1, le=3, strict=True)] = 1  # of the search in idle time
    policy: Policy = Policy()
    switching: Switching = Switching()
    restoration: RestorationSettings = RestorationSettings()
    telemetry: TelemetrySettings = TelemetrySettings()
