"""A column of times as people write them. A time without a zone is taken as UTC."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from dateutil import parser

from sda_daemon.errors import InputError
from sda_daemon.formats.jsontext import quoted
from sda_daemon.formats.profiles.series import Steps
from sda_daemon.formats.tables.numerals import readings
from sda_daemon.grid.network import Floats

Place: TypeAlias = Callable[[int], str]
"""Names a row's time for a message."""

HOUR_S, DAY_S = 3600.0, 86_400.0
_ZONES_BY_HOURS = {
    0: "UTC GMT WET", 1: "CET MEZ WEST BST", 2: "CEST MESZ EET", 3: "EEST MSK", 9: "JST KST", 10: "AEST",
    11: "AEDT", -4: "EDT", -5: "EST CDT", -6: "CST MDT", -7: "MST PDT", -8: "PST",
}  # fmt: skip
ZONES_S = {name: hours * 3600 for hours, names in _ZONES_BY_HOURS.items() for name in names.split()}
_EPOCH_S = (1e8, 1e10)  # 1973 to 2286
_SERIAL_DAYS = (25_569, 73_051)  # 1970 and 2100, as a spreadsheet counts
_DIGITS = re.compile(r"((?:19|20)\d{6})(?:(\d\d)(\d\d)?(\d\d)?)?")
_CLOCK = re.compile(r"(?:^|[\sTt,_]+)(\d{1,2}:\d\d.*)")
_RANGE = re.compile(
    r"(.*?\d:\d\d(?:\s?[AaPp][Mm])?)(\s*(?:[-–—~/]|to|bis)\s*)(.*\d:\d\d(?:\s?[AaPp][Mm])?)(.*)"
)
_WORDS = parser.parserinfo()
_DATES = ["%Y %m %d", "%Y%m%d", "%Y %b %d"]
_DATES += [f"{form} {year}" for form in ("%d %m", "%m %d", "%d %b", "%b %d") for year in ("%Y", "%y")]
_SOME_DAY = datetime(2001, 1, 1)


class Times(NamedTuple):
    seconds: Floats
    is_local: bool = False  # on a clock that may follow summer time
    notes: tuple[str, ...] = ()

    def evened(self) -> "Times":
        """Without the changes to and from summer time, if they are local."""
        if not self.is_local or np.array_equal(self.seconds, even_s := without_clock_changes(self.seconds)):
            return self
        note = "the times have no zone, and an hour that summer time skips or repeats is evened out"
        return Times(even_s, False, (*self.notes, note))


def read_times(texts: Sequence[str], unit_s: float | None, place: Place) -> Times:
    """Read each row's time. `unit_s` is what the header says that a plain number counts."""
    if unit_s is None and all(digits := [_DIGITS.fullmatch(text) for text in texts]):
        with suppress(InputError):  # such as 202401311845, which would pass for a count since the epoch
            return read_times(["{} {}:{}:{}".format(*d.groups("00")) for d in digits if d], None, place)
    if readings(texts[0]):
        return _counted(texts, unit_s, place)
    texts = _starts(texts)
    with suppress(ValueError, OverflowError):  # at a tenth of the time
        whens = [datetime.fromisoformat(text) for text in texts]
        seconds = [when.replace(tzinfo=when.tzinfo or UTC).timestamp() for when in whens]
        return Times(np.array(seconds), is_local=not any(when.tzinfo for when in whens))
    days, clocks = zip(*([*_CLOCK.split(text[:100]), ""][:2] for text in texts), strict=True)
    read = {clock: _clock(clock) for clock in set(clocks)}
    clock_s = np.array(
        [read[clock][0] if text else np.nan for text, clock in zip(texts, clocks, strict=True)]
    )
    if np.isnan(clock_s).any():
        raise no_time(texts, int(np.isnan(clock_s).argmax()), place)
    if any(days):
        return on_days(days, clock_s, place)._replace(is_local=not any(zoned for _, zoned in read.values()))
    moves = np.diff(clock_s, prepend=clock_s[0])  # times of day alone: a jump by half a day is a midnight
    falls = np.count_nonzero(moves < 0) > np.count_nonzero(moves > 0) and len(moves) > 2
    midnights = np.cumsum(-1 * (moves >= DAY_S / 2)) if falls else np.cumsum(moves <= -DAY_S / 2)
    return Times(clock_s + DAY_S * (midnights - midnights.min()))


def on_days(days: Sequence[str], since_s: Floats, place: Place) -> Times:
    """So long after each date's midnight. Where the day or the month may be first, even steps decide."""
    options, failed_at = [], 0
    for form in (form for form in _DATES if "." not in days[0] or not form.startswith("%m")):
        midnight_s = {day: _midnight_s(day, form) for day in set(days)}
        times_s = np.array([midnight_s[day] for day in days]) + since_s
        failed_at = max(failed_at, int(np.isnan(times_s).argmax()))
        options += [] if np.isnan(times_s).any() else [times_s]
    if not options:
        raise no_time(days, failed_at, place)
    first, last = options[0], options[-1]
    doubt = f"{place(0)}: {quoted(days[0])} may have the day or the month first"
    if np.array_equal(first - first[0], last - last[0]):
        return Times(
            first,
            True,
            (f"{doubt}; taken as day first, which changes no figure",) * (first[0] != last[0]).item(),
        )
    gaps_s = [np.diff(np.unique(option)) for option in options]
    even = [gap_s.size > 1 and gap_s.max() <= 1.5 * np.median(gap_s) + HOUR_S for gap_s in gaps_s]
    if even.count(True) != 1 or np.median(gaps_s[even.index(True)]) >= DAY_S:
        raise InputError(f"{doubt}; write dates as 2024-01-31")
    return Times(options[even.index(True)], True)


def in_order(times: Times, place: Place, notes: Sequence[str]) -> Steps:
    """Put rows in the order of their times. Each time must come once."""
    times_s, notes = times.seconds, (*times.notes, *notes)
    if len(times_s) < 2:
        raise InputError(f"{place(0)}: a profile needs two times or more, to show how long a step lasts")
    rows = np.argsort(times_s, kind="stable")
    between = np.diff(times_s[rows])
    if not between.all():
        again = int(rows[between.argmin() + 1])
        raise InputError(f"{place(again)}: this time comes twice; delete one row, or give times their zone")
    if between.max() > 1.5 * np.median(between):
        gap = f"{place(int(rows[between.argmax()]))}: the loads of this time hold for"
        notes = (*notes, f"{gap} {between.max() / HOUR_S:g} h, until the next row")
    return Steps(times_s[rows], rows, notes)


def without_clock_changes(times_s: Floats, within_hours: int = 3) -> Floats:
    """Even out local times that skip an hour on a Sunday in spring, and repeat one in autumn."""
    between = np.diff(times_s)
    if len(between) < 3 or not (step_s := float(np.median(between))):
        return times_s
    if step_s < 0:  # newest first
        return without_clock_changes(times_s[::-1], within_hours)[::-1]
    shifted = times_s.copy()
    for row in np.flatnonzero(np.abs(between - step_s) == HOUR_S):
        when = datetime.fromtimestamp(times_s[row], UTC)
        if (when.weekday() + 1) % 7 * 24 + when.hour <= within_hours and when.month in (3, 4, 9, 10, 11):
            shifted[row + 1 :] -= between[row] - step_s
    return shifted


def no_time(texts: Sequence[str], row: int, place: Place) -> InputError:
    return InputError(f"{place(row)}: {quoted(texts[row])} is not a time; write it as 2024-01-31 18:45")


def _starts(texts: Sequence[str]) -> Sequence[str]:
    """The start of each range. In 01:00-02:00 the end moves from row to row, unlike a zone's offset."""
    if not _RANGE.fullmatch(texts[0][:100]):
        return texts
    ranges = [found for text in texts if (found := _RANGE.fullmatch(text[:100]))]
    ends = [found[3] for found in ranges]
    moves = sum(a != b for a, b in pairwise(ends))
    if len(ranges) == len(texts) and (ranges[0][2].rstrip() not in ("-", " -") or moves > len(ends) / 3):
        return [found[1] + found[4] for found in ranges]
    return texts


def _counted(texts: Sequence[str], unit_s: float | None, place: Place) -> Times:
    found = ((readings(text), "," if "," in text else ".") for text in texts)
    values = np.array([each.get(mark, next(iter(each.values()), np.nan)) for each, mark in found])
    unit_s = unit_s or next((s for s in (1, 1e-3) if _EPOCH_S[0] < values[0] * s < _EPOCH_S[1]), None)
    if (faulty := ~(np.abs(values) < _EPOCH_S[1] / (unit_s or 1))).any():
        raise no_time(texts, int(faulty.argmax()), place)
    if unit_s is not None:
        return Times(values * unit_s)
    if np.all((values > _SERIAL_DAYS[0]) & (values < _SERIAL_DAYS[1])) and (values % 1).any():
        return Times(np.round((values - _SERIAL_DAYS[0]) * DAY_S), is_local=True)
    raise InputError(
        f"{place(0)}: {quoted(texts[0])} does not say how long a step lasts; write dates and times, "
        'or head the column "time [h]", "time [min]" or "time [s]"'
    )


def _clock(text: str) -> tuple[float, bool]:
    """The seconds after midnight in UTC, or NaN; and whether the text has a zone."""
    # dateutil knows no 24:00, and reads UTC+1 as POSIX does, with the other sign.
    plain = re.sub(r"^24(?=:)", "00", re.sub(r"(?:UTC|GMT)(?=[+-])|[()]|UHR|(?<=[APM])\.", "", text.upper()))
    with suppress(ValueError, OverflowError, KeyError):
        when = parser.parse(plain or "00:00", default=_SOME_DAY, tzinfos=_zone_s)
        since = when.replace(tzinfo=when.tzinfo or UTC) - _SOME_DAY.replace(tzinfo=UTC)
        if when.date() == _SOME_DAY.date():
            return since.total_seconds() + DAY_S * text.startswith("24:"), when.tzinfo is not None
    return np.nan, False


def _zone_s(name: str | None, offset_s: int | None) -> int | None:
    return offset_s if offset_s is not None or name is None else ZONES_S[name]


def _midnight_s(text: str, form: str) -> float:
    """NaN if the text is no date of this form. Other words, such as a weekday, may be in any language."""
    parts = [part if part.isdecimal() else part[:3] for part in re.findall(r"\d+|[a-z]+", text.lower())]
    with suppress(ValueError):
        plain = " ".join(part for part in parts if part.isdecimal() or _WORDS.month(part))
        return datetime.strptime(plain, form).replace(tzinfo=UTC).timestamp()
    return np.nan
