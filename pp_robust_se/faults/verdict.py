"""The last fit, and an honest account of its rejected rows."""

from __future__ import annotations

import numpy as np

from pp_robust_se.faults.residuals import (
    Examination,
    critical_rows,
    examine,
    refit,
)
from pp_robust_se.faults.subsets import UNTESTABLE
from pp_robust_se.fitting.gauss_newton import Fit
from pp_robust_se.fitting.problem import Frame, Problem, Solution
from pp_robust_se.numerics.kernel import Floats, Integers, Mask

# Two explanations whose sums of squares differ by less than this cannot be told apart: their odds
# are within 7 to 1.
TIE = 4.0
_FRAGILE = 0.1  # sensitivity: only a row below this can be nearly the same test as a rejected one
_PROBES = 3
_STRAINED = 4.0  # normalized residual


def verdict(
    problem: Problem,
    frame: Frame,
    fit: Fit,
    suspect: Mask | None = None,
    removed_in: Integers | None = None,
) -> Solution:
    """Finish the latest fit: restore observability, converge fully, and judge every row.

    `suspect` marks rows that the caller already knows to be in doubt. For a method that removes
    rows round by round, `removed_in` gives each row's round: only the last removal from a group
    was a matter of chance.
    """
    if not fit.converged:
        return Solution(frame, fit)
    inside, restored = _with_observability(problem, frame, fit)
    fit = refit(problem, frame, inside, fit, rough=False)
    if not fit.converged:
        return Solution(frame, fit)
    exam = examine(problem, fit)
    critical = critical_rows(problem, frame, exam)
    rivals, checked_by_rejected = _rivals(problem, exam, critical, removed_in)
    strained = critical & (exam.normalized > _STRAINED)
    doubtful = rivals | strained | (restored & (exam.normalized > _STRAINED))
    if suspect is not None:
        doubtful |= suspect
    normalized = np.where(exam.sensitivity > UNTESTABLE, exam.normalized, np.nan)
    return problem.solution(
        frame,
        fit,
        bad=exam.rejected & ~doubtful,
        suspect=doubtful,
        critical=critical & ~checked_by_rejected,
        normalized_residual=normalized,
        cost=fit.objective + 16.0 * np.count_nonzero(exam.rejected),
        reasons=[
            (doubtful & ~inside, "one of a group that holds an error; left out"),
            (strained, "disagrees, but cannot be spared"),
        ],
    )


def _with_observability(problem: Problem, frame: Frame, fit: Fit) -> tuple[Mask, Mask]:
    """Return the fit's rows plus the rejected ones that observability needs, and the latter."""
    coverage, inside = frame.coverage, fit.readings.weight > 0
    restored = np.zeros(len(inside), dtype=bool)
    while (rejected := np.flatnonzero(coverage.rows & ~inside)).size:
        lost = coverage.seen & ~coverage.determined(problem.plan, inside)
        if not lost.any():
            break
        misfit = abs(fit.residual[rejected]) * np.sqrt(fit.readings.nominal[rejected])
        rejected = rejected[np.argsort(misfit, kind="stable")]
        low, high = 0, len(rejected)  # the fewest of the best rows that restore it
        while high - low > 1:
            trial, middle = inside.copy(), (low + high) // 2
            trial[rejected[:middle]] = True
            enough = (coverage.determined(problem.plan, trial) & lost).any()
            low, high = (low, middle) if enough else (middle, high)
        inside[rejected[low]] = restored[rejected[low]] = True
    return inside, restored


def _rivals(
    problem: Problem, exam: Examination, critical: Mask, removed_in: Integers | None
) -> tuple[Mask, Mask]:
    """Find the groups in which rejecting another row would explain the data as well.

    Returns their members, and those of them that are critical only since the rejection.
    """
    members, checked = np.zeros((2, len(critical)), dtype=bool)
    fragile = np.flatnonzero(exam.inside & (exam.sensitivity < _FRAGILE))
    rejected = np.flatnonzero(exam.rejected)
    if min(len(fragile), len(rejected)) > 2 * _PROBES:
        fragile = fragile[_lean_on(problem, exam, fragile, rejected)]
    by_rejected = len(rejected) <= len(fragile)
    pairs = [np.zeros((2, 0), dtype=np.int64)]
    for row in rejected if by_rejected else fragile:
        others = fragile if by_rejected else rejected
        shared = _hat_product(problem, exam, np.array([row]), np.ones(1))[others]
        out, kept = np.broadcast_arrays(*((row, others) if by_rejected else (others, row)))
        # The kept row's residual and its variance if the rejected row came back
        residual = exam.scaled[kept] - shared * exam.scaled[out] / exam.sensitivity[out]
        gained = shared**2 / exam.sensitivity[out]
        variance = np.maximum(exam.sensitivity[kept], 0.0) + gained
        testable = gained > UNTESTABLE
        cost = (
            exam.normalized[out] ** 2
            + exam.normalized[kept] ** 2
            - residual**2 / np.maximum(variance, UNTESTABLE)
        )
        same_set = testable & critical[kept] & (gained > 0.5 * variance)
        tied = same_set | (testable & (gained > 0.5 * variance) & (cost < TIE))
        checked[kept[same_set]] = True
        pairs.append(np.array([out[tied], kept[tied]]))
    out, kept = np.hstack(pairs)
    if removed_in is not None:
        latest = np.zeros(len(critical), dtype=np.int64)
        np.maximum.at(latest, kept, removed_in[out])
        out = out[removed_in[out] == latest[kept]]
    members[out] = members[kept] = True
    return members, checked


def _lean_on(problem: Problem, exam: Examination, kept: Integers, rejected: Integers) -> Mask:
    """Mark the kept rows that the rejected ones would help to test, by a few random probes."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(rejected)))
    probes = signs / np.sqrt(exam.sensitivity[rejected])
    gained = np.max(
        [_hat_product(problem, exam, rejected, one)[kept] ** 2 for one in probes], axis=0
    )
    return gained > 0.05 * np.maximum(exam.sensitivity[kept], UNTESTABLE)


def _hat_product(problem: Problem, exam: Examination, rows: Integers, numbers: Floats) -> Floats:
    """Multiply some columns of the latest fit's hat matrix, in standard deviations, by numbers."""
    scale, force = np.sqrt(exam.fit.readings.nominal), np.zeros(len(exam.inside))
    force[rows] = scale[rows] * numbers
    return problem.solver.response(force) * scale
