"""The header of a series file, and the rows around it that describe its columns."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property, lru_cache

from pp_se_adapters.tables import quality, units
from pp_se_adapters.tables.cell_numbers import parse_number
from pp_se_adapters.tables.historian.source import Source
from pp_se_adapters.tables.historian.tags import Tags
from pp_se_adapters.tables.historian.time_text import shape_of
from pp_se_adapters.tables.table import HEADER_SEARCH_ROWS, Row, as_text, folded, is_comment

# In each list, an earlier title is preferred.
TAG_TITLES = """
    tagname tag varname tagpath path valuename pointtag pointname point pipoint pitag datasource
    variable variablename signal signalname measurement item itemid itemname name channel meter
    sensor attribute messstelle datenpunkt tagid valueid pointid historianid signalid id
""".split()  # noqa: SIM905
VALUE_TITLES = """
    value varvalue realvalue floatvalue doublevalue numericvalue val wert messwert reading values
    valuey vvalue average avg mean
""".split()  # noqa: SIM905
TIME_TITLE = re.compile(
    r"(?:utc|local|source|event|sample|start|unix)?"
    r"(?:datetime|timestamp|timestring|time|date|datum|zeit(?:stempel|punkt)?|uhrzeit|datumuhrzeit"
    r"|datumzeit|tstamp)(?:utc|local|s|ms)?|t|ts|utc|epoch|soc|stamp"
)
_OLD_TIME_TITLE = re.compile(r"(?:date.?time|time.?stamp|time|date|datum|zeit|uhrzeit)\b.*")
_BRACKETED = re.compile(r"[\[(]([^\[\]()]*)[\])]$")


def key(title: str) -> str:
    """Return a title without marks, without what it has in brackets, and without pandas' ".1"."""
    text = re.sub(r"\.\d+$", "", folded(title))
    return re.sub(r"[\W_]+", "", _BRACKETED.sub("", text) or text)


def bracketed(text: str) -> str:
    """Return what a text ends with in brackets."""
    return match[1] if (match := _BRACKETED.search(text)) else ""


def is_time_title(title: str) -> bool:
    return bool(TIME_TITLE.fullmatch(key(title)) or _OLD_TIME_TITLE.fullmatch(folded(title)))


@lru_cache(4096)
def is_number(cell: str) -> bool:
    numbers = (parse_number(cell, mark) for mark in ".,")
    return any(number is not None and number == number for number in numbers)


@lru_cache(4096)
def is_time(cell: str) -> bool:
    return any(map(str.isdecimal, cell)) and shape_of(cell) is not None and not is_number(cell)


def header_score(tags: Tags, cells: list[str]) -> int:
    """Rank a row as the header: a long table's, then by its names, then a long table's data."""
    filled = [cell for cell in cells if cell]
    if len(cells) < 2 or not filled:
        return 0
    if _is_data(tags, filled):
        names = (cell for cell in filled[:20] if not is_number(cell))
        return int(len(filled) > 2 and any(tags.read(cell, "cp1252").targets for cell in names))
    if count := sum(bool(tags.read(cell, "cp1252").targets) for cell in filled):
        return 2 * count
    keys = {key(cell) for cell in filled[:100]}
    if keys.isdisjoint(TAG_TITLES) or keys.isdisjoint(VALUE_TITLES) or len(filled) < 3:
        return 0
    return 10**6 if any(map(is_time_title, filled[:100])) else 1


def _is_data(tags: Tags, filled: list[str]) -> bool:
    if any(is_time(cell) and not tags.read(cell).targets for cell in filled[:8]):
        return True
    if filled[0][0].isdecimal() and not tags.read(filled[0]).targets:
        return True
    numbers = sum(is_number(cell) and not tags.read(cell).targets for cell in filled[:8])
    return numbers > 1 and not any(map(is_time_title, filled[:8]))


@dataclass
class Headings:
    """Takes the rows that describe the columns off the top of a source's data.

    Attributes
    ----------
    titles : list of str
        With those of a second header row worked in.
    notes : list of Row
        The rows between the header and the data.
    """

    source: Source
    tags: Tags

    def __post_init__(self) -> None:
        source = self.source
        if not source.is_typed and _is_data(self.tags, [cell for cell in source.header if cell]):
            self._look_above()
        self.titles = list(source.header)
        self.is_long = not any(self.tags.read(t, source.guessed).targets for t in self.titles if t)
        count = 0
        while count < len(source.below) and not source.is_typed and self._describes(count):
            count += 1
        self.notes, source.below = source.below[:count], source.below[count:]
        for _, cells in [] if self.is_long else self.notes:
            self._merge_roles(cells)

    def _look_above(self) -> None:
        """The best row was data, so the header is further up, or there is none."""
        source = self.source
        rows = [*source.above, (source.header_line or 0, source.header)]
        start = len(rows) - 1
        while start and _is_data(self.tags, [cell for cell in rows[start - 1][1] if cell]):
            start -= 1
        source.below = rows[start:] + source.below
        width = len(source.header)
        source.above, source.header_line, source.header = [], rows[start][0], [""] * width
        if start and len(rows[start - 1][1]) >= width - 1 and all(rows[start - 1][1][1:3]):
            source.header_line, source.header = rows[start - 1]

    def _describes(self, row: int) -> bool:
        below = self.source.below
        cells = below[row][1]
        if is_comment(cells):
            return True
        later = below[min(len(below) - 1, row + 20)][1]
        lead = next(column for column, cell in enumerate(later) if cell)
        label = cells[lead] if lead < len(cells) else ""
        if not any(is_number(cell) or is_time(cell) for cell in cells):
            return not label[:1].isdecimal()
        if self.is_long or not (is_number(later[lead]) or is_time(later[lead])):
            return False
        if label:  # such as "Span" or "Number of values"
            return not any(map(str.isdecimal, label)) and not quality.is_marker(label)
        texts = (cell for cell in cells if cell and not is_number(cell))
        return not any(map(is_time, cells)) and any(quality.quality_word(t) is None for t in texts)

    def _merge_roles(self, cells: list[str]) -> None:
        """Below the tags, a second row may say Time, Value and Quality."""
        if not any(key(cell) in VALUE_TITLES for cell in cells):
            return
        self.titles += [""] * (len(cells) - len(self.titles))
        owner = ""
        for column, cell in enumerate(cells):
            owner = self.titles[column] or owner
            if key(cell) in VALUE_TITLES:
                unit = bracketed(cell)
                self.titles[column] = f"{owner} [{unit}]" if units.find_unit(unit) else owner
            elif cell and (is_time_title(cell) or is_quality_title(cell) or is_unit_title(cell)):
                self.titles[column] = cell

    @cached_property
    def _sample(self) -> list[list[str]]:
        rows = (cells for _, cells in self.source.below[:HEADER_SEARCH_ROWS])
        return [cells for cells in rows if not is_comment(cells) and "$RT_" not in cells[0]]

    def sample(self, column: int) -> list[str]:
        """Return a column's first filled cells."""
        return [cells[column] for cells in self._sample if column < len(cells) and cells[column]]

    def units(self, columns: list[int]) -> dict[int, tuple[str, int]]:
        """Return the unit, and its line, that a row next to the header gives each value column."""
        found: dict[int, tuple[str, int]] = {}
        for line, cells in (*self.notes, *self.source.above[-5:]):
            own = {c: cells[c] for c in columns if c < len(cells) and cells[c]}
            label = next((cell for cell in cells if cell), "")
            known = sum(bool(units.find_unit(cell)) or cell == "-" for cell in own.values())
            is_labelled = is_unit_title(label) and cells.index(label) not in own
            if not is_labelled and (2 * known < len(own) or key(label) in ("phase", "phases")):
                own = {c: bracketed(t) for c, t in own.items() if units.find_unit(bracketed(t))}
            elif not is_labelled and not known:
                continue
            if line > (self.source.header_line or 0) or len(cells) > max(columns):
                found = {column: (unit, line) for column, unit in own.items()} | found
        return found

    def listed_units(self) -> dict[str, str]:
        """Return the units of a list of tags above a long table, such as GE's [Tags]."""
        found: dict[str, str] = {}
        columns = None
        for _, cells in self.source.above:
            keys = [*map(key, cells[:100])] if columns is None else []
            if "tagname" in keys and any(map(units.UNIT_TITLE.fullmatch, keys)):
                columns = keys.index("tagname"), [*map(is_unit_title, cells)].index(True)
            elif columns and max(columns) < len(cells):
                found[as_text(cells[columns[0]])] = cells[columns[1]]
        return found

    def unread(self) -> list[Row]:
        """Return the rows below the header that are passed over although they hold numbers."""
        return [row for row in self.notes if any(map(is_number, row[1])) and not is_comment(row[1])]


def is_quality_title(title: str) -> bool:
    word = key(title)
    return bool(quality.QUALITY_TITLE.fullmatch(word)) or word in (
        "status",
        "statuscode",
        *quality.FLAG_TITLES,
    )


def is_unit_title(title: str) -> bool:
    return bool(units.UNIT_TITLE.fullmatch(key(title)))
