"""The columns of a series that hold switch states, taps and shunt steps, not readings."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pp_robust_se.errors import EstimationError
from pp_robust_se.grid.branches import Net
from pp_robust_se.grid.states import FLAGS, Change, value_of
from pp_robust_se.numerics.kernel import Floats, Mask

_NAME = re.compile(r"(\w+)\.(\d+)\.(closed|in_service|tap_pos|tap2_pos|step)")


class States:
    """Follows such columns from chunk to chunk. NaN means that a state is as it was."""

    def __init__(self, net: Net, rows: pd.Index) -> None:
        self._net, self._rows = net, rows
        self._known: dict[tuple[str, Any, str], float] = {}
        self._in_force: tuple[Change, ...] = ()

    def columns(self, frames: Any) -> list[str]:
        """List a chunk's columns of states."""
        if not isinstance(frames, pd.DataFrame) or frames.columns.dtype.kind in "iuf":
            return []
        names = (name for name in frames.columns if isinstance(name, str))
        return [name for name in names if _NAME.fullmatch(name) and name not in self._rows]

    def of(
        self, frames: pd.DataFrame, names: list[str], free: Callable[[], Mask]
    ) -> NDArray[Any] | None:
        """Return the changes to the net at each instant; equal ones in a row are one object.

        They take effect only at the instants that are `free` of the ones before.
        """
        if not (names or self._known) or not len(frames):
            return None
        if len(set(names)) < len(names):
            raise EstimationError(f"The series repeats a column of states: see {sorted(names)}.")
        given = {self._cell(name): _numbers(frames[name], name) for name in names}
        cells = list(dict.fromkeys([*self._known, *given]))
        recorded = np.array([value_of(self._net, *cell) for cell in cells])
        table = np.full((len(frames) + 1, len(cells)), np.nan)
        for place, cell in enumerate(cells):
            table[0, place], table[1:, place] = (
                self._known.get(cell, recorded[place]),
                given.get(cell, np.nan),
            )
        table = pd.DataFrame(table).ffill().to_numpy()[1:]
        self._known = dict(zip(cells, table[-1].tolist(), strict=True))
        instants = np.flatnonzero(free())
        before, after = (
            np.nan_to_num(table[instants[:-1]], nan=np.inf),
            np.nan_to_num(table[instants[1:]], nan=np.inf),
        )
        starts = instants[np.append(True, (before != after).any(axis=1))[: len(instants)]]
        stretches = np.empty(len(starts) + 1, dtype=object)
        stretches[0] = self._in_force
        for number, row in enumerate(table[starts], start=1):
            moved = np.flatnonzero((row != recorded) & ~np.isnan(row)).tolist()
            stretches[number] = self._in_force = tuple(
                Change(*cells[k], float(row[k])) for k in moved
            )
        return stretches[np.searchsorted(starts, np.arange(len(frames)), side="right")]

    def _cell(self, name: str) -> tuple[str, Any, str]:
        table, element, column = name.split(".")
        rows = self._net.get(table)
        if not isinstance(rows, pd.DataFrame) or column not in rows:
            fault = f"no table of the net has the name {table!r} and a column {column!r}"
        elif int(element) not in rows.index:
            fault = f"net.{table} has no row {element}"
        else:
            return table, int(element), column
        raise EstimationError(f"The series has a column {name!r}, but {fault}.")


def _numbers(column: pd.Series, name: str) -> Floats:
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    is_flag = name.rpartition(".")[2] in FLAGS
    fits = np.isin(numbers, (0, 1)) if is_flag else np.isfinite(numbers)
    if (wrong := ~fits & column.notna().to_numpy()).any():
        raise EstimationError(
            f"Column {name!r} of the series must hold {'1 or 0' if is_flag else 'numbers'}, or NaN "
            f"for no change, but has {column[wrong].tolist()[0]!r} at {column.index[wrong][0]}."
        )
    return numbers
