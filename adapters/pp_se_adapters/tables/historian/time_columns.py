"""Which columns hold the time, and which part of it."""

from __future__ import annotations

import re

from pp_se_adapters.tables.historian import time_text
from pp_se_adapters.tables.historian.headings import (
    Headings,
    is_number,
    is_time,
    is_time_title,
    key,
)

Parts = dict[str, int]  # "stamp", "clock" or a name in `_PART_TITLES` -> column

# What is added to a time: the ns in one, and how many there can be.
ADDED = {
    "hour": (3600 * 10**9, 25),
    "minute": (60 * 10**9, 60),
    "second": (10**9, 61),
    "millisecond": (10**6, 1000),
    "microsecond": (10**3, 10**6),
}
_PART_TITLES = {
    "year": "year|jahr|yyyy",
    "month": "month|monat",
    "day": "day|tag",
    "hour": "hours?|hr|hh|stunde|hourending|he",
    "minute": "minutes?|min",
    "second": "seconds?|secs?|sekunde",
    "millisecond": r"(?:time(?:stamp)?)?(?:ms|msecs?|millis(?:e[ck]\w*)?)|millitm",
    "microsecond": "us|usecs?|micros(?:ec(?:ond)?s?)?",
}
MIDNIGHT = r"[ T]00?:00(:00)?([.,]0+)?$"
ID_TITLE = re.compile(r"(?:row|record|rec|line)?(?:id|no|nr|num|number)|row|record|lfdnr|\w*ndx")


def part_of(headings: Headings, column: int) -> str | None:
    """Tell whether a column is a "stamp", a "date", a "clock", or one number of a time."""
    title, sample = headings.titles[column], headings.sample(column)
    if shapes := [time_text.shape_of(cell) for cell in sample[:20] if is_time(cell)]:
        if all(shape and shape.order == time_text.NO_DATE for shape in shapes):
            return "clock"
        # A spreadsheet may write a date with the time 00:00.
        is_timed = "hour" in _fields([re.sub(MIDNIGHT, "", cell) for cell in sample])
        return "stamp" if is_timed else "date"
    if sample and is_number(sample[0]):
        for part, titles in _PART_TITLES.items():
            digits = max(len(re.split("[.,]", cell)[0]) for cell in sample)
            if re.fullmatch(titles, key(title)) and digits <= (6 if "micro" in part else 4):
                return part
    return "stamp" if is_time_title(title) else None


def _fields(sample: list[str]) -> set[str]:
    shapes = (time_text.shape_of(cell) for cell in sample if is_time(cell))
    names = {name for shape in shapes if shape for name in shape.texts}
    return (names & {"hour", "minute", "part"}) | ({"second"} if "seconds" in names else set())


def choose_parts(headings: Headings, parts: dict[int, str]) -> Parts:
    """Put one time together from columns that stand side by side. Those not needed stay out."""

    def best(*kinds: str) -> int | None:
        columns = [column for kind in kinds for column, part in parts.items() if part == kind]
        return max(columns, key=rank, default=None)

    def rank(column: int) -> tuple[bool, bool]:
        title, sample = headings.titles[column], headings.sample(column)
        return is_time_title(title), bool(sample) and is_time(sample[0])

    def is_date_title(column: int) -> bool:
        return key(headings.titles[column]) in ("date", "datum")

    numbers = {part: column for column, part in reversed(parts.items()) if part in _PART_TITLES}
    stamp, date, clock = best("stamp"), best("date"), best("clock")
    # Where the cells do not show what they are, the titles do.
    unclear = [c for c, part in parts.items() if part == "stamp" and not rank(c)[1]]
    if date is None:
        date = next(filter(is_date_title, unclear), None)
    if clock is None and date is not None and is_date_title(date):
        short = (c for c in unclear if all(len(cell) < 9 for cell in headings.sample(c)[:1]))
        clock = next((column for column in short if not is_date_title(column)), None)
    chosen: Parts = {}
    if date is not None and clock is not None:
        chosen = {"stamp": date, "clock": clock}
    elif stamp is not None and (date is None or rank(stamp) >= rank(date) or is_date_title(date)):
        chosen = {"stamp": stamp}
    elif date is not None:
        chosen = {"stamp": date}
    elif numbers.keys() >= {"year", "month", "day"}:
        chosen = {part: numbers[part] for part in ("year", "month", "day")}
        chosen |= {} if clock is None else {"clock": clock}
    elif clock is not None:
        chosen = {"stamp": clock}
    else:
        return {}
    has = _fields([cell for column in chosen.values() for cell in headings.sample(column)])
    if "clock" not in chosen and chosen.get("stamp") == date and "hour" not in has:
        has = set() if "hour" in numbers else set(ADDED)  # "Min" alone is a minimum
    elif not has or ("clock" in chosen and "hour" not in has):  # numbers, or a spelling of its own
        has = {"hour", "minute", "second"}
    has |= {"millisecond", "microsecond"} if "part" in has else set()
    return chosen | {part: numbers[part] for part in ADDED if part in numbers and part not in has}


def fallback(headings: Headings, columns: list[int]) -> int | None:
    """Return the column of the time where no title or date shows it: the first that is no id."""
    large = [c for c in columns if re.match(r"[16]\d{9}", "".join(headings.sample(c)[:1]))]
    for column in columns[:1]:
        title, sample = headings.titles[column], headings.sample(column)
        counts = sample in ([str(n + start) for n in range(len(sample))] for start in (0, 1))
        is_id = title == "#" or ID_TITLE.fullmatch(key(title))
        if not is_id and not (counts and large):
            return column
    return next(iter(large), None)
