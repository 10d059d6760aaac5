"""The arrays that the kernels with lanes read and write."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_robust_se.numerics.kernel import Floats, Indices, Integers, Mask
from pp_robust_se.numerics.model import (
    Offsets,
    Rows,
    Sites,
)
from pp_robust_se.numerics.sparse import ldl
from pp_robust_se.numerics.sparse.gain import (
    Structure,
)
from pp_robust_se.numerics.sparse.symbolic import FactorPattern


class Setting(NamedTuple):
    """What all frames share."""

    sites: Sites
    rows: Rows
    offsets: Offsets
    pattern: FactorPattern
    structure: Structure
    held: Mask
    binding: Mask
    penalty: Floats  # (constraints, 2)
    scale: Floats  # per row: from the table's units to internal ones
    nominal: Floats  # per row: its weight
    phasors: Indices  # (current phasors, 2): the rows of the angle and of the magnitude
    weak: Floats  # per current phasor: below this magnitude it is read in rectangular form
    origin: Floats  # a state, for lanes that have lost their way
    tolerance: float
    maximum_iterations: int


class Work(NamedTuple):
    """Arrays with lanes, which live from frame to frame. Those "by slot" are flat views."""

    reading: Floats
    weight: Floats
    residual: Floats
    state: Floats
    factored_state: Floats  # where the factor was made
    voltage: Floats
    anchor: Floats
    values: Floats
    values_by_slot: Floats
    force: Floats
    force_by_slot: Floats
    site_weight: Floats
    weight_by_slot: Floats
    jacobian: Floats
    factor: Floats
    pivots: ldl.Pivots
    column: Floats  # scratch of the factorization
    x: Floats  # in elimination order
    step: Floats
    multiplier: Floats
    figures: Floats
    iterations: Integers  # per lane: 0 while it goes on, -1 if it failed
    counts: Integers  # of the factors made, and that number when the leverages were


class ExamWork(NamedTuple):
    """Further arrays with lanes, for the residual tests."""

    jacobian: Floats  # where the factor was made
    inverse: Floats
    front: ldl.Front
    covariance: Floats
    scaled: Floats
    sensitivity: Floats
    normalized: Floats
    tie: Floats
    left_out: Integers  # per lane: a row


class Frames(NamedTuple):
    """Readings, and room for their fits. Each array has one row per frame."""

    values: Floats  # in the table's units
    inside: Mask  # the rows to fit
    state: Floats  # where to start, or NaN; then the estimate
    objective: Floats
    freedom: Integers
    iterations: Integers  # -1 where the fit failed


class Exams(NamedTuple):
    """Room for the residual tests of `Frames`, as in an `Examination`; each (frames, rows)."""

    scaled: Floats
    sensitivity: Floats
    normalized: Floats
    # What the sum of squares would gain if this row changed places with another, between the fit
    # and the `rejected` rows, at the least. It is zero for the members of a critical set.
    tie: Floats
    rejected: Mask  # input

    @classmethod
    def blank(cls, rejected: Mask) -> Exams:
        """Make room."""
        scaled, sensitivity, normalized, tie = np.empty((4, *rejected.shape))
        return cls(scaled, sensitivity, normalized, tie, rejected)
