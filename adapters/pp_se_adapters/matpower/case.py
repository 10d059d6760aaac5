"""A MATPOWER case as checked arrays, whatever it was read from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pypower import idx_brch, idx_bus, idx_dcline, idx_gen
from pypower.idx_brch import BR_R, BR_STATUS, BR_X, F_BUS, T_BUS
from pypower.idx_bus import BASE_KV, BUS_I, BUS_TYPE, NONE, PQ, PV, REF
from pypower.idx_gen import GEN_BUS, GEN_STATUS

from pp_se_adapters.text import warn

DC = idx_dcline.c
MAX_BUS_NUMBER = 2**32 - 1  # pandapower stores buses as uint32

# For each matrix: its constants, the columns it must have, and those that must be finite.
_MATRICES = {
    "bus": (vars(idx_bus), 13, "BUS_I BUS_TYPE PD QD GS BS VM VA BASE_KV"),
    "gen": (vars(idx_gen), 10, "GEN_BUS PG QG VG GEN_STATUS"),
    "branch": (vars(idx_brch), 11, "F_BUS T_BUS BR_R BR_X BR_B TAP SHIFT BR_STATUS"),
    "dcline": (DC, 17, "F_BUS T_BUS BR_STATUS PF VF VT LOSS0 LOSS1"),
}


class CaseError(Exception):
    """Wrong data in a field of a case; `row` and `column` count from 0."""

    def __init__(self, cause: str, field: str = "", row: int | None = None, column: int = 0):
        super().__init__(cause)
        self.cause, self.field, self.row, self.column = cause, field, row, column


@dataclass(frozen=True)
class Case:
    """The matrices, with MATPOWER's columns, and the names of their rows where given."""

    base_mva: float
    bus: np.ndarray
    gen: np.ndarray
    branch: np.ndarray
    dcline: np.ndarray
    names: dict[str, np.ndarray]

    @cached_property
    def _bus_numbers(self) -> pd.Index:
        return pd.Index(self.bus[:, BUS_I].copy())

    def bus_rows(self, numbers: np.ndarray) -> np.ndarray:
        """Return the rows of `bus` that hold these bus numbers, and -1 for an unknown one."""
        return self._bus_numbers.get_indexer(numbers)

    def is_connected(self, *bus_numbers: np.ndarray) -> np.ndarray:
        """Return, for each element, whether none of its buses is of the isolated type."""
        types = [self.bus[self.bus_rows(numbers), BUS_TYPE] for numbers in bus_numbers]
        return np.all(np.array(types) != NONE, axis=0)

    @cached_property
    def gen_on(self) -> np.ndarray:
        return (self.gen[:, GEN_STATUS] > 0) & self.is_connected(self.gen[:, GEN_BUS])

    @cached_property
    def branch_on(self) -> np.ndarray:
        ends = self.branch[:, F_BUS], self.branch[:, T_BUS]
        return (self.branch[:, BR_STATUS] != 0) & self.is_connected(*ends)

    @cached_property
    def dcline_on(self) -> np.ndarray:
        ends = self.dcline[:, DC["F_BUS"]], self.dcline[:, DC["T_BUS"]]
        return (self.dcline[:, DC["BR_STATUS"]] > 0) & self.is_connected(*ends)


def checked_case(fields: Mapping[str, Any], *, dcline: bool, lowest_bus: int) -> Case:
    """Return the case in `fields`, or raise `CaseError` if it has no power flow model."""
    missing = [name for name in ("baseMVA", "bus", "gen", "branch") if name not in fields]
    if missing:
        raise CaseError(f"this is not a MATPOWER case: it has no {' and no '.join(missing)}.")
    base_mva = _numbers("baseMVA", fields["baseMVA"])
    if base_mva.size != 1 or not 0 < base_mva.item() < np.inf:
        raise CaseError("baseMVA must be one positive number.", "baseMVA")
    matrices = {
        name: _matrix(name, fields.get(name, []) if dcline or name != "dcline" else [])
        for name in _MATRICES
    }
    if not len(matrices["bus"]):
        raise CaseError("the case has no buses.", "bus")
    names = {
        name: found
        for name, matrix in matrices.items()
        if len(matrix) and (found := _names(fields, name, len(matrix))) is not None
    }
    case = Case(base_mva.item(), names=names, **matrices)
    _check_buses(case, lowest_bus)
    _check_branches(case)
    return case


def _numbers(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
        if array.dtype.kind == "c" and not array.imag.any():
            array = array.real
        if array.dtype.kind in "biuf":
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    raise CaseError(f"{name} must hold real numbers, in rows of equal length.", name)


def _matrix(name: str, value: Any) -> np.ndarray:
    constants, width, finite = _MATRICES[name]
    matrix = np.atleast_2d(_numbers(name, value))
    if not matrix.size:
        return np.empty((0, width))
    if matrix.ndim != 2 or matrix.shape[1] < width:
        shape = "x".join(map(str, matrix.shape))
        raise CaseError(f"{name} needs at least {width} columns, but its size is {shape}.", name)
    for column in finite.split():
        require(np.isfinite(matrix[:, constants[column]]), name, matrix, column, "be finite")
    return matrix


def require(holds: np.ndarray, name: str, matrix: np.ndarray, column: str, rule: str) -> None:
    """Raise `CaseError` for the first row of a matrix in which `holds` is False."""
    if not holds.all():
        row, position = int(np.argmin(holds)), _MATRICES[name][0][column]
        raise CaseError(
            f"{column} (column {position + 1}) must {rule}, but is {matrix[row, position]:.12g} "
            f"in row {row + 1} of {name}.",
            name,
            row,
            position,
        )


def _names(fields: Mapping[str, Any], name: str, count: int) -> np.ndarray | None:
    value = fields.get(f"{name}_name")
    if value is None:
        return None
    names = np.atleast_1d(np.asarray(value, object))
    if not names.size:
        return None
    names = names[:, 0] if names.ndim == 2 and len(names) == count else names.ravel()
    if len(names) != count:
        warn(f"{name}_name is not used: it has {len(names)} names for {count} rows of {name}.")
        return None
    return np.array([_name(item) for item in names], object)


def _name(item: Any) -> str | None:
    if type(item) is str:
        return item
    if isinstance(item, np.ndarray) and item.size == 1:
        item = item.item()
    if isinstance(item, int | float):
        return f"{item:.15g}"
    return str(item) if isinstance(item, str) else None


def _check_buses(case: Case, lowest: int) -> None:
    bus, numbers = case.bus, case.bus[:, BUS_I]
    valid = (numbers == np.floor(numbers)) & (numbers >= lowest) & (numbers <= MAX_BUS_NUMBER)
    require(valid, "bus", bus, "BUS_I", f"be a whole number from {lowest} to {MAX_BUS_NUMBER}")
    is_first = np.zeros(len(bus), bool)
    is_first[np.unique(numbers, return_index=True)[1]] = True
    require(is_first, "bus", bus, "BUS_I", "differ from all bus numbers above it")
    known = np.isin(bus[:, BUS_TYPE], (PQ, PV, REF, NONE))
    require(known, "bus", bus, "BUS_TYPE", "be a bus type (1, 2, 3 or 4)")
    require(bus[:, BASE_KV] >= 0, "bus", bus, "BASE_KV", "not be negative")
    for name in ("gen", "branch", "dcline"):
        matrix = getattr(case, name)
        for column in ("GEN_BUS",) if name == "gen" else ("F_BUS", "T_BUS"):
            exists = case.bus_rows(matrix[:, _MATRICES[name][0][column]]) >= 0
            require(exists, name, matrix, column, "be the number of a bus")


def _check_branches(case: Case) -> None:
    branch = case.branch
    # MATPOWER's solvers differ on other values: one multiplies the admittance by the status.
    require(np.isin(branch[:, BR_STATUS], (0, 1)), "branch", branch, "BR_STATUS", "be 0 or 1")
    has_impedance = (branch[:, BR_R] != 0) | (branch[:, BR_X] != 0) | ~case.branch_on
    rule = "not be 0 in a branch that is in service and has no resistance"
    require(has_impedance, "branch", branch, "BR_X", rule)
