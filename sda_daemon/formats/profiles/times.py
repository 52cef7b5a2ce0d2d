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
"""BusFinder a row's time for a message."""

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
_SOME_DAYS = datetime(2001, 1, 1), datetime(2004, 3, 2)


class Times(NamedTuple):
    seconds: Floats
    is_local: bool = False  # on a clock that may follow summer time
    notes: tuple[str, ...] = ()

    def noting(self, notes: Sequence[str]) -> "Times":
        return self._replace(notes=(*self.notes, *notes))


def read_times(texts: Sequence[str], unit_s: float | None, place: Place) -> Times:
    """Read each row's time. `unit_s` is what the header says that a plain number counts."""
    if unit_s is None and all(digits := [_DIGITS.fullmatch(text) for text in texts]):
        # Such as 202401311845, which would otherwise pass for a count since the epoch.
        with suppress(InputError):
            spelt = ["{} {}:{}:{}".format(*found.groups("00")) for found in digits if found]
            return read_times(spelt, None, place)
    if readings(texts[0]):
        return _counted(texts, unit_s, place)
    texts = _starts(texts)
    with suppress(ValueError, OverflowError):
        whens = [datetime.fromisoformat(text) for text in texts]
        seconds = [when.replace(tzinfo=when.tzinfo or UTC).timestamp() for when in whens]
        return Times(np.array(seconds), is_local=not any(when.tzinfo for when in whens))
    splits = [[*_CLOCK.split(text[:100]), ""][:2] for text in texts]
    days, clocks = ([split[part] for split in splits] for part in (0, 1))
    read = {clock: _clock(clock) for clock in set(clocks)}
    clock_s = np.array([read[clock][0] if clock or day else np.nan for day, clock in splits])
    is_local = not any(has_zone for _, has_zone in read.values())
    if (
        not any(days) and not np.isnan(clock_s).any()
    ):  # times of day alone: a jump by half a day is a midnight
        moves = np.diff(clock_s, prepend=clock_s[0])
        falls = np.count_nonzero(moves < 0) > np.count_nonzero(moves > 0) and len(moves) > 2
        midnights = np.cumsum(-1 * (moves >= DAY_S / 2)) if falls else np.cumsum(moves <= -DAY_S / 2)
        return Times(clock_s + DAY_S * (midnights - midnights.min()))
    options, failed_at = [], 0
    for day_first in (True, False):
        midnight_s = {day: _midnight_s(day, day_first) for day in set(days)}
        times_s = np.array([midnight_s[day] for day in days]) + clock_s
        if np.isnan(times_s).any():
            failed_at = max(failed_at, int(np.isnan(times_s).argmax()))
        else:
            options.append(times_s)
    if not options:
        raise no_time(texts[failed_at], place(failed_at))
    return _settle(options, texts, place)._replace(is_local=is_local)


def in_order(times: Times, place: Place) -> Steps:
    """Put rows in the order of their times. Each time must come once."""
    times_s, notes = times.seconds, times.notes
    if len(times_s) < 2:
        raise InputError(f"{place(0)}: a profile needs two times or more, to show how long a step lasts")
    if times.is_local and not np.array_equal(times_s, times_s := without_clock_changes(times_s)):
        notes = (
            *notes,
            "the times have no zone, and an hour that summer time skips or repeats is evened out",
        )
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


def no_time(text: str, place: str) -> InputError:
    return InputError(f"{place}: {quoted(text)} is not a time; write it as 2024-01-31 18:45")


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
    values = np.empty(len(texts))
    for row, text in enumerate(texts):
        found = readings(text)
        values[row] = found.get("," if "," in text else ".", next(iter(found.values()), np.nan))
        if not abs(values[row]) < 1000 * _EPOCH_S[1]:
            raise no_time(text, place(row))
    for per_second in (1, 1000):
        if unit_s is None and _EPOCH_S[0] < values[0] / per_second < _EPOCH_S[1]:
            unit_s = 1 / per_second
    are_days = np.all((values > _SERIAL_DAYS[0]) & (values < _SERIAL_DAYS[1])) and (values % 1).any()
    if unit_s is None and are_days:
        return Times(np.round((values - _SERIAL_DAYS[0]) * DAY_S), is_local=True)
    if unit_s is None:
        raise InputError(
            f"{place(0)}: {quoted(texts[0])} does not say how long a step lasts; write dates and times, "
            'or head the column "time [h]", "time [min]" or "time [s]"'
        )
    if (beyond := np.abs(values * unit_s) > _EPOCH_S[1]).any():
        raise no_time(texts[int(beyond.argmax())], place(int(beyond.argmax())))
    return Times(values * unit_s)


def _clock(text: str) -> tuple[float, bool]:
    """The seconds after midnight in UTC, or NaN; and whether the text has a zone."""
    # dateutil knows no 24:00, and reads UTC+1 as POSIX does, with the other sign.
    plain = re.sub(
        r"^24:",
        "00:",
        re.sub(r"(?:UTC|GMT)(?=[+-])|[()]|Uhr|(?<=[APM])\.", "", text.upper(), flags=re.IGNORECASE),
    )
    with suppress(ValueError, OverflowError, KeyError):
        when = parser.parse(plain or "00:00", default=_SOME_DAYS[0], tzinfos=_zone_s)
        since = when.replace(tzinfo=when.tzinfo or UTC) - _SOME_DAYS[0].replace(tzinfo=UTC)
        if when.date() == _SOME_DAYS[0].date():
            return since.total_seconds() + DAY_S * text.startswith("24:"), when.tzinfo is not None
    return np.nan, False


def _zone_s(name: str | None, offset_s: int | None) -> int | None:
    return offset_s if offset_s is not None or name is None else ZONES_S[name]


def _midnight_s(text: str, day_first: bool) -> float:
    """NaN if the text is no whole date when read this way round."""
    # Other words, such as the day of the week, may be in any language.
    parts = [part if part.isdecimal() else part[:3] for part in re.findall(r"\d+|[a-z]+", text.lower())]
    parts = [part for part in parts if part.isdecimal() or _WORDS.month(part)]
    numbers = [part for part in parts if part.isdecimal()]
    is_plain = len(numbers) == 3 and len(numbers[0]) <= 2  # no year or month's name settles the order
    day_first = is_plain and (day_first or "." in text)
    with suppress(ValueError, OverflowError):
        when, again = (parser.parse("/".join(parts), default=day, dayfirst=day_first) for day in _SOME_DAYS)
        # dateutil turns round a date that is none as it stands, and fills in what it lacks.
        if len(parts) <= 3 and when == again and (not is_plain or when.day == int(numbers[not day_first])):
            return float(when.replace(tzinfo=UTC).timestamp())
    return np.nan


def _settle(options: list[Floats], texts: Sequence[str], place: Place) -> Times:
    """Choose between day-first and month-first: the one whose steps leave no gaps of a month."""
    first, last = options[0], options[-1]
    if np.array_equal(first, last):
        return Times(first)
    doubt = f"{place(0)}: {quoted(texts[0])} may have the day or the month first"
    if np.array_equal(first - first[0], last - last[0]):
        return Times(first, notes=(f"{doubt}; taken as day first, which changes no figure",))
    gaps_s = [np.diff(np.unique(option)) for option in options]
    even = [gap_s.size > 1 and gap_s.max() <= 1.5 * np.median(gap_s) + HOUR_S for gap_s in gaps_s]
    if even.count(True) != 1 or np.median(gaps_s[even.index(True)]) >= DAY_S:
        raise InputError(f"{doubt}; write dates as 2024-01-31")
    return Times(options[even.index(True)])
