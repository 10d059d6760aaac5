"""``keep=``: columns of the result tables, over the instants of a series."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pp_robust_se.errors import EstimationError, suggestion
from pp_robust_se.grid.branches import Net
from pp_robust_se.metering.phases.layout import PhaseLayout
from pp_robust_se.numerics.kernel import Floats
from pp_robust_se.results.phase_tables import PhaseTables
from pp_robust_se.results.result import Result
from pp_robust_se.results.tables import BRANCH_TABLES, Tables

_BLOCK = 100_000  # branches times instants, at a time


class _Wanted(NamedTuple):
    name: str  # as the user wrote it
    table: str  # as "line"
    column: str  # empty for all


class Keep:
    """The columns that a series is to keep.

    Those of branches follow from the states, many instants at a time. Any other needs each
    instant's `Result`.
    """

    def __init__(self, names: str | Iterable[str], net: Net, model: str) -> None:
        self._net = net
        several = isinstance(names, Iterable) and not isinstance(names, str)
        self._wanted = list(dict.fromkeys(map(_parsed, names if several else [names])))
        if model == "3ph":  # res_line stands for res_line_3ph
            self._wanted = [
                one._replace(table=f"{one.table}_3ph")
                if one.table in ("bus", "line", "trafo")
                else one
                for one in self._wanted
            ]
        self._of_states = [
            one
            for one in self._wanted
            if one.table in BRANCH_TABLES
            and one.column in net[f"_empty_res_{one.table}"]
            and model != "3ph"
        ]
        self._of_results = [one for one in self._wanted if one not in self._of_states]

    @property
    def needs_results(self) -> bool:
        """Whether `of` must see every instant."""
        return bool(self._of_results)

    def of(self, result: Result) -> list[pd.Series]:
        """Return what is wanted of a converged result."""
        tables = {"res_measurement_est": result.measurements} | result._solution.tables
        if any(f"res_{one.table}_est" not in tables for one in self._of_results):
            tables = result._tables(self._net)
        return [_picked(one, tables) for one in self._of_results]

    def tables(
        self, index: pd.Index, problems: NDArray[Any], state: Floats, kept: NDArray[Any]
    ) -> dict[str, pd.DataFrame]:
        """Return a table for each name, given each instant's problem, state and `of`, or None."""
        pairs = [(one.table, one.column) for one in self._of_states]
        arrays = branch_columns(self._net, problems, state, pairs)
        tables = {
            one.name: pd.DataFrame(array, index=index, columns=self._net[one.table].index.copy())
            for one, array in zip(self._of_states, arrays, strict=True)
        }
        done = [instant for instant, found in enumerate(kept) if found is not None]
        for number, one in enumerate(self._of_results):
            table = _stacked([kept[instant][number] for instant in done], done)
            tables[one.name] = table.reindex(range(len(index))).set_axis(index)
        return {one.name: tables[one.name] for one in self._wanted}


def branch_columns(
    net: Net, problems: NDArray[Any], state: Floats, wanted: list[tuple[str, str]]
) -> list[Floats]:
    """Return an array (instants, elements) for each pair of a table of branches and a column."""
    arrays = [np.full((len(state), len(net[table])), np.nan) for table, _ in wanted]
    if not (tables := {table for table, _ in wanted if len(net[table])}):
        return arrays
    owner = np.array([id(problem) for problem in problems.tolist()])
    estimated = ~np.isnan(state[..., 0]).all(axis=1)
    for key in np.unique(owner[estimated]):
        instants = np.flatnonzero((owner == key) & estimated)
        layout, dc = problems[instants[0]].layout, problems[instants[0]].options.model == "dc"
        step = max(1, _BLOCK // len(layout.network.ends))
        for first in range(0, len(instants), step):
            block = instants[first : first + step]
            states = state[block, : layout.n_variables]
            results: Tables | PhaseTables = (
                PhaseTables(net, layout, states)
                if isinstance(layout, PhaseLayout)
                else Tables(net, layout, states, dc)
            )
            columns = {table: results.branch_columns(table) for table in tables}
            for array, (table, column) in zip(arrays, wanted, strict=True):
                array[block] = columns.get(table, {}).get(column, np.nan)
    return arrays


def _parsed(name: Any) -> _Wanted:
    if not (isinstance(name, str) and name.startswith("res_")):
        raise EstimationError(
            f'keep takes names such as "res_line.loading_percent" or "res_line", not {name!r}.'
        )
    table, _, column = name.partition(".")
    if (table := table.removeprefix("res_").removesuffix("_est")) == "model":
        raise EstimationError(f"{name} needs no keep: series.model has the errors of the model.")
    return _Wanted(name, table, column)


def _picked(wanted: _Wanted, tables: dict[str, pd.DataFrame]) -> pd.Series | pd.DataFrame:
    if (table := tables.get(f"res_{wanted.table}_est")) is None:
        names = [name.removesuffix("_est") for name in tables if name != "res_model_est"]
        hint = suggestion(f"res_{wanted.table}", names)
        raise EstimationError(f"keep: this estimate has no table res_{wanted.table}. {hint}")
    if wanted.column and wanted.column not in table:
        hint = suggestion(wanted.column, list(table.columns))
        raise EstimationError(f"keep: res_{wanted.table} has no column {wanted.column!r}. {hint}")
    return table[wanted.column].copy() if wanted.column else table


def _stacked(parts: list[pd.Series | pd.DataFrame], instants: list[int]) -> pd.DataFrame:
    """Make each instant's column, or all columns of its table, a row."""
    if not parts:
        return pd.DataFrame()
    if isinstance(parts[0], pd.DataFrame):
        columns = {name: _stacked([part[name] for part in parts], instants) for name in parts[0]}
        return pd.concat(columns, axis=1)
    if all(part.index.equals(parts[0].index) for part in parts):
        values = np.array([part.to_numpy() for part in parts])
        return pd.DataFrame(values, index=instants, columns=parts[0].index)
    return pd.DataFrame(parts).set_axis(instants)
