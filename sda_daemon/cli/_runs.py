"""Options that several commands share."""

import math
from typing import Any

import click


class Number(click.FloatRange):
    """A range that also keeps out NaN and infinity."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not math.isfinite(number := super().convert(value, param, ctx)):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


profile_unit = click.option(
    "--profile-unit",
    type=click.Choice(["kW", "MW", "factor"], case_sensitive=False),
    help="What the profile's columns hold, where their headers name a bus and no unit.",
)
crew_cost_option = click.option(
    "--crew-cost",
    type=Number(0),
    default=100,
    show_default=True,
    help="Of one operation of a switch that is not remote.",
)
level_option = click.option(
    "--level",
    "levels_kv",
    type=Number(0, min_open=True),
    multiple=True,
    metavar="KV",
    callback=lambda context, option, levels: levels or None,
    help="Switch only on this voltage level. Repeat for more.  [default: those up to 52 kV]",
)
interruption_option = click.option(
    "--allow-interruption", is_flag=True, help="Open before closing where no loop may be made."
)
