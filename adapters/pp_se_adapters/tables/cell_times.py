"""The time column of a table."""

from __future__ import annotations

import datetime as dt
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_se_adapters.tables.cell_numbers import parse_number
from pp_se_adapters.tables.table import Table, as_text
from pp_se_adapters.text import quote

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
_PART = r"(\d{1,4}|[^\W\d_]{3,9})(?:st|nd|rd|th)?"
_DATE = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?{_PART}([-/., ]{{1,2}}){_PART}"
    rf"[-/., ]{{1,2}}{_PART}\.?(?:(?:t|_|:|,? (?:at |- )?)(.+))?"
)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[t _-]?(\d.+))?")
_CLOCK = re.compile(
    r"(\d{1,2})[:.]?(\d\d)(?:[:.]?(\d\d)(?:[.,](\d{1,9}))?)? ?(?:([ap])\.?m\.?)? ?"
    r"(z|utc|gmt)? ?(?:([-+])(\d\d?)(?::?(\d\d))?)?"
)
# Seconds in one unit, and the origin.
_COUNTS = {
    "seconds": (1.0, None),
    "unix": (1.0, "1970-01-01"),
    "unix_ms": (1e-3, "1970-01-01"),
    "excel": (86400.0, "1899-12-30"),
}


class _Date(NamedTuple):
    """`separator` is set where the text does not say whether `first` is the day or the month."""

    year: int
    first: int
    second: int
    clock: str
    separator: str = ""


def read_times(
    table: Table,
    column: int,
    cells: list[Any],
    *,
    decimal: str,
    dayfirst: bool | None,
    time_format: str | None,
) -> pd.Index:
    """Return the instants in `cells`, which stand in `column` of the table."""
    if "" in cells:
        raise table.error("the time is missing.", cells.index(""), column)
    if not cells:
        return pd.DatetimeIndex([], dtype="datetime64[ns]")
    is_count = parse_number(cells[0], decimal) is not None
    if time_format in _COUNTS or (
        time_format is None and is_count and not _COMPACT.fullmatch(_compact_text(cells[0]))
    ):
        return _from_counts(table, column, cells, decimal, time_format)

    texts = [" ".join(as_text(cell).lower().split()) for cell in cells]
    only_clock = time_format is None and ":" in texts[0] and bool(_CLOCK.fullmatch(texts[0]))
    dates = [None if time_format else _split_date(text, dayfirst) for text in texts]
    if dayfirst is None:
        dayfirst = _day_is_first(table, column, cells, dates)
    times = []
    for row, (cell, text, date) in enumerate(zip(cells, texts, dates, strict=True)):
        try:
            if isinstance(cell, dt.datetime):
                time = cell
            elif time_format:
                time = dt.datetime.strptime(as_text(cell), time_format)
            else:
                time = _instant(_Date(1970, 1, 1, text) if only_clock else date, dayfirst)
            if not 1678 <= time.year <= 2261:
                raise ValueError(cell)
        except (ValueError, OverflowError, re.error):
            advice = "For another spelling, pass time_format=, such as '%y-%m-%d %H:%M'."
            if time_format:
                advice = f"It does not fit time_format={time_format!r}."
            elif date and date.separator:
                advice = f"Dates are read with dayfirst={dayfirst}."
            raise table.error(f"{quote(cell)} is not a valid time. {advice}", row, column) from None
        times.append(time)
        if (time.tzinfo is None) != (times[0].tzinfo is None):
            raise table.error("some times have a UTC offset and others have none.", row, column)
    if len({time.utcoffset() for time in times}) > 1:
        times = [time.astimezone(dt.UTC) for time in times]
    index = pd.DatetimeIndex(times).as_unit("ns")
    return index.tz_localize(None) - pd.Timestamp(0) if only_clock else index


def _compact_text(cell: Any) -> str:
    text = as_text(cell)
    return text if len(text.partition(".")[0]) in (8, 12, 14) else ""


def _split_date(text: str, dayfirst: bool | None) -> _Date | None:
    if match := _COMPACT.fullmatch(text):
        return _Date(int(match[1]), int(match[2]), int(match[3]), match[4] or "")
    if not (match := _DATE.fullmatch(text)):
        return None
    first, separator, second, year, clock = match.groups("")
    if len(first) == 4 and first.isdecimal():
        year, first, second, separator = first, second, year, ""
    elif second in _MONTHS:
        first, second, separator = second, first, ""
    elif first in _MONTHS:
        separator = ""
    elif separator == "-" and len(year) == 2 and dayfirst is None:
        return None  # the year may be first or last
    first = str(_MONTHS.get(first, first))
    if not (year + first + second).isdecimal() or len(year) not in (2, 4):
        return None
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    return _Date(
        century + int(year), int(first), int(second), clock, separator.strip(" ") or separator
    )


def _day_is_first(table: Table, column: int, cells: list[Any], dates: list[_Date | None]) -> bool:
    doubtful = None
    for row, date in enumerate(dates):
        if date and date.separator:
            if (date.first > 12) != (date.second > 12):
                return date.first > 12
            # Nobody writes the month first with points.
            if doubtful is None and date.separator != "." and 12 >= date.first != date.second:
                doubtful = row
    if doubtful is not None:
        raise table.error(
            f"{quote(cells[doubtful])} is ambiguous: the day or the month may be first. Settle it "
            "with dayfirst=True or dayfirst=False.",
            doubtful,
            column,
        )
    return True


def _instant(date: _Date | None, dayfirst: bool) -> dt.datetime:
    if date is None or not (clock := _CLOCK.fullmatch(date.clock or "0:00")):
        raise ValueError(date)
    month, day = date.first, date.second
    if date.separator and dayfirst:
        month, day = day, month
    hours, minute, second, fraction, half, utc, sign, zone_hours, zone_minutes = clock.groups("")
    hour = int(hours)
    if half:
        if hour > 12:
            raise ValueError(date)
        hour = hour % 12 + 12 * (half == "p")
    zone = None
    if utc or sign:
        offset = dt.timedelta(hours=int(zone_hours or 0), minutes=int(zone_minutes or 0))
        zone = dt.timezone(-offset if sign == "-" else offset)
    ends_day = hour == 24 and not int(minute + second + fraction)
    time = dt.datetime(
        date.year, month, day, 0 if ends_day else hour, int(minute), int(second or 0)
    )
    return time.replace(tzinfo=zone) + dt.timedelta(int(ends_day), float(f"0.{fraction}"))


def _from_counts(
    table: Table, column: int, cells: list[Any], decimal: str, unit: str | None
) -> pd.Index:
    # Seconds may be all that shows a file's decimal comma.
    commas = any(isinstance(cell, str) and "," in cell and "." not in cell for cell in cells)
    mark = "," if commas and table.delimiter != "," else decimal
    counts = np.array([parse_number(cell, mark) for cell in cells], float)
    if unit is None:
        if 1e8 <= counts[0] < 4e9:
            unit = "unix"
        elif 1e11 <= counts[0] < 4e12:
            unit = "unix_ms"
        elif counts[0] >= 20_000:
            raise table.error(
                f"the time {quote(cells[0])} may be a spreadsheet's day number or a count of "
                "seconds. Settle it with time_format='excel' or time_format='seconds'.",
                0,
                column,
            )
    scale, origin = _COUNTS[unit or "seconds"]
    wrong = ~(np.abs(counts) < (9e9 / scale if origin else np.inf))
    if wrong.any():
        row = int(np.argmax(wrong))
        raise table.error(f"{quote(cells[row])} is not a valid time.", row, column)
    if origin is None:
        return pd.Index(counts)
    step = 1000 if unit == "excel" else 1  # a day number is not exact to the microsecond
    microseconds = np.round(counts * scale * 1e6 / step).astype(np.int64) * step
    return pd.DatetimeIndex(np.datetime64(origin, "us") + microseconds).as_unit("ns")
