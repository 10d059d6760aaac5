"""A fit with its rejected rows explained, and what that costs."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from pp_robust_se.faults.pricing import Evidence, Labels, catalogue, explain
from pp_robust_se.faults.residuals import Examination
from pp_robust_se.faults.tuning import USUAL_ERROR, WILD
from pp_robust_se.fitting.problem import Frame, Problem
from pp_robust_se.numerics.kernel import Floats, Integers, Mask
from pp_robust_se.numerics.sparse.gain import gather

_SPREAD = 2 * USUAL_ERROR / np.sqrt(2 * np.pi)  # a good row's peak density over a bad one's


class Explanation(NamedTuple):
    """One account of a frame."""

    exam: Examination
    evidence: Evidence
    labels: Labels
    bond: Integers  # per row: the group that it is rejected with, or -1
    n_faults: int
    cost: float  # the sum of squares of the rows in the fit, plus the prices of the faults
    price: float  # of one more fault

    @property
    def is_outlandish(self) -> bool:
        """Whether it makes some true value huge, against a small reading other than zero."""
        reading = self.evidence.reading[self.exam.rejected]
        truth = reading - self.evidence.residual[self.exam.rejected]
        return bool(((abs(truth) > WILD + 5 * abs(reading)) & (reading != 0)).any())

    def stranded(self, problem: Problem) -> Mask:
        """Mark the rows of failed groups that are in the fit, since it cannot do without them."""
        groups, stranded = catalogue(problem.layout).groups, np.zeros(len(self.bond), dtype=bool)
        stranded[groups.member[gather(groups.start, np.unique(self.bond[self.bond >= 0]))[0]]] = (
            True
        )
        return stranded & self.exam.inside


class Prices:
    """Prices the faults of one frame."""

    def __init__(self, problem: Problem, frame: Frame, threshold: float | None) -> None:
        self._problem, self._readings, self._threshold = problem, frame.readings, threshold
        self._n_rows = int(np.count_nonzero(frame.coverage.rows))

    def explain(self, exam: Examination) -> Explanation:
        """Find the cheapest explanation of a fit's rejected rows."""
        root, reading = self._scaled
        evidence = Evidence(root, reading, exam.scaled, exam.sensitivity, exam.inside)
        labels, bond, extra, n_faults = Labels.blank(len(root)), np.full(len(root), -1), 0.0, 0
        rejected = np.flatnonzero(exam.rejected)
        if len(rejected):
            groups = catalogue(self._problem.layout).groups
            price = price_of_next(self._n_rows, len(rejected) // 2, self._threshold)
            extra, n_faults = explain(groups, evidence, rejected, price, 0.0, labels)
            rows = rejected[labels.group[rejected] >= 0]
            rows = rows[groups.start[labels.group[rows] + 1] - groups.start[labels.group[rows]] > 1]
            bond[rows] = labels.group[rows]
        cost = exam.fit.objective + extra + _charge(self._n_rows, n_faults, self._threshold)
        price = price_of_next(self._n_rows, n_faults, self._threshold)
        return Explanation(exam, evidence, labels, bond, n_faults, cost, price)

    @cached_property
    def _scaled(self) -> tuple[Floats, Floats]:
        root = np.sqrt(self._readings.nominal)
        return root, self._readings.value * root


def price_of_next(n_rows: int, n_faults: int, threshold: float | None) -> float:
    """Return the squared normalized residual at which one more row is rejected."""
    return _charge(n_rows, n_faults + 1, threshold) - _charge(n_rows, n_faults, threshold)


def _charge(n_rows: int, n_faults: int, threshold: float | None) -> float:
    """Return the total price of so many faults.

    Unless the threshold is fixed, each costs the odds against one more, given the share found so
    far: a threshold of 4.0 when 1 % of the rows are bad, and of 3.4 when 10 % are.
    """
    if threshold is not None:
        return n_faults * threshold**2
    none, some = special.betaln([0.5, n_faults + 0.5], max(n_rows, 100))
    return float(2 * (n_faults * np.log(_SPREAD) + none - some))
