"""Forecasts that change from instant to instant, as columns such as "load.3.p_mw" of a series."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pp_robust_se.errors import EstimationError, listing
from pp_robust_se.metering.meters import Meters
from pp_robust_se.numerics.kernel import Floats

# The format of SimBench's get_absolute_values: (table, column) to instants by elements
Profiles: TypeAlias = Mapping[tuple[str, str], pd.DataFrame] | pd.DataFrame

_TABLES, _COLUMNS = ("load", "sgen", "gen", "storage"), ("p_mw", "q_mvar", "scaling")
_LABEL = re.compile(rf"({'|'.join(_TABLES)})\.-?\d+\.({'|'.join(_COLUMNS)})")


def is_profile(label: Any) -> bool:
    """Tell whether a column of a series holds a forecast."""
    return isinstance(label, str) and bool(_LABEL.fullmatch(label))


def _profile_columns(profiles: Profiles, instants: pd.Index) -> pd.DataFrame:
    """Return some instants of the profiles as one table, with a series' labels as its columns."""
    if isinstance(profiles, pd.DataFrame):
        if wrong := [repr(label) for label in profiles.columns if not is_profile(label)]:
            raise EstimationError(
                f'forecasts needs columns like "load.3.p_mw", not {listing("column", wrong)}.'
            )
        return _at(profiles, instants, "forecasts")
    if not isinstance(profiles, Mapping):
        raise EstimationError(
            'forecasts must be a dict such as {("load", "p_mw"): DataFrame}, or one DataFrame, '
            f"not {type(profiles).__name__}."
        )
    parts = [pd.DataFrame(index=instants)]
    for key, table in profiles.items():
        known = isinstance(key, tuple) and len(key) == 2 and is_profile("{}.0.{}".format(*key))
        if not known or not isinstance(table, pd.DataFrame):
            raise EstimationError(
                f"forecasts[{key!r}] must be a DataFrame of instants by elements. The keys pair "
                f"one of {', '.join(_TABLES)} with one of {', '.join(_COLUMNS)}."
            )
        if len(table.columns):
            labels = [f"{key[0]}.{label}.{key[1]}" for label in table.columns]
            if not all(map(is_profile, labels)):
                raise EstimationError(
                    f"The columns of forecasts[{key!r}] must be labels of net.{key[0]}."
                )
            parts.append(_at(table, instants, f"forecasts[{key!r}]").set_axis(labels, axis=1))
    return _side_by_side(*parts)


def split_profiles(frames: Any, profiles: Profiles | None) -> tuple[Any, pd.DataFrame]:
    """Return a series without its columns of forecasts, and those together with `profiles`."""
    if not isinstance(frames, pd.DataFrame):
        return frames, pd.DataFrame()
    columns = pd.DataFrame(index=frames.index)
    if frames.columns.dtype.kind not in "iu" and any(own := list(map(is_profile, frames.columns))):
        frames, columns = frames.loc[:, np.logical_not(own)], frames.loc[:, own]
    if profiles is not None:
        columns = _side_by_side(columns, _profile_columns(profiles, frames.index))
    return frames, columns


def _side_by_side(*tables: pd.DataFrame) -> pd.DataFrame:
    """Join tables of the same instants, which may repeat."""
    joined = pd.concat([table.reset_index(drop=True) for table in tables], axis=1)
    return joined.set_axis(tables[0].index)


def _at(table: pd.DataFrame, instants: pd.Index, name: str) -> pd.DataFrame:
    if table.index.equals(instants):
        return table
    if not table.index.is_unique:
        raise EstimationError(f"{name} holds some instants more than once.")
    position = table.index.get_indexer(instants)
    if (position < 0).any():
        raise EstimationError(
            f"{name} lacks {listing('instant', instants[position < 0], most=3)}. Give it the "
            "index of the series."
        )
    return table.iloc[position].set_axis(instants)


def with_forecast_values(meters: Meters, values: Floats, columns: pd.DataFrame) -> Floats:
    """Append each instant's forecasts to its readings, (instants, rows of the table).

    `columns` stand in for those of the net's tables, so ``scaling`` still applies. Where they
    have no value, the net's holds; but a P without a Q keeps the net's power factor.
    """
    forecasts = meters.forecasts
    if forecasts is None:
        if len(columns.columns):
            raise EstimationError(
                f"There are forecasts in {listing('column', columns.columns, most=3)}, but the "
                "estimator was made without forecasts=True."
            )
        return values
    every = np.tile(meters.values, (len(values), 1))
    every[:, : forecasts.first] = values
    if not len(columns.columns):
        return every
    names, _, column = zip(*(label.rpartition(".") for label in columns.columns), strict=True)
    row = forecasts.table.index.get_indexer([f"{name}.p_mw" for name in names])
    used, column_number = row >= 0, np.array([_COLUMNS.index(name) for name in column])
    given = np.full((len(_COLUMNS), len(values), len(forecasts.signs)), np.nan)
    numbers = _checked(columns, ~used, forecasts.known)
    given[column_number[used], :, row[used] // 2] = numbers[:, used].T
    own_p, own_q = forecasts.elements.stated.T
    with np.errstate(all="ignore"):
        p = _or(given[0], own_p)
        q = _or(given[1], _or(np.where(own_p != 0, own_q / own_p * p, np.nan), own_q))
    scaling = _or(given[2] * forecasts.signs, forecasts.elements.scaling)
    every[:, forecasts.power_rows] = np.stack([p, q], axis=-1) * scaling[..., None]
    return every


def _or(numbers: Floats, others: Floats) -> Floats:
    return np.where(np.isnan(numbers), others, numbers)


def _checked(columns: pd.DataFrame, idle: Any, known: dict[str, pd.Index]) -> Floats:
    """Return the numbers. The `idle` columns have no row, but must name elements of the net."""
    labels = columns.columns
    parts = (label.split(".") for label in labels[idle])
    absent = [int(element) not in known[table] for table, element, _ in parts]
    numbers = columns
    if not all(isinstance(kind, np.dtype) and kind.kind in "fiu" for kind in set(columns.dtypes)):
        numbers = columns.apply(pd.to_numeric, errors="coerce")
    given = numbers.to_numpy(float, na_value=np.nan)
    for wrong, fault in (
        (labels[idle][absent], "are for elements that the net does not have"),
        (labels[labels.duplicated()], "are given twice"),
        (labels[(~np.isfinite(given) & columns.notna().to_numpy()).any(axis=0)], "are not numbers"),
    ):
        if len(wrong):
            raise EstimationError(f"The forecasts in {listing('column', wrong, most=5)} {fault}.")
    return given
