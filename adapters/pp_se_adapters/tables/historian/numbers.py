"""Whole arrays of cells as numbers."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pp_se_adapters.tables.cell_numbers import number_pattern, parse_number
from pp_se_adapters.tables.historian import arrays


class Numbers(NamedTuple):
    """`values` is NaN in empty cells, and at the `odd` positions, which hold ``words[codes]``."""

    values: np.ndarray
    odd: np.ndarray
    codes: np.ndarray
    words: list[str]


def read_numbers(cells: Any, decimal: str) -> Numbers:
    """Read cells as `parse_number` does, but set those aside that hold no number or "NaN"."""
    if not pa.types.is_string(cells.type):
        cells = cells if pa.types.is_floating(cells.type) else arrays.as_strings(cells)
    if pa.types.is_string(cells.type):
        first, last = arrays.edges(cells)
        if (first == 32).any() or (last == 32).any():
            cells = arrays.trimmed(cells)
            first, last = arrays.edges(cells)
        values = _plain(cells, arrays.is_digit(last), decimal)
        odd = np.flatnonzero(~np.isfinite(values) & (last != 0))
    else:
        values = np.array(cells.to_numpy(zero_copy_only=False), float)
        odd = np.flatnonzero(np.isinf(values))
    codes, texts = arrays.distinct(cells.take(pa.array(odd)))
    words = texts.to_pylist()
    numbers = [parse_number(word, decimal) for word in words]
    values[odd] = np.array(numbers, float)[codes]
    rest = np.isnan(values[odd]) & np.array([bool(word) for word in words], bool)[codes]
    return Numbers(values, odd[rest], codes[rest], words)


def _plain(cells: Any, likely: np.ndarray, decimal: str) -> np.ndarray:
    """Convert the `likely` cells in compiled code. NaN is left where that cannot be done."""
    data, offsets = arrays.raw(cells)
    if decimal == "," and (points := np.flatnonzero(data == 46)).size:
        bare = likely.copy()
        bare[np.searchsorted(offsets, points, "right") - 1] = False
        if (bare != likely).any():
            return _grouped(cells, decimal)
    if decimal == ",":
        data = data + (data == 44) * np.uint8(2)
    try:
        numbers = arrays.from_raw(data, offsets, likely).cast(pa.float64())
    except pa.ArrowInvalid:
        return _grouped(cells, decimal)
    return np.array(numbers.to_numpy(zero_copy_only=False))


def _grouped(cells: Any, decimal: str) -> np.ndarray:
    """Convert numbers that may have thousands marks."""
    fits = arrays.to_mask(pc.match_substring_regex(cells, f"^{number_pattern(decimal)}$"))
    for mark in (" ", "'", "," if decimal == "." else "."):
        if (arrays.raw(cells)[0] == ord(mark)).any():
            cells = pc.replace_substring(cells, mark, "")
    data, offsets = arrays.raw(cells)
    data = data + (data == 44) * np.uint8(2)
    numbers = arrays.from_raw(data, offsets, fits).cast(pa.float64())
    return np.array(numbers.to_numpy(zero_copy_only=False))
