"""Small tools for pyarrow arrays of cells."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pp_se_adapters.tables.table import PADDING


def stacked(columns: Sequence[Any], which: Sequence[int], decimal: str = ".") -> Any:
    """Return some columns as one array. Among text, numbers get the `decimal` mark."""
    arrays = [columns[column] for column in which]
    if len(arrays) == 1:
        return arrays[0]
    try:
        return pa.concat_arrays(arrays)
    except pa.ArrowInvalid:  # Parquet columns of several types
        if all(pa.types.is_integer(a.type) or pa.types.is_floating(a.type) for a in arrays):
            return pa.concat_arrays([a.cast(pa.float64(), safe=False) for a in arrays])
        marks = (decimal if pa.types.is_floating(array.type) else "." for array in arrays)
        texts = map(pc.replace_substring, map(as_strings, arrays), "." * len(arrays), marks)
        return pa.concat_arrays(list(texts))


def as_strings(array: Any) -> Any:
    """Return any array as text, which is empty where it has no value."""
    return array if pa.types.is_string(array.type) else array.cast(pa.string()).fill_null("")


def raw(array: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the bytes of a text array, and the offset in them of each cell and of their end."""
    _, offsets, data = array.buffers()
    if not len(array) or data is None:
        return np.zeros(0, np.uint8), np.zeros(len(array) + 1, np.int32)
    ends = np.frombuffer(offsets, np.int32, len(array) + 1, 4 * array.offset)
    return np.frombuffer(data, np.uint8)[ends[0] : ends[-1]], ends - ends[0] if ends[0] else ends


def from_raw(data: np.ndarray, offsets: np.ndarray, valid: np.ndarray | None = None) -> Any:
    """Undo `raw`. Cells that are not `valid` become null."""
    bits = None if valid is None else pa.py_buffer(np.packbits(valid, bitorder="little"))
    buffers = [bits, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.string(), len(offsets) - 1, buffers)


def edges(array: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and the last byte of each cell, or 0 if it is empty."""
    data, offsets = raw(array)
    if not len(data):
        return np.zeros(len(array), np.uint8), np.zeros(len(array), np.uint8)
    filled = offsets[1:] > offsets[:-1]
    first, last = (data.take(at, mode="clip") for at in (offsets[:-1], offsets[1:] - 1))
    return first * filled, last * filled


def is_digit(data: np.ndarray) -> np.ndarray:
    """Mark the bytes that are digits."""
    return data - np.uint8(48) < 10


def trimmed(array: Any) -> Any:
    """Return cells as text without their padding."""
    return pc.utf8_trim(as_strings(array), PADDING)


def distinct(array: Any) -> tuple[np.ndarray, Any]:
    """Return the distinct cells, trimmed, and before that each cell's position among them."""
    encoded = as_strings(array).dictionary_encode()
    return encoded.indices.to_numpy(), trimmed(encoded.dictionary)


def to_mask(array: Any) -> np.ndarray:
    """Return a boolean array as numpy's."""
    return np.asarray(array.fill_null(False).to_numpy(zero_copy_only=False))
