"""The last fit, and an honest account of its rejected rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pp_robust_se.faults.doubt import doubtful_nodes
from pp_robust_se.faults.explanation import Explanation, Prices, price_of_next
from pp_robust_se.faults.residuals import (
    Examination,
    critical_rows,
    examine,
    hat_product,
    refit,
)
from pp_robust_se.faults.tuning import FRAGILE, PROBES, STRAINED, TIE, UNTESTABLE
from pp_robust_se.fitting.gauss_newton import Fit
from pp_robust_se.fitting.problem import Frame, Problem, Solution
from pp_robust_se.numerics.kernel import Integers, Mask


def verdict(
    problem: Problem,
    frame: Frame,
    fit: Fit,
    *,
    rivals: Sequence[Integers] | None = None,
    threshold: float | None = None,
    removed_in: Integers | None = None,
    known: Explanation | None = None,
) -> Solution:
    """Finish the latest fit: restore observability, converge fully, and judge every row.

    A caller that has weighed the kinds of fault gives its `rivals`: the moves to explanations that
    are nearly as good. For a method that removes rows round by round, `removed_in` gives each
    row's round: only the last removal from a group was a matter of chance. What is `known`
    of the rough fit spares a second examination.
    """
    if not fit.converged:
        return Solution(frame, fit)
    inside, restored = _with_observability(problem, frame, fit)
    fit = refit(problem, frame, inside, fit, rough=False)
    if not fit.converged:
        return Solution(frame, fit)
    if known and not restored.any() and abs(fit.objective - known.exam.fit.objective) < 1:
        exam = known.exam._replace(fit=fit)
        best = known._replace(exam=exam)
    else:
        exam = examine(problem, fit)
        best = Prices(problem, frame, threshold).explain(exam)
    critical = critical_rows(problem, frame, exam)
    proven = (best.labels.saving > TIE) & (rivals is not None)
    swaps, checked_by_rejected = _swaps(problem, exam, critical, removed_in)
    moves = [*(rivals or ()), *(swap for swap in swaps if not proven[swap[0]])]
    strained = (critical | restored) & (exam.normalized > STRAINED) | best.stranded(problem)
    doubtful = strained.copy()
    doubtful[np.concatenate([np.zeros(0, dtype=np.int64), *moves])] = True
    nodes, notes = doubtful_nodes(problem, exam, moves, strained)
    normalized = np.where(exam.sensitivity > UNTESTABLE, exam.normalized, np.nan)
    n_rows = int(np.count_nonzero(frame.coverage.rows))
    return problem.solution(
        frame,
        fit,
        bad=exam.rejected & ~doubtful,
        suspect=doubtful,
        critical=critical & ~checked_by_rejected,
        normalized_residual=normalized,
        cost=best.cost,
        price=price_of_next(n_rows, max(best.n_faults - 1, 0), threshold),
        n_faults=best.n_faults,
        doubtful=nodes,
        notes=notes,
        reasons=[
            (doubtful & ~inside, "one of a group that holds an error; left out"),
            (strained, "disagrees, but cannot be spared"),
        ],
    )


def _with_observability(problem: Problem, frame: Frame, fit: Fit) -> tuple[Mask, Mask]:
    """Return the fit's rows plus the rejected ones that observability needs, and the latter."""
    coverage, inside = frame.coverage, fit.readings.weight > 0
    restored = np.zeros(len(inside), dtype=bool)
    # The decoupled analysis cannot know that on a feeder the voltages determine P.
    trusted = problem.options.model == "3ph" and (coverage.rows & ~inside).any()
    if trusted and not examine(problem, fit).needed.any():
        return inside, restored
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


def _swaps(
    problem: Problem, exam: Examination, critical: Mask, removed_in: Integers | None
) -> tuple[Integers, Mask]:
    """Find where rejecting another row would explain the data as well.

    Returns such pairs of a rejected and a kept row, and the kept rows that are critical only since
    the rejection.
    """
    checked = np.zeros(len(critical), dtype=bool)
    fragile = np.flatnonzero(exam.inside & (exam.sensitivity < FRAGILE))
    rejected = np.flatnonzero(exam.rejected)
    if min(len(fragile), len(rejected)) > 2 * PROBES:
        fragile = fragile[_lean_on(problem, exam, fragile, rejected)]
    by_rejected = len(rejected) <= len(fragile)
    pairs = [np.zeros((2, 0), dtype=np.int64)]
    for row in rejected if by_rejected else fragile:
        others = fragile if by_rejected else rejected
        shared = hat_product(problem, exam, np.array([row]), np.ones(1))[others]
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
        out, kept = (rows[removed_in[out] == latest[kept]] for rows in (out, kept))
    return np.column_stack([out, kept]), checked


def _lean_on(problem: Problem, exam: Examination, kept: Integers, rejected: Integers) -> Mask:
    """Mark the kept rows that the rejected ones would help to test, by a few random probes."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (PROBES, len(rejected)))
    probes = signs / np.sqrt(exam.sensitivity[rejected])
    gained = np.max(
        [hat_product(problem, exam, rejected, one)[kept] ** 2 for one in probes], axis=0
    )
    return gained > 0.05 * np.maximum(exam.sensitivity[kept], UNTESTABLE)
