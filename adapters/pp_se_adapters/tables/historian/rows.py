"""The rows of a series file that hold data, with their tags and times."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pp_se_adapters.tables.historian import arrays
from pp_se_adapters.tables.historian.findings import Findings
from pp_se_adapters.tables.historian.headings import Headings, key
from pp_se_adapters.tables.historian.layout import Layout
from pp_se_adapters.tables.historian.numbers import read_numbers
from pp_se_adapters.tables.historian.source import Block
from pp_se_adapters.tables.historian.tags import Title
from pp_se_adapters.tables.historian.time_columns import ADDED, MIDNIGHT
from pp_se_adapters.tables.historian.times import TimeReader, Times, WrongTime
from pp_se_adapters.tables.table import as_text, is_comment, is_summary
from pp_se_adapters.text import quote

_WINCC_EVENT = re.compile(r"\$RT_\w+\$")
_COMPARED_CELLS = 6


class Rows:
    """Passes over comments, repeated headers and totals, and over the tags that are left out.

    Attributes
    ----------
    spellings : dict
        For each target that a long table has named, its first tag and the unit in that tag.
    """

    def __init__(
        self, headings: Headings, layout: Layout, findings: Findings, ignore_unknown: bool
    ) -> None:
        self.headings, self.layout, self._findings = headings, layout, findings
        self._source, self._ignore_unknown = headings.source, ignore_unknown
        self._times = layout.times
        self._lead = next(iter(self._times[0].values()))
        rows = [self._source.header, *(cells for _, cells in headings.notes + self._source.above)]
        self._compared = min(_COMPARED_CELLS, layout.width)
        self._repeats = {tuple((row + [""] * self._compared)[: self._compared]) for row in rows}
        self._targets: dict[str, int] = {}
        self.spellings: dict[int, tuple[str, str]] = {}
        self._fixed = np.array([[reading.target or 0] for reading in layout.readings])

    def ahead(self) -> Iterator[tuple[Block, np.ndarray]]:
        """Yield the data from the top: blocks, and their targets by column or by row."""
        for block in self._source.blocks(self.layout.width):
            block, targets = self._without_notes(block), self._fixed
            if self.layout.tag is not None:
                codes, texts = arrays.distinct(block.columns[self.layout.tag])
                tags = texts.to_pylist()
                for code in (code for code, tag in enumerate(tags) if tag not in self._targets):
                    self._targets[tags[code]] = self._target(tags[code], block, codes, code)
                found = np.array([self._targets[tag] for tag in tags], np.int64)[codes]
                if (found < 0).any():
                    block, found = block.take(np.flatnonzero(found >= 0)), found[found >= 0]
                targets = found[None]
            if len(block.lines):
                yield block, targets

    def _target(self, cell: str, block: Block, codes: np.ndarray, code: int) -> int:
        tags, tag = self.headings.tags, as_text(cell)
        title = tags.read(tag, self._source.guessed) if tag else Title()
        title = title if title.role == "value" else Title()
        if not title.targets and _WINCC_EVENT.fullmatch(tag):
            return -1
        if not title.targets and self._ignore_unknown:
            self._findings.unknown_tags.append(tag)
            return -1
        if len(title.targets) != 1:
            cause = tags.refusal(tag, title, "tag") if tag else "the tag is missing."
        else:
            first = self.spellings.setdefault(title.targets[0], (tag, title.unit))[0]
            if first == tag or (title.is_exact and tags.read(first).is_exact):
                return title.targets[0]
            name = quote(tags.names[title.targets[0]])
            cause = (
                f"both {quote(first)} and {quote(tag)} may be the meter {name}. Give the meter the "
                "whole of its tag as its name."
            )
        raise self._source.error(cause, block.lines[np.argmax(codes == code)], self.layout.tag)

    def _without_notes(self, block: Block) -> Block:
        for column in self.layout.blank:
            filled = np.diff(arrays.raw(arrays.trimmed(block.columns[column]))[1])
            if filled.any():
                cause = "this column has no title, but is not empty."
                raise self._source.error(cause, block.lines[np.argmax(filled > 0)], column)
        lead = block.columns[self._lead]
        if self._source.is_typed or arrays.is_digit(arrays.edges(lead)[0]).all():
            return block
        is_time = pc.match_substring_regex(lead, r"^\s*[-+]?[.,]?\d|^[^#*(]+\d[:.]\d\d")
        rows = np.flatnonzero(~arrays.to_mask(is_time))
        if not len(rows):
            return block
        cells = arrays.trimmed(arrays.stacked(block.take(rows).columns, range(self.layout.width)))
        filled = (np.diff(arrays.raw(cells)[1]) > 0).reshape(-1, len(rows))
        keep = np.ones(len(block.lines), bool)
        keep[rows[~filled.any(0)]] = False
        for at in np.flatnonzero(filled.any(0)).tolist():
            start = [cells[column * len(rows) + at].as_py() for column in range(self._compared)]
            first = cells[int(np.argmax(filled[:, at])) * len(rows) + at].as_py()
            is_rule = not "".join(start).strip("-=_+") and first[0] in "-=_"
            is_title = not filled[1:, at].any() and not re.match(r"[-+]?\d|\w+ \d", first)
            if tuple(start) in self._repeats or is_comment(start) or is_rule:
                keep[rows[at]] = False
            elif is_summary(first) or is_title:
                keep[rows[at]] = False
                self._findings.passed_over[int(block.lines[rows[at]])] = first
        return block if keep.all() else block.take(np.flatnonzero(keep))

    def time_cells(self, block: Block) -> Any:
        """Return the time of each row, or of each value if its column has a time of its own."""

        def part(name: str) -> Any:
            return arrays.stacked(block.columns, [time[name] for time in self._times])

        names = self._times[0]
        if "stamp" in names:
            cells = part("stamp")
        else:
            numbers = (arrays.trimmed(part(name)) for name in ("year", "month", "day"))
            cells = pc.binary_join_element_wise(*numbers, "-")
        if "clock" not in names:
            return cells
        day, clock = arrays.trimmed(cells), arrays.trimmed(part("clock"))
        if (arrays.raw(day)[0] == ord(":")).any():
            day = pc.replace_substring_regex(day, MIDNIGHT, "")
        is_whole = pc.and_(pc.not_equal(day, ""), pc.not_equal(clock, ""))
        return pc.if_else(is_whole, pc.binary_join_element_wise(day, clock, " "), "")

    def read_times(self, reader: TimeReader, block: Block, chosen: np.ndarray | None) -> Times:
        """Return the times of `time_cells`, or of the `chosen` ones among them."""
        cells = self.time_cells(block)
        try:
            ns, local = reader.read(cells if chosen is None else cells.take(pa.array(chosen)))
        except WrongTime as error:
            raise self._source.error(str(error), *self._place(error.cell, block, chosen)) from None
        for name in ADDED.keys() & self._times[0].keys():
            columns, (size, limit) = [time[name] for time in self._times], ADDED[name]
            cells = arrays.stacked(block.columns, columns)
            counts = read_numbers(pc.replace_substring(arrays.as_strings(cells), ",", "."), ".")[0]
            rows = np.arange(len(counts)) if chosen is None else chosen
            if (wrong := rows[~((counts[rows] >= 0) & (counts[rows] < limit))]).size:
                column, row = divmod(int(wrong[0]), len(block.lines))
                cause = f"{quote(cells[wrong[0]].as_py())} is no {name} of a time."
                raise self._source.error(cause, block.lines[row], columns[column])
            ns = ns + np.round(counts[rows] * size).astype(np.int64)
        return Times(ns, local)

    def _place(self, cell: str, block: Block, chosen: np.ndarray | None) -> tuple[Any, int]:
        """Find a time in this block, or else in the file."""

        def search(block: Block, chosen: np.ndarray | None) -> tuple[Any, int] | None:
            hits = arrays.to_mask(pc.equal(arrays.trimmed(self.time_cells(block)), cell))
            rows = np.flatnonzero(hits) if chosen is None else chosen[hits[chosen]]
            if not len(rows):
                return None
            time, row = divmod(int(rows[0]), len(block.lines))
            return block.lines[row], next(iter(self._times[time].values()))

        places = (search(other, None) for other, _ in self.ahead())
        return search(block, chosen) or next(filter(None, places), (None, self._lead))

    def says_utc(self) -> bool:
        """Tell whether the time's title, or the cell below it, says that it is in UTC."""
        texts = [self.headings.titles[column] for column in self._times[0].values()]
        texts += [cells[self._lead] for _, cells in self.headings.notes if len(cells) > self._lead]
        return any(re.search(r"utc(?! ?[-+])|\bgmt\b(?! ?[-+])", text.lower()) for text in texts)

    def seconds_per_count(self) -> float:
        """Return the unit of a time that is a plain number, which its title may give."""
        title = self.headings.titles[self._lead].lower()
        unit = re.split(r"[\W_]+", title.strip(" ])"))[-1]
        sizes = {"ms": 1e-3, "min": 60.0, "minutes": 60.0, "h": 3600.0, "hours": 3600.0}
        return sizes.get(unit, 1.0) if unit != key(title) else 1.0
