"""How a kind of fault says what it would do to some rows.

A kind's module has a `NAME` for the column ``fault``, an `ADVICE` on what to check, a function
``families(layout)``, and a function ``reason(hypothesis, others)`` that words a finding.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pp_robust_se.metering.layout import Layout, per_layout
from pp_robust_se.metering.meters import P
from pp_robust_se.numerics.kernel import Integers, Mask


class Hypothesis(NamedTuple):
    """A meter reads ``gain * (truth + its own error) + shift``, give or take some more."""

    price: float  # -2 ln of its odds, less those of one gross error
    gain: float = 1.0
    shift: float = 0.0  # radians, either way
    noise: float = 0.0  # in standard deviations
    drift: float = 0.0  # as a share of the true value
    exchange: bool = False  # the truth is that of the group's next row
    witnesses: int = 1  # so many of the group's rows must be contradicted


class Family(NamedTuple):
    """Groups of rows, and the ways in which any one group may fail."""

    sizes: Integers
    rows: Integers  # group after group
    hypotheses: Sequence[Hypothesis]

    @classmethod
    def of(cls, groups: Integers, *hypotheses: Hypothesis) -> Family:
        """Take groups of one size, as an array of shape (groups, size)."""
        return cls(np.full(len(groups), groups.shape[1]), groups.ravel(), hypotheses)


def instruments(layout: Layout) -> Mask:
    """Mark the rows behind which there is a meter that can fail."""
    return layout.meters.live & ~layout.meters.is_forecast


def singles(layout: Layout, rows: Mask) -> Integers:
    """Make a group of each marked meter."""
    return np.flatnonzero(rows & instruments(layout))[:, None]


@per_layout
def power_pairs(layout: Layout) -> Integers:
    """Pair the P and Q rows of each place, which one transducer serves, in their order."""
    rows = np.flatnonzero(instruments(layout) & (layout.meters.quantity // 2 == P // 2))
    slot = layout.rows.slot[rows].astype(np.int64)
    order = np.argsort(slot, kind="stable")
    rows, slot = rows[order], slot[order]
    mate = np.searchsorted(slot, slot + 1) + np.arange(len(slot)) - np.searchsorted(slot, slot)
    paired = (slot % 2 == 0) & (np.append(slot, -1)[np.minimum(mate, len(slot))] == slot + 1)
    return np.column_stack([rows[paired], rows[mate[paired]]])
