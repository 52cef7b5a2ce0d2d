"""What the demo prints: lines that read the same in a pipe, and on a terminal a live panel below them."""

import contextlib
import shlex
import shutil
import sysconfig
from collections.abc import Iterator
from typing import Any

from rich.console import Console
from rich.live import Live
from rich.panel import Panel
from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from sda_daemon.text import printable
from sda_simulators.broker import LoopbackBroker
from sda_simulators.demo.daemon import DemoDaemon
from sda_simulators.demo.story import DAY_TAKES_S, Story
from sda_simulators.field import Move
from sda_simulators.scenario import Fault

_BAR_CHARS = 24
_SPARKS = "▁▂▃▄▅▆▇█"
_TIMES_OF_DAY = {
    0: "night: little load anywhere",
    6: "morning: homes wake, then the shops open",
    10: "midday: solar roofs feed power back",
    16: "evening: the sun sets and homes peak",
}

_Piece = str | tuple[str, str]


class Screen:
    def __init__(self) -> None:
        self._console = Console(highlight=False)
        self._graphic = self._console.is_terminal and self._console.encoding.startswith("utf")
        self._live: Live | None = None
        self._closed: str | None = None
        self._status: dict[str, Any] = {}
        self._news: set[str] | None = None
        self._time_of_day: str | None = None

    def title(self) -> None:
        self._say(("SDA demo", "bold cyan"), ": the IEEE 33-bus grid, switched live to its least loss")
        self._say(("Starting. The first run compiles the solver, which can take a minute or two.", "dim"))

    @contextlib.contextmanager
    def starting(self) -> Iterator[None]:
        columns = SpinnerColumn(), "waiting for the solver", TimeElapsedColumn()
        progress = Progress(*columns, console=self._console, transient=True)
        progress.add_task("")
        with progress if self._graphic else contextlib.nullcontext():
            yield

    def introduce(self, story: Story, broker: LoopbackBroker, daemon: DemoDaemon, ftus: int) -> None:
        self._say()
        self._row("Broker", f"{broker.kind} at {broker.url}")
        self._row("Testbed", f"{ftus} FTUs report loads and move switches")
        self._row("Daemon", f"in auto mode, with metrics at {daemon.url}/metrics")
        self._say()
        self._say("  Watch the grid, tag a switch or approve plans on the operator's page:")
        self._say("    ", (f"{daemon.url}/#token={daemon.token}", "bold underline cyan"))
        self._say("  Or, in another terminal:")
        self._say((f"    export SDA_CONFIG={shlex.quote(str(daemon.config))}", "cyan"))
        if not shutil.which("sda"):
            self._say((f'    export PATH={shlex.quote(sysconfig.get_path("scripts"))}:"$PATH"', "cyan"))
        for example in ("status", 'tag 7 --reason "crew at work"', "mode approve"):
            self._say((f"    sda {example}", "cyan"))
        self._heading("Peak load", "each pair closes a tie before it opens a branch")
        self._loss_line("", "normal state", story)

    def move(self, story: Story, move: Move) -> None:
        when = story.clock if story.hours else ""
        if move.cut_off:
            self._say((f"  {when:5}  supply lost at bus {', '.join(move.cut_off)}", "bold red"))
        if story.with_fault and story.day_starts_s is not None:
            self._move_after_fault(story, move)
        elif move.closed:
            self._closed = move.branch
        else:
            self._loss_line(when, f"close {self._closed or '-':>2}, open {move.branch:>2}", story)
            self._closed = None

    def _move_after_fault(self, story: Story, move: Move) -> None:
        assert story.field is not None
        deed = f"{'close' if move.closed else 'open'} {move.branch}" + " by protection" * (not move.commanded)
        self._say(
            " " * 9, deed, (f": supply back at bus {', '.join(move.energised)}" * move.restores, "green")
        )
        if move.restores and story.field.supplied.all():
            self._say(" " * 9, ("every bus has supply again", "bold green"))

    def peak_done(self, story: Story, fault: Fault) -> None:
        assert story.field is not None
        opened = ", ".join(story.field.now.open_branches)
        self._say(" " * 9, (_fall(*story.peak_kw, "kW"), "bold green"), f", with {opened} open")
        if story.with_fault:
            self._heading(
                f"A fault on branch {fault.branch}", "the daemon isolates it, and restores the rest"
            )
            way_back = f"`sda repaired {fault.breaker}` offers the way back"
            self._say((f"  It is repaired after {fault.for_s:g} seconds. Then {way_back}.", "dim"))
            return
        self._heading(
            f"A day in {DAY_TAKES_S:.0f} seconds", "the best state moves; % is against the normal state"
        )

    def news(self, story: Story, status: dict[str, Any]) -> None:
        """Tell what an operator has done, and any alarm."""
        news = {
            "emergency stop" if status["stopped"] else f"the mode is {status['mode']}",
            *(f"{tag['owner']} tagged switch {tag['branch']}: {tag['reason']}" for tag in status["tags"]),
            *(f"alarm: {alarm['text']}" for alarm in status["alarms"]),
        }
        for text in sorted(news - self._news if self._news else ()):
            self._say((f"  {story.clock if story.hours else '':5}  {printable(text)}", "yellow"))
        self._status, self._news = status, news

    @contextlib.contextmanager
    def live(self, story: Story) -> Iterator[None]:
        if self._graphic:
            self._live = Live(self._panel(story), console=self._console, auto_refresh=False, transient=True)
        with self._live or contextlib.nullcontext():
            yield

    def refresh(self, story: Story) -> None:
        begun = [text for hour, text in _TIMES_OF_DAY.items() if hour <= story.hour_of_day]
        if story.hours and begun[-1] != self._time_of_day:
            self._time_of_day = begun[-1]
            self._say((f"  {story.clock[:2]}:00  {self._time_of_day}", "dim"))
        if self._live is not None:
            self._live.update(self._panel(story), refresh=True)

    def summary(self, story: Story) -> None:
        if story.field is None:
            return
        record = story.field.record
        self._say()
        self._say(("Summary", "bold"))
        self._row("Peak load", _fall(*story.peak_kw, "kW"))
        if story.hours >= 2:
            self._row(f"{story.hours:.0f} hours", _fall(story.normal_kwh, story.lost_kwh, "kWh", digits=0))
        self._row("Switching", f"{record.operations} operations")
        if record.lost_supply and story.went_well:
            dark = ", ".join(story.network.bus_ids[bus] for bus in (~story.field.supplied).nonzero()[0])
            back = f"still dark at bus {dark}" if dark else "back at every bus"
            self._row("Supply", (f"lost by the fault; {back}", "yellow" if dark else "green"))
        elif record.lost_supply:
            self._row("Supply", (f"LOST at bus {', '.join(sorted(record.lost_supply))}", "bold red"))
        else:
            self._row("Supply", ("every bus was supplied throughout", "green"))

    def failure(self, text: str) -> None:
        Console(stderr=True).print(Text(f"error: {text}"), soft_wrap=True)

    def _say(self, *pieces: _Piece) -> None:
        self._console.print(Text.assemble(*pieces), soft_wrap=True)

    def _row(self, label: str, text: _Piece) -> None:
        self._say((f"  {label:11} ", "bold"), text)

    def _heading(self, title: str, remark: str) -> None:
        self._say()
        self._say((title, "bold"), (f": {remark}", "dim"))

    def _loss_line(self, when: str, deed: str, story: Story) -> None:
        assert story.field is not None
        loss_kw, normal_kw = story.field.flow.loss_kw, story.normal_kw
        change = f"{loss_kw / normal_kw - 1:+.1%}" if story.field.record.operations else ""
        pieces: list[_Piece] = [f"  {when:5}  {deed:17}  ", (f"{loss_kw:6.2f} kW", "bold")]
        if change or self._graphic:
            pieces.append((f"  {change:>6}", "green" if loss_kw < normal_kw else "yellow"))
        self._say(*pieces, *(("  ", *_bar(loss_kw, normal_kw, story)) if self._graphic else ()))

    def _panel(self, story: Story) -> Panel:
        assert story.field is not None
        flow, normal_kw = story.field.flow, story.normal_kw
        table = Table.grid(padding=(0, 2))
        table.add_column(style="dim", no_wrap=True)
        table.add_column(no_wrap=True, overflow="ellipsis", ratio=1)
        table.expand = True
        loss = (f"{flow.loss_kw:6.2f} kW", "bold"), f"  normal state {normal_kw:6.2f}  "
        table.add_row("Loss", Text.assemble(*loss, *_bar(flow.loss_kw, normal_kw, story)))
        if history := story.history_kw:
            sparks = (_SPARKS[round(loss_kw / max(history) * (len(_SPARKS) - 1))] for loss_kw in history)
            table.add_row("Over time", Text("".join(sparks), "cyan"))
        opened = ", ".join(story.field.now.open_branches)
        table.add_row("Grid", Text(f"{opened} open; lowest voltage {flow.v_min_pu:.3f} p.u."))
        table.add_row("Daemon", Text(printable(self._doing())))
        title = (
            f"{story.clock}, {story.normal_kwh - story.lost_kwh:,.0f} kWh saved"
            if story.hours
            else "Peak load"
        )
        width = min(self._console.width - 3, 77)  # the echo of Ctrl-C must not wrap
        return Panel(table, title=title, subtitle="Ctrl-C ends the demo", width=width, border_style="dim")

    def _doing(self) -> str:
        if waiting := self._status.get("waiting"):
            return str(waiting["text"])
        return "switching" if self._status.get("plan") else "listening"


def _fall(before: float, after: float, unit: str, digits: int = 2) -> str:
    change = f"{abs(1 - after / before):.1%} {'less' if after <= before else 'more'}"
    return f"loss {before:,.{digits}f} {unit} -> {after:,.{digits}f} {unit}, {change}"


def _bar(loss_kw: float, normal_kw: float, story: Story) -> tuple[_Piece, _Piece]:
    """The loss as a solid bar, and what is saved as a hollow one."""
    solid, whole = (round(_BAR_CHARS * kw / story.peak_kw[0]) for kw in (loss_kw, normal_kw))
    return ("■" * solid, "cyan"), ("□" * (whole - solid), "green")
