"""Private copies of a net, and copies that differ in a few switches, taps or other cells."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_robust_se.errors import EstimationError
from pp_robust_se.grid.branches import Net
from pp_robust_se.numerics.kernel import Integers

_UNUSED = (
    "std_types",
    "profiles",
    "loadcases",
    "controller",
    "protection",
    "output_writer",
    "_ppc",
)
_STARTS = ("res_bus", "res_bus_est")
_SETTINGS = ("sn_mva", "f_hz", "user_pf_options")
FLAGS = ("closed", "in_service")

Differences = dict[tuple[str, str], Integers]  # by table and column: the positions that differ


class Change(NamedTuple):
    """A new value for one cell of a net. True and False are 1 and 0."""

    table: str
    element: Any  # a label of the table
    parameter: str
    value: float


def snapshot(net: Net) -> Net:
    """Copy what an estimate reads from a net, so that later edits of it have no effect."""
    own = copy.copy(net)
    for name, entry in net.items():
        if name in _UNUSED or name.startswith("_ppc"):
            own[name] = None
        elif name.startswith("res_") and name not in _STARTS:
            del own[name]
        elif isinstance(entry, pd.DataFrame | dict) and not name.startswith("_"):
            own[name] = entry.copy() if len(entry) or isinstance(entry, dict) else entry.copy(False)
        elif not (name.startswith("_") or np.isscalar(entry)):
            own[name] = None  # a user's own object, which might not reach a worker
    return own


def differences(old: Net, new: Net) -> Differences | None:
    """Compare a net with a snapshot of it. None means that more than some cells have changed."""
    if any(old.get(name) != new.get(name) for name in _SETTINGS):
        return None
    found: Differences = {}
    for name in {*old, *new}.difference(_UNUSED):
        before, after = old.get(name), new.get(name)
        tables = [one for one in (before, after) if isinstance(one, pd.DataFrame)]
        if name.startswith(("res_", "_")) or not any(len(table.index) for table in tables):
            continue
        if len(tables) < 2 or not all(map(pd.Index.equals, before.axes, after.axes)):
            return None
        for column, first, second in zip(before.columns, *map(_columns, tables), strict=True):
            if len(positions := _differing(first, second)):
                found[name, column] = positions
    return found


def refreshed(old: Net, new: Net, changed: Differences) -> Net:
    """Return a snapshot of `new` that shares the unchanged tables with an `old` one."""
    own = copy.copy(old)
    for name in set(_STARTS) & set(new):
        own[name] = new[name].copy()
    for table in {table for table, _ in changed}:
        own[table] = old[table].copy(deep=False)
    for table, column in changed:
        own[table][column] = new[table][column].copy()
    return own


def _columns(table: pd.DataFrame) -> Iterable[Any]:
    """Yield a table's columns as arrays. Making a Series of each would take most of the time."""
    quick = getattr(table, "_iter_column_arrays", None)
    return quick() if quick else (column.array for _, column in table.items())


def _differing(first: Any, second: Any) -> Integers:
    first, second = np.asarray(first), np.asarray(second)
    if first.dtype == second.dtype and first.tobytes() == second.tobytes():  # also the same objects
        return np.zeros(0, dtype=np.int64)
    if first.dtype == second.dtype and first.dtype.kind in "biuf":
        return np.flatnonzero((first != second) & ((first == first) | (second == second)))
    pairs = zip(first.tolist(), second.tolist(), strict=True)
    return np.flatnonzero([a is not b and repr(a) != repr(b) for a, b in pairs])


def value_of(net: Net, table: str, element: Any, parameter: str) -> float:
    """Read one cell as a number."""
    value = net[table].at[element, parameter]
    return np.nan if pd.isna(value) else float(value)


def check_cells(net: Net, changes: Iterable[Change]) -> None:
    """Raise unless a net has all the cells that some changes name."""
    for table, element, parameter, _ in changes:
        if table not in net or parameter not in net[table] or element not in net[table].index:
            raise EstimationError(f"The net has no {parameter} of a {table} {element!r}.")


def with_changes(net: Net, changes: Iterable[Change]) -> Net:
    """Return a net with some cells changed. It shares its other tables with `net`."""
    changed, changes = copy.copy(net), list(changes)
    for table in {change.table for change in changes}:
        changed[table] = net[table].copy(deep=False)
    apply_changes(changed, changes)
    return changed


def apply_changes(net: Net, changes: Iterable[Change]) -> None:
    """Write some cells, by replacing their columns. A column keeps its type where it can."""
    columns: dict[tuple[str, str], dict[Any, float]] = {}
    for table, element, parameter, value in changes:
        columns.setdefault((table, parameter), {})[element] = value
    for (table, parameter), values in columns.items():
        old = net[table][parameter]
        numbers = old.to_numpy(dtype=float, na_value=np.nan, copy=True)
        numbers[old.index.get_indexer(list(values))] = list(values.values())
        whole = old.dtype.kind in "iu" and (numbers == np.rint(numbers)).all()
        kind = bool if parameter in FLAGS else old.dtype if whole else float
        net[table][parameter] = pd.Series(numbers, index=old.index).astype(kind)
