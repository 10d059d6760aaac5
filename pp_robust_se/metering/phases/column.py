"""The ``phase`` column of ``net.measurement``."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_robust_se.errors import listing, warn
from pp_robust_se.metering.meters import Meters
from pp_robust_se.numerics.kernel import Integers
from pp_se_adapters.tables.units import SINGLE_PHASES

TOTAL, _UNKNOWN = -1, -2
_WORDS = dict.fromkeys(("", "abc", "total"), TOTAL) | SINGLE_PHASES


def _codes(table: pd.DataFrame) -> Integers:
    if "phase" not in table:
        return np.full(len(table), TOTAL)
    codes, words = pd.factorize(table["phase"].to_numpy(dtype=object))
    known = [_WORDS.get(str(word).strip().lower(), _UNKNOWN) for word in words]
    return np.array([*known, TOTAL])[codes]


def row_phases(table: pd.DataFrame, meters: Meters) -> Integers:
    """Return each row's phase, from 0 to 2, or `TOTAL`."""
    phase = _codes(table)
    if (unknown := phase == _UNKNOWN).any():
        word = table["phase"].to_numpy()[unknown][0]
        advice = " Choose from 'a', 'b' and 'c', or leave it empty for all three together."
        meters.refuse(unknown, f"Unknown phase {word!r}", advice)
    meters.refuse(meters.is_angle & (phase == TOTAL), "An angle needs a phase")
    return phase


def names_single_phases(table: pd.DataFrame) -> bool:
    """Tell whether any row reads one phase."""
    return bool((_codes(table) >= 0).any())


def warn_of_single_phases(table: pd.DataFrame) -> None:
    """Warn if a balanced model is given readings of single phases."""
    if (single := _codes(table) >= 0).any():
        warn(
            f"The phase column names single phases in {listing('row', table.index[single], most=5)}"
            " of net.measurement, but this model is balanced and takes them for all three. "
            'Pass model="3ph".'
        )
