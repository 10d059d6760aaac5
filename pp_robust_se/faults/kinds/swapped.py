"""Two readings that have changed places."""

from __future__ import annotations

import numpy as np

from pp_robust_se.faults.kinds.base import Family, Hypothesis, instruments, power_pairs
from pp_robust_se.metering.layout import Layout
from pp_robust_se.numerics.kernel import Integers

NAME = "swapped"
ADVICE = "check which tag or channel each of the two meters is assigned to"
_EXCHANGE = Hypothesis(-1.5, exchange=True)

_FEW = 16  # among more rejected rows, two far apart would fit each other's place by chance


def families(layout: Layout) -> list[Family]:
    """The P and Q of one place."""
    return [Family.of(power_pairs(layout), _EXCHANGE)]


def among(layout: Layout, rows: Integers) -> Family:
    """Pair up rejected rows of one quantity: all of a few, else those of a station or a branch."""
    meters = layout.meters
    rows = rows[instruments(layout)[rows] & ~meters.is_angle[rows]]
    branch = np.where(meters.terminal[rows] >= 0, meters.terminal[rows] // 2, -1 - rows)
    pairs = [np.zeros((0, 2), dtype=np.int64)]
    for place in [0 * rows] if len(rows) <= _FEW else [meters.station[rows], branch]:
        key = 8 * place + meters.quantity[rows]
        order = np.argsort(key, kind="stable")
        for gap in range(1, min(_FEW, len(rows))):
            same = key[order[gap:]] == key[order[:-gap]]
            pairs.append(np.column_stack([rows[order[:-gap]], rows[order[gap:]]])[same])
    return Family.of(np.vstack(pairs), _EXCHANGE._replace(price=8.0, witnesses=2))


def reason(hypothesis: Hypothesis, others: str) -> str:
    """Word a finding."""
    return f"fits when exchanged with {others}"
