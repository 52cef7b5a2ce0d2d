"""The steps of an answer, for a person at a terminal."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import click

from sda_daemon.text import printable

if TYPE_CHECKING:
    from sda_daemon.solver import Order, Result


def in_sentences(result: "Result", figures: Sequence[str]) -> Iterator[str]:
    """Each switch with its place, and each step with a line of figures."""
    from sda_daemon.grid import step_sentence

    network = result.network
    yield "Steps, in this order"
    for n, step in enumerate(result.order.steps):
        yield from warning_at(result.order, n)
        for lead, (action, k) in zip((f"{n + 1:3}.", ""), step.moves, strict=False):
            yield f"{lead:4} {step_sentence(network, action, k)}{'' if network.remote[k] else ' (manual)'}"
        dark = result.dark_after_steps[n].any()
        yield click.style(f"     {'supply is interrupted' if dark else figures[n]}", dim=True)


def warning_at(order: "Order", step: int) -> Iterator[str]:
    if step == order.safe:
        yield click.style(f"Not safe to do live from here: {printable(order.blocked or '')}.", fg="red")
