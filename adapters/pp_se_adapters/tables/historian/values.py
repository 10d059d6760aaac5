"""From a block of cells to readings: when, of what, and in pandapower's units."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from pp_se_adapters.tables import quality, units
from pp_se_adapters.tables.cell_numbers import choose_decimal, not_a_number
from pp_se_adapters.tables.historian import arrays
from pp_se_adapters.tables.historian.findings import Findings
from pp_se_adapters.tables.historian.layout import Layout
from pp_se_adapters.tables.historian.numbers import read_numbers
from pp_se_adapters.tables.historian.rows import Rows
from pp_se_adapters.tables.historian.source import Block
from pp_se_adapters.text import quote

_STATES = dict.fromkeys(("true", "closed", "close", "on", "yes", "in service", "ein", "wahr"), 1.0)
_STATES |= dict.fromkeys(("false", "open", "opened", "off", "no", "aus", "falsch"), 0.0)
_NOTHING = ("nan", "null", "(null)", "none", "\\n")  # in a wide table, as good as an empty cell
_DECIMAL_SAMPLE = 100_000
_Unit = tuple[str, Any, int]  # with the line and the column that give it


class Values(NamedTuple):
    """Arrays of (columns of values, rows). What is `present` and NaN was reported as lost."""

    values: np.ndarray
    present: np.ndarray


class ValueReader:
    """Reads the value columns of blocks, with their qualities and units."""

    def __init__(
        self, rows: Rows, findings: Findings, decimal: str | None, good: quality.GoodCodes
    ) -> None:
        self._rows, self._findings = rows, findings
        self._source, self._tags = rows.headings.source, rows.headings.tags
        layout: Layout = rows.layout
        self._readings, self._is_long = layout.readings, layout.tag is not None
        self._columns = [reading.column for reading in layout.readings]
        self.decimal = choose_decimal(
            self._marked_cells(), self._source.delimiter, decimal, self._source.error
        )
        self._judges = {}
        for kind in {kind for reading in layout.readings for kind in reading.qualities}:
            owners = [n for n, reading in enumerate(layout.readings) if kind in reading.qualities]
            columns = [layout.readings[owner].qualities[kind] for owner in owners]
            judge = quality.make_judge(kind, good, self._codes(columns))
            self._judges[kind] = owners, columns, judge
        self._scales: dict[str, np.ndarray] = {}
        self._by_target = {reading.target: reading for reading in layout.readings}
        self._listed = rows.headings.listed_units() if self._is_long else {}

    def _marked_cells(self) -> Iterator[tuple[str, int, int]]:
        """Yield the first cells that have a point or a comma, with their lines and columns."""
        count = 0
        for block, _ in self._rows.ahead():
            texts = [c for c in self._columns if pa.types.is_string(block.columns[c].type)]
            if not texts:
                return
            cells = arrays.stacked(block.columns, texts)
            data, offsets = arrays.raw(cells)
            marks = np.flatnonzero((data == 44) | (data == 46))
            column, row = np.divmod(np.searchsorted(offsets, marks, "right") - 1, len(block.lines))
            for at in np.argsort(row, kind="stable")[: _DECIMAL_SAMPLE - count].tolist():
                cell = block.columns[texts[column[at]]][row[at]].as_py().strip()
                yield cell, block.lines[row[at]], texts[column[at]]
            if (count := count + len(marks)) >= _DECIMAL_SAMPLE:
                return

    def _codes(self, columns: list[int]) -> Iterator[list[str]]:
        for block, _ in self._rows.ahead():
            yield arrays.distinct(arrays.stacked(block.columns, columns))[1].to_pylist()

    def read(self, block: Block, targets: np.ndarray) -> Values:
        """Return the values of a block, whose `targets` are of shape (columns, 1) or (1, rows)."""
        shape = len(self._columns), len(block.lines)
        cells = arrays.stacked(block.columns, self._columns, self.decimal)
        numbers = read_numbers(cells, self.decimal)
        values = numbers.values.reshape(shape)
        bad = self._bad(block, shape)
        present = np.ones(shape, bool) if self._is_long else ~np.isnan(values) | bad
        owners = np.broadcast_to(targets, shape)
        column, row = np.divmod(numbers.odd, shape[1])
        is_state = np.array([q == "state" for q in self._tags.quantities])[owners[column, row]]
        words = [word.casefold() for word in numbers.words]
        states = np.array([_STATES.get(word, np.nan) for word in words], float)[numbers.codes]
        values[column, row] = states = np.where(is_state, states, np.nan)
        is_word = np.isnan(states) & ~bad[column, row]
        is_marker = np.array([quality.is_marker(word) for word in numbers.words], bool)
        if (wrong := np.flatnonzero(is_word & ~is_marker[numbers.codes])).size:
            at = wrong[np.argmin(row[wrong])]
            name = self._tags.names[owners[column[at], row[at]]]
            cause = not_a_number(name, numbers.words[numbers.codes[at]], self.decimal)
            raise self._source.error(cause, block.lines[row[at]], self._columns[column[at]])
        is_nothing = np.array([word in _NOTHING for word in words], bool)[numbers.codes]
        present[column, row] |= ~is_nothing
        is_word &= np.array([word != "nan" for word in words], bool)[numbers.codes]
        counts = np.bincount(numbers.codes[is_word], minlength=len(words)).tolist()
        causes = Counter({quote(w): n for w, n in zip(numbers.words, counts, strict=True) if n})
        self._findings.lose(causes, owners[column[is_word], row[is_word]])
        if bad.any():
            values[bad] = np.nan
            self._findings.lose(Counter({"of bad quality": np.count_nonzero(bad)}), owners[bad])
        with np.errstate(over="ignore"):
            values *= self._scale(block, targets)
        return Values(values, present)

    def _bad(self, block: Block, shape: tuple[int, int]) -> np.ndarray:
        bad = np.zeros(shape, bool)
        for owners, columns, judge in self._judges.values():
            codes, texts = arrays.distinct(arrays.stacked(block.columns, columns))
            try:
                verdicts = np.array([judge(text) for text in texts.to_pylist()], bool)
            except quality.QualityError as error:
                at = np.argmax(codes == texts.to_pylist().index(error.code))
                column, row = divmod(int(at), shape[1])
                raise self._source.error(str(error), block.lines[row], columns[column]) from None
            if not verdicts.all():
                bad[owners] |= ~verdicts[codes].reshape(len(owners), -1)
        return bad

    def _scale(self, block: Block, targets: np.ndarray) -> np.ndarray:
        """Return the factor of each value, in a shape that broadcasts."""
        scales = self._factors("", targets, self._usual_unit)
        owners = [n for n, reading in enumerate(self._readings) if reading.unit_column is not None]
        if not owners:
            return scales
        shape = len(self._readings), len(block.lines)
        columns = [self._readings[owner].unit_column or 0 for owner in owners]
        codes, texts = arrays.distinct(arrays.stacked(block.columns, columns))
        cells = np.broadcast_to(targets, shape)[owners].ravel()
        scales = np.array(np.broadcast_to(scales, shape))
        own = scales[owners].ravel()
        for code, unit in enumerate(texts.to_pylist()):
            rows = np.flatnonzero(codes == code)

            def place(target: int, unit: str = unit, rows: np.ndarray = rows) -> _Unit:
                column, row = divmod(int(rows[np.argmax(cells[rows] == target)]), shape[1])
                return unit, block.lines[row], columns[column]

            if unit:
                own[rows] = self._factors(unit, cells[rows], place)
        scales[owners] = own.reshape(len(owners), -1)
        return scales

    def _usual_unit(self, target: int) -> _Unit:
        """Return the unit that a target's tag or column gives."""
        reading = self._by_target.get(target, self._readings[0])
        tag, in_tag = self._rows.spellings.get(target, ("", ""))
        return in_tag or self._listed.get(tag) or reading.unit[0], reading.unit[1], reading.column

    def _factors(
        self, key: str, targets: np.ndarray, unit_of: Callable[[int], _Unit]
    ) -> np.ndarray:
        """Return the factor of each target. Those not yet known under `key` are worked out."""
        known = self._scales.get(key, np.zeros(0))
        known = np.r_[known, np.full(len(self._tags.labels) - len(known), np.nan)]
        self._scales[key] = known
        for target in np.unique(targets[np.isnan(known[targets])]).tolist():
            unit, line, column = unit_of(target)
            try:
                known[target] = self._tags.scale(target, unit)
            except units.UnitError as error:
                cause = f"for {quote(self._tags.names[target])}, {error}"
                raise self._source.error(cause, line, column) from None
            self._findings.check_unit(target, unit)
        return known[targets]
