"""``res_instrument_est``, and what the rows' reasons say about the instruments."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pp_robust_se.metering.instruments import PHASE, RATIO, Instruments
from pp_robust_se.methods.dwls.system import Outcome
from pp_robust_se.numerics.kernel import Mask

_STATUSES = np.array(["unused", "ok", "suspect", "bad"], dtype=object)


def instrument_table(instruments: Instruments, outcome: Outcome, rows: Mask) -> pd.DataFrame:
    """Build the table, given the rows that took part."""
    code = np.zeros(len(instruments), dtype=np.int64)
    code[instruments.instrument[rows[instruments.row]]] = 1
    for value, marked in ((2, outcome.doubtful), (3, outcome.faulty)):
        code[marked[:, RATIO] | marked[:, PHASE]] = value
    ratio, phase = outcome.error.T
    return instruments.places.assign(
        status=_STATUSES[code],
        error_percent=100 * ratio,
        phase_error_degree=np.degrees(np.arctan2(phase, np.fmax(1 + ratio, 1e-3))),
        statistic=np.fmax(*outcome.statistic.T),
    )


def instrument_reasons(
    instruments: Instruments, outcome: Outcome, table: pd.DataFrame, rows: Mask
) -> tuple[list[tuple[Any, str]], Mask]:
    """Return reasons for the rows of the blamed instruments, and which of them are in doubt."""
    marked = outcome.faulty | outcome.doubtful
    links = np.flatnonzero((marked[:, RATIO] | marked[:, PHASE])[instruments.instrument])
    links = links[rows[instruments.row[links]] & ~outcome.suspect[instruments.row[links]]]
    links = links[np.argsort(instruments.instrument[links], kind="stable")]
    numbers, first = np.unique(instruments.instrument[links], return_index=True)
    percent, degrees = (table[name].to_numpy() for name in ("error_percent", "phase_error_degree"))
    reasons: list[tuple[Any, str]] = []
    in_doubt = np.zeros(len(rows), dtype=bool)
    groups = np.split(instruments.row[links], first[1:])
    for number, name, fed in zip(numbers, instruments.describe(numbers), groups, strict=False):
        bad = outcome.bad[fed]
        if not outcome.faulty[number].any():
            if bad.any():
                reasons.append((fed[bad], f"disagrees; the cause may be {name}"))
            else:
                in_doubt[fed] = True
                reasons.append((fed, f"{name} is one of a group that holds an error"))
            continue
        errors = [
            f"reads {abs(percent[number]):.1f} % {'high' if percent[number] > 0 else 'low'}",
            f"is {degrees[number]:+.1f} degrees out of phase",
        ]
        fault = " and ".join(np.array(errors)[outcome.faulty[number]])
        reasons.append((fed[~bad], f"corrected: {name} {fault}"))
    return reasons, in_doubt
