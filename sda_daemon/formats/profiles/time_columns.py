"""Which columns of a profile tell the time, and what their headers say of it."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from sda_daemon.errors import InputError
from sda_daemon.formats.profiles.columns import words
from sda_daemon.formats.profiles.times import (
    DAY_S,
    HOUR_S,
    ZONES_S,
    Place,
    Times,
    no_time,
    on_days,
    read_times,
    without_clock_changes,
)
from sda_daemon.grid.network import Floats

_Part = Literal["year", "month", "day", "date", "time", "hour", "minute", "second", "interval"]
_PARTS: dict[_Part, str] = {  # the first that a header has a word of is its meaning
    "time": "time timestamp datetime ts t zeit uhrzeit zeitstempel zeitpunkt horodate mtu",
    "interval": "interval period slot halfhour quarterhour halfhourly intervall viertelstunde isp",
    "date": "date datum fecha",
    "hour": "hour hours hr he stunde hourending",
    "minute": "minute minutes min",
    "second": "second seconds",
    "day": "day tag",
    "month": "month monat",
    "year": "year jahr",
}
_ENDING = {"ending", "end", "he", "hourending", "to", "bis", "ende"}
_FILLERS = {"utc", "local", "stamp", "of", "in", "start", "beginning", "from", "von", "no", "number"}
_FILLERS |= {"settlement", "trading", "delivery"}
_SHARES = {"half": 0.5, "quarter": 0.25, "1/2": 0.5, "1/4": 0.25, "½": 0.5, "¼": 0.25}
_LENGTH = re.compile(
    r"(half|quarter|1/[24]|[½¼]|\d+(?:[.,]\d+)?)[\s_-]*(?:h|hr|hours?|min|minutes?|s|sec)(?![a-z])"
)
SECONDS = {
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hour", "hours", "he", "hourending", "stunde"), HOUR_S),
    **dict.fromkeys(("halfhour", "halfhourly"), HOUR_S / 2),
    **dict.fromkeys(("quarterhour", "viertelstunde"), HOUR_S / 4),
}
_KNOWN = {*" ".join(_PARTS.values()).split(), *_ENDING, *_FILLERS, *SECONDS, *map(str.lower, ZONES_S)}
_OF_DATES = {"year", "month", "day"}
_MIDNIGHT = re.compile(r"[T ]00:00:00(\.0+)?$")
_HHMM = re.compile(r"([01]?\d|2[0-3])[0-5]\d|2400|[0-5]?\d")
_DOTTED = re.compile(r"\d\d?[.,h][0-5]\d")
_INTERVALS_A_DAY = (24, 48, 96)


class TimeHeader(NamedTuple):
    part: _Part | None
    unit_s: float | None  # what one of its numbers counts
    is_ending: bool  # each time is the end of its step
    zone_s: float | None
    is_local: bool


def time_header(header: str) -> TimeHeader:
    """Read a header such as "Hour ending", "Half hour", "time [15 min]" or "Time (CET)"."""
    offset = re.search(r"(?:UTC|GMT) ?([+-]\d\d?)(?::?(\d\d))?", header, re.IGNORECASE)
    plain = (header.replace(offset[0], "utc") if offset else header)[:200].casefold()
    length = _LENGTH.search(plain)
    found = words(plain.replace(length[1], " ", 1) if length else plain).split()
    part = next((part for part, names in _PARTS.items() if set(found) & set(names.split())), None)
    unit_s = next((SECONDS[word] for word in found if word in SECONDS), None)
    if length and unit_s:
        part, unit_s = "interval", unit_s * (_SHARES.get(length[1]) or float(length[1].replace(",", ".")))
    elif part is None and set(found) & {"from", "von", "start", "to", "bis", "end", "utc"}:
        part = "time"
    if not _KNOWN.issuperset(found):
        part, found = None, [word for word in found if word not in ("to", "he")]
    zones = [ZONES_S[word.upper()] for word in found if word.upper() in ZONES_S]
    zone_s = zones[0] if zones else None
    if offset:
        zone_s = int(offset[1]) * 3600 + int(offset[1][0] + (offset[2] or "0")) * 60
    # "CET" above a column is as often the clock on the wall, summer time and all.
    return TimeHeader(part, unit_s, bool(_ENDING & set(found)), zone_s, not offset and zone_s != 0)


class TimeColumns:
    """The columns of a table that tell the time: one, a date and a time of day, or one for each part."""

    def __init__(self, header: Sequence[str], others: Iterator[int], texts: Callable[[int], list[str]]):
        """The first of the `others` serves if no header tells the time."""
        self._headers = [time_header(name) for name in header]
        self._column: dict[_Part | None, int] = {}
        for column in sorted(range(len(header)), key=lambda column: self._headers[column].is_ending):
            if (part := self._headers[column].part) and (part := _by_content(part, texts(column))):
                self._headers[column] = self._headers[column]._replace(part=part)
                first = self._column.setdefault(part, column)
                if header[first] == header[column] and texts(first) != texts(column):
                    raise InputError(f"column {column + 1} has other times; give all columns the same times")
        parts = self._column.keys()
        clocks = [c for c in range(len(header) * (parts == {"date"})) if re.match(r"\d\d?:\d", texts(c)[0])]
        if clocks or not (parts - _OF_DATES or parts >= _OF_DATES):
            column = clocks[0] if clocks else next(others)
            self._column = (self._column if clocks else {}) | {"time": column}
            self._headers[column] = self._headers[column]._replace(part="time")
        self.all = list(self._column.values())
        order: tuple[_Part, ...] = ("time", "interval", "hour", "minute", "second", "date", "day")
        self.main = next(self._column[part] for part in order if part in self._column)
        self.keys = list(zip(*(texts(column) for column in self._column.values()), strict=True))
        """What each row says of its time."""

    def times(self, rows: Sequence[int], place: Place) -> Times:
        """The times of these rows, which are one series."""
        cells = {part: [self.keys[row][n] for row in rows] for n, part in enumerate(self._column)}
        header = self._headers[self.main]
        times = self._read(cells, header, place)
        if times.is_local and header.zone_s is not None:
            seconds = without_clock_changes(times.seconds) if header.is_local else times.seconds
            times = times._replace(seconds=seconds - header.zone_s, is_local=False)
        is_numbered = header.part == "interval" and cells["interval"][0].isdecimal()
        if header.is_ending and not is_numbered and len(distinct := np.unique(times.seconds)) > 1:
            times = times._replace(seconds=times.seconds - float(np.median(np.diff(distinct))))
        return times

    def _read(self, cells: dict[_Part | None, list[str]], header: TimeHeader, place: Place) -> Times:
        days = [_MIDNIGHT.sub("", text) for text in cells.get("date", ())]
        if not days and cells.keys() >= _OF_DATES:
            days = list(map("{}-{}-{}".format, *(map(_whole, cells[p]) for p in ("year", "month", "day"))))
        if header.part in ("date", "day"):
            return read_times(days, None, place)
        if not days and "month" in cells and "day" in cells:
            raise InputError(f'{place(0)}: the dates have a month and a day; add a column "year"')
        main = _with_colons(cells[header.part]) if header.unit_s in (None, HOUR_S) else cells[header.part]
        if not all(_whole(text).isdecimal() for text in main):
            is_whole = not days or re.search(r"\d[-./]\d+[-./]\d|[a-z]{3}.*\d:", main[0], re.IGNORECASE)
            texts = main if is_whole else [f"{day} {clock}" for day, clock in zip(days, main, strict=True)]
            return read_times(texts, header.unit_s, place)
        numbers = _numbers(main, place)
        if header.part == "hour":
            minutes, seconds = (_numbers(cells.get(part, ["0"]), place) for part in ("minute", "second"))
            numbers += minutes / 60 + seconds / 3600
        elif header.part == "interval":
            numbers -= min(numbers.min(), 1)
        if days and (header.unit_s or header.part == "interval"):
            return _within_days(days, numbers, header, place)
        if header.unit_s and "day" in cells and cells["day"][0].isdecimal():
            return Times(_numbers(cells["day"], place) * DAY_S + np.round(numbers * header.unit_s))
        if header.unit_s and header.part in ("hour", "interval") and numbers.max() * header.unit_s < 1e10:
            return Times(np.round(numbers * header.unit_s))
        return read_times(main, header.unit_s, place)


def _by_content(part: _Part, texts: list[str]) -> _Part | None:
    """A "day" may hold whole dates, a "date" whole times, and a "period" the name of a tariff."""
    if part in ("date", "day") and any(re.search(r"\d:\d\d", _MIDNIGHT.sub("", text)) for text in texts[:2]):
        return "time"
    if part == "day" and re.search(r"\d[-./]\w+[-./]\d", texts[0]):
        return "date"
    return None if part == "interval" and not re.search(r"\d", texts[0]) else part


def _with_colons(texts: list[str]) -> list[str]:
    """1845 is a time of day among others that skip 60 to 99. So are 0015, 18h45, and 18.45 beside 18.30."""
    if any("h" in text or text.endswith((".30", ",30")) for text in texts) and all(
        map(_DOTTED.fullmatch, texts)
    ):
        return [re.sub("[.,h]", ":", text) for text in texts]
    wholes = list(map(_whole, texts))
    if all(len(text) == 6 and text.endswith("00") for text in wholes):  # with seconds
        wholes = [text[:4] for text in wholes]
    is_padded = all(len(text) == 4 and text[-1] in "05" for text in wholes)
    if all(map(_HHMM.fullmatch, wholes)) and (is_padded or max(map(int, wholes)) >= 100):
        return [f"{text[:-2] or 0}:{text[-2:]:0>2}" for text in wholes]
    return texts


def _whole(text: str) -> str:
    """7 for "7.0", and for the hour "7-8"."""
    return re.sub(r"^(\d+)(?:[.,]0+|\s*[-–]\s*\d\d?)$", r"\1", text)


def _numbers(texts: list[str], place: Place) -> Floats:
    for row, text in enumerate(texts):
        if not _whole(text).isdecimal() or len(text) > 20:
            raise no_time(texts, row, place)
    return np.array([float(_whole(text)) for text in texts])


def _within_days(days: list[str], numbers: Floats, header: TimeHeader, place: Place) -> Times:
    """Hours, or intervals that are numbered through each day."""
    fits = (DAY_S / count for count in _INTERVALS_A_DAY if abs(numbers.max() + 1 - count) in (0, count // 24))
    if (unit_s := header.unit_s or next(fits, None)) is None:
        raise InputError(f'{place(0)}: these fill no day; say how long they are, as in "interval [15 min]"')
    times = on_days(days, np.round(numbers * unit_s), place)
    is_counted = header.part == "interval" or numbers.max() * unit_s > DAY_S  # a clock's change shows at last
    return times._replace(seconds=without_clock_changes(times.seconds, 25)) if is_counted else times
