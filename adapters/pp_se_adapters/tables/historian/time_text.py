"""The fields of dates and times in text, for whole arrays.

Texts that differ only in their digits have one *shape*. The grammar is matched once per shape, and
the digits of all its texts are then taken from the places that it found.
"""

from __future__ import annotations

import functools
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pp_se_adapters.tables.historian import arrays

SECOND = 10**9
DAY = 86_400 * SECOND
NO_OFFSET = 10_000
# What a text says of the order of its date's fields.
INVALID, NO_DATE, KNOWN, SLASHED, DOTTED, DASHED = range(6)

_MONTH_NAMES = (
    "january januar", "february februar", "march märz mrz", "april", "may mai", "june juni",
    "july juli", "august", "september sept", "october oktober", "november", "december dezember",
)  # fmt: skip
_MONTHS = {
    spelling: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for spelling in (name, name[:3])
}
# Hours ahead of UTC. CST and IST each name several zones, so they are taken for local time.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2}
_ZONES |= {"mesz": 2, "eet": 2, "eest": 3, "msk": 3, "jst": 9, "kst": 9, "aest": 10, "aedt": 11}
_ZONES |= {"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_ZONE = "|".join((*_ZONES, "cst", "ist"))

_PART = r"(?P<{}>0{{1,4}}|[^\W\d_]{{3,9}})(?:st|nd|rd|th)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +|(?:mo|di|mi|do|fr|sa|so)\.?,? +)?"
_CLOCK = (
    r"(?P<hour>00?)[:.]?(?P<minute>00)"
    r"(?:[:.]?(?P<seconds>00)(?:(?:[.,]|:(?=000))(?P<part>0{1,9}))?)?"
    rf" *(?:(?P<half>[ap])\.?m\.?|uhr)? *\(?(?P<zone>{_ZONE})? *"
    r"(?:(?P<sign>[-+])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?)?\)?(?:\[[\w/+-]+\])?"
)
_DATE = (
    rf"{_WEEKDAY}{_PART.format('a')}(?P<mark>[-/., ]) *{_PART.format('b')}[-/., ]{{1,2}} *"
    rf"{_PART.format('c')}\.?"
)
_FORMS = [
    re.compile(form)
    for form in (
        rf"(?P<a>0000)(?P<b>00)(?P<c>00)(?:[t _-]?{_CLOCK})?",
        r"(?P<a>0000)(?P<b>00)(?P<c>00)[t _-]?(?P<hour>00)"
        r"(?:(?P<minute>00)(?P<seconds>00)(?P<part>000))?",
        rf"{_DATE}(?:(?:t|_|:|,? +(?:at |- )?){_CLOCK})?",
        rf"{_WEEKDAY}(?P<a>[a-z]{{3}}) +(?P<b>00?) {_CLOCK} +(?P<c>0000)",  # Java's and C's
        rf"(?=00?:){_CLOCK}",
    )
]
_INTERVAL = re.compile(r"(.*?0:00.*?)(?: *(?:-|\u2013|to|bis) *)(.*0:00.*?)(?: *\(.*\))?")


@dataclass
class Fields:
    """An array for each field. With an order that is not `KNOWN`, `first` may be the day."""

    order: np.ndarray
    year: np.ndarray
    first: np.ndarray
    second: np.ndarray
    is_short: np.ndarray  # the last of three numbers has two digits
    clock: np.ndarray  # ns
    offset: np.ndarray  # minutes ahead of UTC, or NO_OFFSET
    may_end: np.ndarray  # the offset is "-hh:mm", which may be the end of an interval
    needs_zone: np.ndarray


@dataclass(frozen=True)
class _Shape:
    order: int
    texts: dict[str, str]
    starts: dict[str, int]  # in bytes
    may_end: bool


@functools.lru_cache(4096)
def shape_of(text: str) -> _Shape | None:
    """Return where the fields of a text stand, or None if it is no date or time."""
    return _match(re.sub("[0-9]", "0", " ".join(text.split()))) if len(text) < 100 else None


@functools.lru_cache(4096)
def _match(shape: str) -> _Shape | None:
    text = shape.lower()
    starts = [text, *([found[1]] if (found := _INTERVAL.fullmatch(text)) else [])]
    match = next((m for start in starts for f in _FORMS if (m := f.fullmatch(start))), None)
    if match is None:
        return None
    spans = {name: match.span(name) for name, part in match.groupdict().items() if part}
    order = NO_DATE
    if "a" in spans:
        a, b = match["a"], match["b"]
        names, order = ("first", "second", "year"), KNOWN
        if a == "0000":
            names = ("year", "first", "second")
        elif b in _MONTHS:
            names = ("second", "first", "year")
        elif a not in _MONTHS:
            order = {".": DOTTED, "-": DASHED}.get(match["mark"], SLASHED)
        spans |= {name: spans[part] for name, part in zip(names, "abc", strict=True)}
    texts = {name: text[start:end] for name, (start, end) in spans.items()}
    if order != NO_DATE and not (
        texts["year"] in ("00", "0000")
        and texts["second"] in ("0", "00")
        and texts["first"] in ("0", "00", *_MONTHS)
    ):
        return None
    may_end = texts.get("sign") == "-" and "zone_minute" in texts and "zone" not in texts
    places = {name: len(text[:start].encode()) for name, (start, _) in spans.items()}
    return _Shape(order, texts, places, may_end)


def read_fields(texts: Any) -> Fields:
    """Split trimmed texts into their fields."""
    if (arrays.raw(texts)[0] > 127).any():
        texts = pc.utf8_normalize(texts, "NFKC")
    data, offsets = arrays.raw(texts)
    shapes = arrays.from_raw(np.where(arrays.is_digit(data), np.uint8(48), data), offsets)
    shapes = shapes.dictionary_encode()
    codes, size = shapes.indices.to_numpy(), len(texts)
    order, year, first, second = np.zeros((4, size), np.int32)
    is_short, may_end, needs_zone = np.zeros((3, size), bool)
    clock, offset = np.zeros(size, np.int64), np.full(size, NO_OFFSET, np.int32)
    fields = Fields(order, year, first, second, is_short, clock, offset, may_end, needs_zone)
    for code, text in enumerate(shapes.dictionary.to_pylist()):
        if len(text) < 100 and (shape := _match(text)) is not None:
            rows: Any = slice(None)
            width = len(text.encode())
            if len(shapes.dictionary) > 1:
                rows = np.flatnonzero(codes == code)
            alike = texts if isinstance(rows, slice) else texts.take(pa.array(rows))
            _fill(fields, rows, shape, arrays.raw(alike)[0].reshape(-1, width))
    return fields


def _fill(fields: Fields, rows: Any, shape: _Shape, characters: np.ndarray) -> None:
    texts = shape.texts

    def number(name: str) -> Any:
        total: Any = np.int32(0)
        for place in range(len(texts.get(name, ""))):
            total = total * np.int32(10) + (characters[:, shape.starts[name] + place] - 48)
        return total

    hour, minute, second = number("hour"), number("minute"), number("seconds")
    valid = (minute < 60) & (second < 60) & (hour <= (12 if "half" in texts else 24))
    if "half" in texts:
        hour = hour % 12 + 12 * (texts["half"] == "p")
    clock = (hour * 3600 + minute * 60 + second) * np.int64(SECOND)
    clock += number("part") * np.int64(10 ** (9 - len(texts.get("part", ""))))
    fields.clock[rows] = clock
    valid &= clock <= DAY
    if "sign" in texts or texts.get("zone") in _ZONES:
        minutes = number("zone_hour") * 60 + number("zone_minute")
        valid &= (minutes <= 1440) & (number("zone_minute") < 60)
        fields.offset[rows] = (
            (-minutes if texts["sign"] == "-" else minutes)
            if "sign" in texts
            else 60 * _ZONES[texts["zone"]]
        )
    fields.may_end[rows] = shape.may_end
    fields.needs_zone[rows] = texts.get("zone") in ("cst", "ist") and "sign" not in texts
    if shape.order != NO_DATE:
        year = number("year")
        if len(texts["year"]) == 2:
            year = year + np.where(year < 69, 2000, 1900)
            fields.is_short[rows] = True
        fields.year[rows], fields.second[rows] = year, number("second")
        fields.first[rows] = _MONTHS.get(texts["first"]) or number("first")
    fields.order[rows] = np.where(valid, shape.order, INVALID)


_FIRST_YEAR, _LAST_YEAR = 1678, 2261
_MONTH_STARTS = np.arange(f"{_FIRST_YEAR}-01", f"{_LAST_YEAR + 1}-02", dtype="M8[M]")
_MONTH_STARTS = _MONTH_STARTS.astype("M8[D]").astype(np.int64)


def days(year: Any, month: Any, day: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the days since 1970, and which of the dates exist."""
    valid = (year >= _FIRST_YEAR) & (year <= _LAST_YEAR) & (month >= 1) & (month <= 12)
    months = np.where(valid, (year - _FIRST_YEAR) * 12 + month - 1, 0)
    count = _MONTH_STARTS[months] + day - 1
    return count, valid & (day >= 1) & (count < _MONTH_STARTS[months + 1])
