"""MATLAB's values, and subscripts into them.

A number or matrix is a 2-D array of float or bool, a cell array a 2-D array of objects, a string
a `str` and a struct a `dict`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pp_se_adapters.matpower.matlab.syntax import MAX_DEPTH, MAX_ELEMENTS, MAX_WORK, MatlabError

COLON = slice(None)


class Opaque:
    """The result of a harmless function that is not computed: it can be stored, but not used."""

    def __init__(self, function: str) -> None:
        self.function = function


class Budget:
    """Counts the elements that a file makes us compute, before they are allocated."""

    def __init__(self) -> None:
        self.spent = 0.0

    def allocate(self, rows: float, columns: float = 1) -> None:
        if not max(rows, columns, rows * columns) <= MAX_ELEMENTS:
            raise MatlabError(f"a matrix would exceed the limit of {MAX_ELEMENTS:,} elements.")
        self.spend(rows * columns)

    def spend(self, elements: float) -> None:
        self.spent += elements
        if self.spent > MAX_WORK:
            raise MatlabError(f"the file computes more than the limit of {MAX_WORK:,} elements.")

    def copy(self, value: Any, depth: int = 0) -> Any:
        """Return a deep copy: MATLAB's variables share nothing."""
        if depth > MAX_DEPTH:
            raise MatlabError(f"nesting is deeper than the limit of {MAX_DEPTH}.")
        if isinstance(value, dict):
            self.spend(100 * len(value))
            return {key: self.copy(item, depth + 1) for key, item in value.items()}
        if not isinstance(value, np.ndarray):
            return value
        self.spend(100 + value.size * (10 if is_cell(value) else 1))
        result = value.copy()
        if is_cell(value) and set(map(type, value.flat)) != {str}:
            flat = result.reshape(-1)
            for position, item in enumerate(flat):
                if not isinstance(item, str):
                    flat[position] = self.copy(item, depth + 1)
        return result


def is_cell(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def cell_of(value: Any) -> np.ndarray:
    cell = np.empty((1, 1), object)
    cell[0, 0] = value
    return cell


def matrix_of(value: Any) -> np.ndarray:
    """Return a number, matrix or cell array as it is, and refuse anything else."""
    if isinstance(value, np.ndarray):
        return value
    if isinstance(value, Opaque):
        raise MatlabError(f"the result of {value.function!r} is not computed, so cannot be used.")
    found = "text" if isinstance(value, str) else "a struct"
    raise MatlabError(f"expected a number or a matrix, but found {found}.")


def numeric(value: Any) -> np.ndarray:
    if is_cell(value):
        raise MatlabError("expected a number or a matrix, but found a cell array.")
    return matrix_of(value).astype(float, copy=False)


def logical(value: Any) -> np.ndarray:
    values = numeric(value)
    if np.isnan(values).any():
        raise MatlabError("NaN is neither true nor false.")
    return values != 0


def is_true(value: Any) -> bool:
    values = logical(value)
    return bool(values.size and values.all())


def scalar(value: Any) -> float:
    values = numeric(value)
    if values.size != 1:
        raise MatlabError(f"expected one number, but found a {size_text(values)} matrix.")
    return float(values[0, 0])


def size_text(matrix: np.ndarray) -> str:
    return "x".join(map(str, matrix.shape))


def concatenate(parts: list[np.ndarray], axis: int, budget: Budget) -> np.ndarray:
    """Join matrices, leaving out empty ones."""
    parts = [part for part in parts if part.size]
    if not parts:
        return np.empty((0, 0))
    if len({part.shape[1 - axis] for part in parts}) > 1:
        raise MatlabError("the parts of this matrix do not have matching sizes.")
    if len({is_cell(part) for part in parts}) > 1:
        raise MatlabError("joining numbers and cell arrays is not supported.")
    budget.allocate(sum(part.size for part in parts))
    return np.concatenate(parts, axis) if len(parts) > 1 else parts[0]


def _positions(subscript: Any, length: int, budget: Budget, grow: bool = False) -> np.ndarray:
    """Return the zero-based positions that one subscript selects."""
    if subscript is COLON:
        budget.spend(length)
        return np.arange(length)
    values = numeric(subscript).ravel("F")
    budget.spend(values.size)
    if subscript.dtype == bool:
        values = np.flatnonzero(values) + 1
    if not ((values >= 1) & (values == np.floor(values))).all():
        raise MatlabError("a subscript must be a positive whole number.")
    if values.size and values.max() > (MAX_ELEMENTS if grow else length):
        bound = f"the limit of {MAX_ELEMENTS:,}" if grow else f"the size of {length}"
        raise MatlabError(f"the subscript {values.max():g} is beyond {bound}.")
    return values.astype(np.intp) - 1


def _check_count(subscripts: list[Any]) -> None:
    if len(subscripts) not in (1, 2):
        raise MatlabError("only one or two subscripts are supported.")


def select(matrix: np.ndarray, subscripts: list[Any], budget: Budget) -> np.ndarray:
    """Return ``matrix(subscripts)``."""
    _check_count(subscripts)
    if len(subscripts) == 2:
        rows = _positions(subscripts[0], matrix.shape[0], budget)
        columns = _positions(subscripts[1], matrix.shape[1], budget)
        budget.allocate(rows.size, columns.size)
        return matrix[np.ix_(rows, columns)]
    (subscript,) = subscripts
    positions = _positions(subscript, matrix.size, budget)
    values = matrix.T.flat[positions]
    if subscript is COLON:
        return values.reshape(-1, 1)
    if 1 in matrix.shape and matrix.size != 1 and (1 in subscript.shape or subscript.dtype == bool):
        return values[None, :] if matrix.shape[0] == 1 else values[:, None]
    if subscript.dtype == bool:
        return values[None, :] if subscript.shape[0] == 1 else values[:, None]
    return values.reshape(subscript.shape, order="F")


def store(matrix: np.ndarray, subscripts: list[Any], value: Any, budget: Budget) -> np.ndarray:
    """Do ``matrix(subscripts) = value``, in place unless the matrix grows; return the matrix."""
    _check_count(subscripts)
    value = matrix_of(value)
    if is_cell(matrix) != is_cell(value) and matrix.size:
        raise MatlabError("mixing numbers and cell arrays in an assignment is not supported.")
    if matrix.dtype != value.dtype:
        budget.spend(matrix.size)
        matrix = matrix.astype(object if is_cell(value) else float)
    if len(subscripts) == 1:
        positions = _positions(subscripts[0], matrix.size, budget, grow=True)
        if value.size not in (1, positions.size):
            raise MatlabError(f"{value.size} values cannot be put in {positions.size} places.")
        if (needed := positions.max(initial=-1) + 1) > matrix.size:
            if min(matrix.shape) > 1:
                raise MatlabError(f"the subscript {needed} is beyond the size of {matrix.size}.")
            height, width = (needed, 1) if len(matrix) > 1 else (1, needed)
            matrix = _grown(matrix, height, width, budget)
        if positions.size:
            matrix[np.unravel_index(positions, matrix.shape, order="F")] = value.ravel("F")
        return matrix
    lengths = value.shape if matrix.shape == (0, 0) else matrix.shape
    rows = _positions(subscripts[0], lengths[0], budget, grow=True)
    columns = _positions(subscripts[1], lengths[1], budget, grow=True)
    shape = (rows.size, columns.size)
    budget.allocate(*shape)
    if value.size != 1:
        if [n for n in shape if n != 1] != [n for n in value.shape if n != 1]:
            raise MatlabError(
                f"a {size_text(value)} matrix cannot be put in {shape[0]}x{shape[1]} places."
            )
        value = value.reshape(shape)
    if rows.size and columns.size:
        matrix = _grown(matrix, rows.max() + 1, columns.max() + 1, budget)
        matrix[np.ix_(rows, columns)] = value
    return matrix


def _grown(matrix: np.ndarray, rows: int, columns: int, budget: Budget) -> np.ndarray:
    shape = (max(rows, matrix.shape[0]), max(columns, matrix.shape[1]))
    if shape == matrix.shape:
        return matrix
    budget.allocate(*shape)
    grown = np.full(shape, "" if is_cell(matrix) else 0, matrix.dtype)
    grown[: matrix.shape[0], : matrix.shape[1]] = matrix
    return grown


def delete(matrix: np.ndarray, subscripts: list[Any], budget: Budget) -> np.ndarray:
    """Return the matrix after ``matrix(subscripts) = []``."""
    _check_count(subscripts)
    budget.spend(matrix.size)
    if len(subscripts) == 1 and 1 in matrix.shape:
        axis, subscript = int(matrix.shape[0] == 1), subscripts[0]
    elif len(subscripts) == 2 and any(subscript is COLON for subscript in subscripts):
        axis = int(subscripts[1] is not COLON)
        subscript = subscripts[axis]
    else:
        raise MatlabError("only whole rows or columns can be deleted.")
    return np.delete(matrix, _positions(subscript, matrix.shape[axis], budget), axis)
