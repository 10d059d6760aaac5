"""Numbers in a table's cells, with a decimal point or a decimal comma."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from pp_se_adapters.errors import EstimationError, FileFormatError
from pp_se_adapters.tables.table import Table
from pp_se_adapters.text import quote, warn

_NAMES = {".": "point", ",": "comma"}
_SAME = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
_SAME |= {code + 0xFEE0: chr(code) for code in b"0123456789+-.,"}  # full-width forms
_NOT_PLAIN = re.compile(r"[^-+0-9.eE]")


def number_pattern(decimal: str) -> str:
    """Return the regular expression of a number with this decimal mark."""
    group = "," if decimal == "." else "."
    return (
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+)(?:[{decimal}][0-9]*)?"
        rf"|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    )


_PATTERNS = {decimal: re.compile(number_pattern(decimal)) for decimal in _NAMES}


def parse_number(cell: Any, decimal: str) -> float | None:
    """Return a cell's finite number, NaN if it is empty, or None if it holds something else."""
    if isinstance(cell, str):
        if cell.lower() in ("", "nan"):
            return math.nan
        text = cell.translate(_SAME).removeprefix("'")
        if not _PATTERNS[decimal].fullmatch(text):
            return None
        cell = re.sub("[, ']" if decimal == "." else "[. ']", "", text).replace(",", ".")
    elif isinstance(cell, bool) or not isinstance(cell, int | float) or abs(cell) > 1e308:
        return None
    return number if math.isfinite(number := float(cell)) else None


def choose_decimal(
    cells: Iterable[tuple[Any, int, int]],
    delimiter: str | None,
    chosen: str | None,
    error: Callable[[str, int, int], FileFormatError],
) -> str:
    """Return the decimal mark that the first cell which admits only one of them has.

    Each cell comes with the row and the column that `error` takes.
    """
    if chosen is not None:
        if chosen not in _NAMES:
            raise EstimationError(f"decimal must be '.' or ',', but is {chosen!r}.")
        return chosen
    doubtful: dict[str, tuple[str, int, int]] = {}
    for cell, row, column in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            fits = [mark for mark in _NAMES if parse_number(cell, mark) is not None]
            if len(fits) == 1:
                return fits[0]
            if fits:
                doubtful.setdefault("," if "," in cell else ".", (cell, row, column))
    if "," in doubtful:
        if delimiter == ";" and "." not in doubtful:
            return ","
        cell, row, column = doubtful[","]
        raise error(
            f"the comma in {quote(cell)} may mark decimals or thousands. "
            "Settle it with decimal=',' or decimal='.'.",
            row,
            column,
        )
    if doubtful and delimiter == ";":
        cell, row, column = doubtful["."]
        cause = (
            f"the point in {quote(cell)} is read as a decimal point. If it marks thousands, pass "
            "decimal=','."
        )
        warn(str(error(cause, row, column)))
    return "."


def decimal_mark(table: Table, columns: Iterable[int], chosen: str | None) -> str:
    """Return the decimal mark of some columns of a table."""
    places = itertools.product(range(len(table.lines)), columns)
    cells = ((table.columns[column][row], row, column) for row, column in places)
    return choose_decimal(cells, table.delimiter, chosen, table.error)


def not_a_number(name: str, cell: Any, decimal: str) -> str:
    """Say that a cell of the named column or tag holds no number."""
    if parse_number(cell, "," if decimal == "." else ".") is None:
        advice = "Leave the cell empty if there is none."
    else:
        advice = f"The file is read with a decimal {_NAMES[decimal]}; see the option decimal=."
    return f"{quote(name)} needs a number, but is {quote(cell)}. {advice}"


def read_numbers(table: Table, column: int, decimal: str) -> np.ndarray:
    """Return a column as floats, with NaN for an empty cell."""
    cells = table.columns[column]
    if decimal == "." and table.delimiter and not _NOT_PLAIN.search("".join(cells)):
        try:
            plain = np.array([float(cell or "nan") for cell in cells])
            if not np.isinf(plain).any():
                return plain
        except ValueError:
            pass  # the slow way finds the cell
    numbers = [parse_number(cell, decimal) for cell in cells]
    if None in numbers:
        row = numbers.index(None)
        raise table.error(not_a_number(table.header[column], cells[row], decimal), row, column)
    return np.array(numbers, float)
