"""The variables of a .mat file, in the forms that the interpreter uses."""

from __future__ import annotations

import io
import math
import struct
import warnings
import zlib
from typing import Any

import numpy as np

from pp_se_adapters.matpower.matlab.syntax import MAX_DEPTH, MAX_ELEMENTS, MAX_ROWS, MatlabError
from pp_se_adapters.text import MAX_UNPACKED_BYTES

_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_DAMAGED = "the .mat file is damaged or cut short."


def is_matfile(data: bytes) -> bool:
    return data[124:128] in (b"\x00\x01IM", b"\x01\x00MI", b"\x00\x02IM", b"\x02\x00MI")


def load(data: bytes) -> dict[str, Any]:
    """Return the file's variables, or raise `MatlabError`."""
    from scipy.io import loadmat

    if data[124:128] in (b"\x00\x02IM", b"\x02\x00MI"):
        raise MatlabError("version 7.3 .mat files are not supported. Save it with the option -v7.")
    if not is_matfile(data) and 0 not in data[:4]:  # version 4 starts with a small number
        raise MatlabError("this is not a MATLAB .mat file. In Octave, save with the option -v7.")
    try:
        if 0 not in data[:4]:
            _Checker("<" if data[126:128] == b"IM" else ">").file(memoryview(data)[128:])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            variables = loadmat(io.BytesIO(data))
        return {name: _plain(item) for name, item in variables.items() if name[:2] != "__"}
    except MatlabError:
        raise
    except Exception as error:  # SciPy has no error type of its own for a bad file
        raise MatlabError(_DAMAGED) from error


def _plain(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return None  # sparse: never grid data, and its unchecked indices are not safe to follow
    if value.dtype.names:
        record = value.flat[0] if value.size == 1 else None
        return None if record is None else {key: _plain(record[key]) for key in value.dtype.names}
    if value.dtype.kind == "U":
        rows = value.ravel().tolist() or [""]
        return rows[0] if len(rows) == 1 else np.array([row.rstrip() for row in rows], object)
    if value.dtype == object:
        cells = np.empty(value.size, object)
        for position, item in enumerate(value.flat):
            cells[position] = _plain(item)
        return cells.reshape(value.shape)
    return value


class _Checker:
    """Checks tags, sizes and nesting first, because SciPy's compiled reader trusts them."""

    def __init__(self, byte_order: str) -> None:
        self.order = byte_order
        self.unpacked = self.count = 0

    def elements(self, data: memoryview) -> list[tuple[int, memoryview]]:
        found, offset = [], 0
        while offset < len(data):
            kind, size = struct.unpack_from(self.order + "II", data, offset)
            if kind >> 16:  # up to four bytes, packed into the tag
                kind, size, start, end = kind & 0xFFFF, kind >> 16, offset + 4, offset + 8
            else:
                start = offset + 8
                end = start + size + (0 if kind == _COMPRESSED else -size % 8)
            if start + size > min(end, len(data)):
                raise MatlabError(_DAMAGED)
            self.count += 1
            if self.count > MAX_ROWS:
                raise MatlabError(f"the file has more than the limit of {MAX_ROWS:,} parts.")
            found.append((kind, data[start : start + size]))
            offset = end
        return found

    def file(self, data: memoryview) -> None:
        for element in self.elements(data):
            variables = [element]
            if element[0] == _COMPRESSED:
                room = MAX_UNPACKED_BYTES - self.unpacked
                content = zlib.decompressobj().decompress(element[1], room + 1)
                self.unpacked += len(content)
                if len(content) > room:
                    raise MatlabError(
                        f"the file unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20} MB."
                    )
                variables = self.elements(memoryview(content))
            for kind, body in variables:
                self.matrix(kind, body, 0)

    def matrix(self, kind: int, body: memoryview, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise MatlabError(f"nesting is deeper than the limit of {MAX_DEPTH}.")
        if kind != _MATRIX:
            raise MatlabError(_DAMAGED)
        if not body:
            return
        parts = self.elements(body)
        flags, _ = struct.unpack(self.order + "II", parts[0][1])
        array_class, is_complex = flags & 0xFF, bool(flags & 0x800)
        if array_class == _OPAQUE:
            plain, nested = 4, 1
        else:
            shape = struct.unpack(f"{self.order}{len(parts[1][1]) // 4}I", parts[1][1])
            if not 2 <= len(shape) <= 32:
                raise MatlabError(_DAMAGED)
            size = max(shape) if array_class == _SPARSE else math.prod(shape)
            if size > MAX_ELEMENTS:
                raise MatlabError(f"a matrix exceeds the limit of {MAX_ELEMENTS:,} elements.")
            if array_class in (_STRUCT, _OBJECT):
                plain = 5 + (array_class == _OBJECT)
                (length,) = struct.unpack(self.order + "I", parts[plain - 2][1])
                nested = size * (len(parts[plain - 1][1]) // max(length, 1))
            else:
                layouts = {_CELL: (3, size), _FUNCTION: (3, 1), _CHAR: (4, 0)}
                layouts[_SPARSE] = (6 + is_complex, 0)
                plain, nested = layouts.get(array_class, (4 + is_complex, 0))
        if len(parts) != plain + nested or any(k not in _PLAIN_TYPES for k, _ in parts[:plain]):
            raise MatlabError(_DAMAGED)
        for part in parts[plain:]:
            self.matrix(*part, depth + 1)
