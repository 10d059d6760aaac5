"""From local time to UTC, through the hour that autumn repeats."""

from __future__ import annotations

import datetime as dt
import re
from typing import Any

import numpy as np
import pandas as pd

from pp_se_adapters.errors import EstimationError

_MINUTE = 60 * 10**9
NEVER = np.iinfo(np.int64).min


def find_zone(timezone: Any) -> Any:
    """Return a time zone from its name, or from an offset such as "+01:00" or "UTC-5"."""
    if timezone is None or isinstance(timezone, dt.tzinfo):
        return timezone
    fixed = re.fullmatch(r"(?:UTC|GMT)?([-+])([01]?\d)(?::?([0-5]\d))?", str(timezone))
    if fixed:
        offset = dt.timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        return dt.timezone(offset if fixed[1] == "+" else -offset)
    try:
        if zone := pd.DatetimeIndex([], tz=str(timezone)).tz:
            return zone
    except (KeyError, ValueError, IndexError, OSError):
        pass
    raise EstimationError(
        f"timezone={timezone!r} is unknown. Use a name such as 'Europe/Berlin', or an offset such "
        "as '+01:00' for a clock that ignores daylight saving."
    )


def to_utc(local: np.ndarray, zone: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the earlier and the later meaning of each time; NEVER where the clocks skip it."""
    codes, minutes = pd.factorize(local // _MINUTE)
    clock = pd.DatetimeIndex((minutes * _MINUTE).view("M8[ns]"))
    meanings = [
        clock.tz_localize(zone, ambiguous=np.full(len(clock), summer), nonexistent="NaT").asi8
        for summer in (True, False)
    ]
    skipped = (meanings[0] == NEVER)[codes]
    early, late = (
        np.where(skipped, NEVER, local + (utc - clock.asi8)[codes])
        for utc in (np.minimum(*meanings), np.maximum(*meanings))
    )
    return early, late


def choose_pass(
    early: np.ndarray, late: np.ndarray, tags: np.ndarray, lines: np.ndarray, descending: bool
) -> tuple[np.ndarray, int]:
    """Give each reading of a repeated hour one of its two times, by its place in the file.

    A tag's second pass starts where its clock steps back. Return the times, and how many readings
    nothing told apart; those get the earlier time.
    """
    sign = -1 if descending else 1
    is_late, untold = np.zeros(len(early), bool), 0
    years = early.view("M8[ns]").astype("M8[Y]")
    for year in np.unique(years):
        rows = np.flatnonzero(years == year)
        rows = rows[np.argsort(sign * lines[rows], kind="stable")]
        told = np.zeros(len(rows), bool)
        for own in pd.Series(tags[rows]).groupby(tags[rows]).indices.values():
            second = _second_pass(early[rows[own]])
            is_late[rows[own]], told[own] = second, second.any()
        # Where all tags are in one order of time, those that are stored seldom follow the others.
        back = np.flatnonzero(np.diff(early[rows]) < -10 * _MINUTE)
        changes = np.count_nonzero(np.diff(tags[rows]))
        is_mixed = changes >= len(np.unique(tags[rows])) or told.any()
        if len(back) == 1 and is_mixed:
            second = np.arange(len(rows)) > back[0]
            if (second == is_late[rows])[told].all():
                is_late[rows], told[:] = second, True
        untold += int(np.count_nonzero(~told))
    return np.where(is_late, late, early), int(untold)


def _second_pass(times: np.ndarray) -> np.ndarray:
    steps = np.diff(times)
    if (steps < 0).any():
        return np.arange(len(times)) > np.argmin(steps)
    return np.r_[False, steps == 0]  # hourly values, or a file that was sorted by local time
