"""The times of a file. What one cell leaves open, the cells of the whole file settle."""

from __future__ import annotations

import datetime as dt
import re
import time
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pp_se_adapters.tables.historian import arrays
from pp_se_adapters.tables.historian import time_text as text
from pp_se_adapters.tables.historian.numbers import read_numbers
from pp_se_adapters.tables.historian.time_text import DAY, NO_OFFSET, SECOND, Fields
from pp_se_adapters.text import quote, warn

# The ns in one unit, and the units from the origin to 1970 (None if a number is no date).
COUNTS = {
    "seconds": (SECOND, None),
    "unix": (SECOND, 0),
    "unix_ms": (10**6, 0),
    "unix_us": (10**3, 0),
    "unix_ns": (1, 0),
    "ticks": (100, 621_355_968_000_000_000),
    "excel": (DAY, 25_569),
}
_SIZES = {
    "unix": (1e8, 4e9),
    "unix_ms": (1e11, 4e12),
    "unix_us": (1e14, 4e15),
    "ticks": (6.2e17, 6.7e17),
    "unix_ns": (6.7e17, 4e18),
}
_SPELLING = "For another spelling, pass time_format=, such as '%y-%m-%d %H:%M'."
_SAMPLE = 500


class WrongTime(Exception):
    """The first cell that holds `cell` cannot be read."""

    def __init__(self, cause: str, cell: str) -> None:
        super().__init__(cause)
        self.cell = cell


class Times(NamedTuple):
    """Times in ns. Those that are not `local` are in UTC; the others are as the clock showed."""

    ns: np.ndarray
    local: np.ndarray


class TimeReader:
    """Reads arrays of cells. `ahead` yields those of the whole file, from its start.

    `decimals` is the file's decimal mark, followed by a comma if times may have one anyway.

    Attributes
    ----------
    kind : str
        "dates", "clock" for times without a date, or "seconds".
    zones : set
        The time zones that cells have named so far; None stands for cells without one.
    """

    def __init__(
        self,
        ahead: Callable[[], Iterator[Any]],
        *,
        decimals: str,
        dayfirst: bool | None,
        time_format: str | None,
        has_timezone: bool,
        is_worksheet: bool,
    ) -> None:
        self._ahead, self._decimals, self._dayfirst = ahead, decimals, dayfirst
        self._format, self._has_timezone = time_format, has_timezone
        self._is_worksheet = is_worksheet
        self._read: Callable[[Any], Times] | None = None
        self.kind = "dates"
        self.zones: set[Any] = set()

    def read(self, cells: Any) -> Times:
        """Return the time in each cell, or raise `WrongTime`."""
        if pa.types.is_timestamp(cells.type) and not cells.null_count:
            self.zones.add(cells.type.tz)
            far = pc.greater(pc.abs(pc.subtract(pc.year(cells), 1970)), 291)
            _require(~arrays.to_mask(far), cells, "is not a valid time.")
            ns = cells.cast(pa.timestamp("ns", cells.type.tz)).cast(pa.int64()).to_numpy()
            return Times(ns.copy(), np.full(len(ns), cells.type.tz is None))
        if not len(cells):
            return Times(np.zeros(0, np.int64), np.zeros(0, bool))
        codes, texts = _distinct(cells)
        if not np.diff(arrays.raw(texts)[1]).all():
            raise WrongTime("the time is missing.", "")
        self._read = self._read or self._choose(texts.slice(0, _SAMPLE))
        ns, local = self._read(texts)
        return Times(ns[codes], local[codes])

    def _choose(self, sample: Any) -> Callable[[Any], Times]:
        if self._format and self._format not in COUNTS:
            return self._formatted
        unit = self._format or self._count_unit(sample)
        if unit is None:
            shape = text.shape_of(sample[0].as_py())
            self.kind = "clock" if shape and shape.order == text.NO_DATE else "dates"
            return self._written
        self.kind = "seconds" if unit == "seconds" else "dates"
        return lambda texts: self._counted(texts, unit)

    def _count_unit(self, sample: Any) -> str | None:
        """Tell what numbers count; None if they are no numbers, or dates without marks."""
        first, count = sample[0].as_py(), self._numbers(sample)[0]
        digits = len(re.split("[.,]", first)[0])
        if np.isnan(count):
            return None
        if first[:2] in ("19", "20") and (digits in (8, 12, 14, 17) or digits == len(first) == 10):
            fields = text.read_fields(sample)
            exists = text.days(fields.year, fields.first, fields.second)[1]
            if digits != 10 or (exists & (fields.order == text.KNOWN)).all():
                return None
        unit = next((name for name, (low, high) in _SIZES.items() if low <= count < high), None)
        if unit is None and count >= 20_000:
            raise WrongTime(
                f"the time {count:.12g} may be a spreadsheet's day number or a count of "
                "seconds. Settle it with time_format='excel' or time_format='seconds'.",
                first,
            )
        if unit and not 1e9 <= count * COUNTS[unit][0] / SECOND <= time.time() + 4e7:
            form = {10: "%y%m%d%H%M", 12: "%y%m%d%H%M%S"}.get(len(first))
            if (
                form
                and pd.to_datetime(sample.to_pylist(), format=form, errors="coerce").notna().all()
            ):
                raise WrongTime(
                    f"the time {quote(first)} may be a date without marks. Settle it with "
                    f"time_format={form!r} or time_format={unit!r}.",
                    first,
                )
        return unit or "seconds"

    def _numbers(self, texts: Any) -> np.ndarray:
        # Seconds may be all that shows a file's decimal comma.
        data = arrays.raw(texts)[0]
        commas = (data == 44).any() and not (data == 46).any()
        return read_numbers(texts, self._decimals[-1 if commas else 0]).values

    def _counted(self, texts: Any, unit: str) -> Times:
        scale, origin = COUNTS[unit]
        try:
            counts = texts.cast(pa.int64()).to_numpy() - (origin or 0)
        except pa.ArrowInvalid:
            counts = self._numbers(texts) - (origin or 0)
        _require(np.abs(counts * 1.0) < 9e18 / scale, texts, "is not a valid time.")
        if counts.dtype.kind == "f":  # a float is not exact to the ns, nor a day number to the µs
            grain = 1 if origin is None else 10**6 if unit == "excel" else 10**3
            ns = np.round(counts * (scale / grain)).astype(np.int64) * grain
        else:
            ns = counts * scale
        self.zones.add(None)
        return Times(ns, np.full(len(ns), unit in ("excel", "seconds")))

    def _formatted(self, texts: Any) -> Times:
        form, cells = str(self._format), texts.to_pylist()
        has_zone = "%z" in form.lower()
        if not has_zone and not re.search("-%H|%[MS]-", form):  # drop the end of an interval
            ends = r"(:\d\d) ?- ?\d\d?:\d\d(:\d\d)?$"
            cells = pc.replace_substring_regex(texts, ends, r"\1").to_pylist()
        try:
            times = pd.to_datetime(cells, format=form, errors="coerce", utc=True)
        except (ValueError, re.error):
            times = pd.DatetimeIndex([None] * len(cells), tz="UTC")
        if self._is_worksheet and times.hasnans:  # date cells need no format
            typed = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
            times = times.where(times.notna(), typed)
        is_word = np.isin(cells, ("now", "today"))
        advice = f"is not a valid time. It does not fit time_format={form!r}."
        _require(times.notna() & ~is_word, texts, advice)
        for cell in (cells[0], cells[-1]):
            self.zones.add(pd.to_datetime(cell, format=form).tz if has_zone else None)
        return Times(times.as_unit("ns").asi8, np.full(len(cells), not has_zone))

    def _written(self, texts: Any) -> Times:
        fields = text.read_fields(texts)
        invalid = f"is not a valid time. {_SPELLING}"
        ns = fields.clock
        if self.kind == "clock":
            _require(fields.order == text.NO_DATE, texts, invalid)
        else:
            is_unclear = (fields.order == text.DASHED) & fields.is_short & (self._dayfirst is None)
            _require((fields.order >= text.KNOWN) & ~is_unclear, texts, invalid)
            is_open = fields.order > text.KNOWN
            swap = is_open & (is_open.any() and self._day_is_first)
            month = np.where(swap, fields.second, fields.first)
            count, exists = text.days(fields.year, month, fields.first + fields.second - month)
            if not (exists | ~is_open).all():
                advice = f"Dates are read with dayfirst={self._day_is_first}. {_SPELLING}"
                invalid = f"is not a valid time. {advice}"
            _require(exists, texts, invalid)
            ns = ns + count * DAY
        if not self._has_timezone:
            _require(~fields.needs_zone, texts, "may be in several zones. Name one with timezone=.")
        local = (fields.offset == NO_OFFSET) | (self.kind == "clock")
        if fields.may_end.any() and self._has_intervals:
            local |= fields.may_end
        _require(local | (np.abs(fields.offset) <= 14 * 60), texts, invalid)
        if not self._has_timezone:
            was_local = None in self.zones if self.zones else local[0]
            if (local != was_local).any():
                cause = "some times have a UTC offset and others have none. Pass timezone=."
                raise WrongTime(cause, texts[int(np.argmax(local != was_local))].as_py())
        self.zones |= {None} if local.any() else set()
        for minutes in pd.unique(fields.offset[~local]).tolist():
            self.zones.add(dt.timezone(dt.timedelta(minutes=minutes)))
        return Times(ns - np.where(local, 0, fields.offset) * np.int64(60 * SECOND), local)

    def _all_fields(self) -> Iterator[tuple[Any, Fields]]:
        for cells in self._ahead():
            texts = _distinct(cells)[1]
            yield texts, text.read_fields(texts)

    @cached_property
    def _day_is_first(self) -> bool:
        """Find a date that has only one reading, and rule out that the year comes first."""
        if self._dayfirst is not None:
            return self._dayfirst
        verdict = doubtful = start = None
        year_is_last = False
        for texts, fields in self._all_fields():
            rows = np.flatnonzero(fields.order > text.KNOWN)
            if not len(rows):
                continue
            first, second, year = fields.first[rows], fields.second[rows], fields.year[rows]
            start = start or (first[0], second[0], year[0], texts[rows[0]].as_py())
            moved = (first != start[0]) | (second != start[1]) | (year != start[2])
            year_is_last |= not fields.is_short[rows].all() or bool((second > 12).any())
            if not year_is_last and moved.any():
                # The right reading has the shorter step from one date to the next.
                row = np.argmax(moved)
                steps = [
                    now[row] - then
                    for now, then in zip((first, second, year), start[:3], strict=True)
                ]
                year_is_last = (
                    abs(np.dot(steps, (1, 31, 372))) <= abs(np.dot(steps, (372, 31, 1)))
                    or not steps[2]
                )
                if not year_is_last:
                    raise WrongTime(
                        f"in {quote(start[3])} the year seems to come first, since the last number "
                        "changes like a day. Settle it with time_format=, such as "
                        "'%y/%m/%d %H:%M', or with dayfirst=.",
                        start[3],
                    )
            if verdict is None and (clear := (first > 12) != (second > 12)).any():
                verdict = bool(first[np.argmax(clear)] > 12)
            if verdict is not None and year_is_last:
                break
            # Nobody writes the month first with points.
            unclear = (fields.order[rows] != text.DOTTED) & (first <= 12) & (first != second)
            if doubtful is None and unclear.any():
                doubtful = texts[rows[np.argmax(unclear)]].as_py()
        if verdict is None and doubtful is not None:
            raise WrongTime(
                f"{quote(doubtful)} is ambiguous: the day or the month may be first. Settle it "
                "with dayfirst=True or dayfirst=False.",
                doubtful,
            )
        if start and not year_is_last and start[2] % 100 < start[0] <= dt.date.today().year % 100:
            warn(
                f"The file's only date, in {quote(start[3])}, is read as one of {start[2]}. If the "
                "year comes first, pass time_format=, such as '%y/%m/%d %H:%M'."
            )
        return verdict is not False

    @cached_property
    def _has_intervals(self) -> bool:
        """Tell "08:00-08:15" from "08:00-05:00": an offset stays, while an interval's end moves."""
        pairs: set[tuple[int, int]] = set()
        example = ""
        for texts, fields in self._all_fields():
            rows = np.flatnonzero(fields.may_end)
            example = example or (texts[rows[0]].as_py() if len(rows) else "")
            both = np.unique(fields.clock[rows] // (60 * SECOND) * 2000 - fields.offset[rows])
            pairs |= {divmod(number, 2000) for number in both.tolist()}
            ends = {end for _, end in pairs}
            lengths = {(end - start) % 1440 for start, end in pairs}
            if not all(end in (150, 210, 570) or (end % 60 == 0 and end <= 720) for end in ends):
                return True
            if len(pairs) > 1:
                return len(ends) > 1 and (len(lengths) == 1 or max(ends) - min(ends) > 60)
        if not 0 < min(lengths) <= 60 or re.search(r":\d\d:\d\d|\dT\d", example):
            return False
        raise WrongTime(
            f"{quote(example)} may be an interval, or a time with a UTC offset. Settle it with "
            "time_format=, which has %z for an offset.",
            example,
        )


def _distinct(cells: Any) -> tuple[np.ndarray, Any]:
    """Like `arrays.distinct`, but quicker where neighbours are equal."""
    cells = arrays.as_strings(cells)
    changes = np.ones(len(cells), bool)
    changes[1:] = arrays.to_mask(pc.not_equal(cells[1:], cells[:-1]))
    cells = cells if changes.all() else cells.filter(pa.array(changes))
    sample = cells[:: len(cells) // 2000 + 1]
    if len(cells) > 20_000 and len(sample.unique()) > 0.998 * len(sample):  # few repeats, if any
        return np.cumsum(changes) - 1, arrays.trimmed(cells)
    codes, texts = arrays.distinct(cells)
    return codes[np.cumsum(changes) - 1], texts


def _require(valid: np.ndarray, cells: Any, cause: str) -> None:
    if not valid.all():
        cell = arrays.as_strings(cells)[int(np.argmin(valid))].as_py()
        raise WrongTime(f"{quote(cell)} {cause}", cell)
