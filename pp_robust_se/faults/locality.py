"""Errors act locally: which rows can be dealt with at once, and which belong together."""

from __future__ import annotations

import numpy as np

from pp_robust_se.faults.residuals import Examination, joint_leverage
from pp_robust_se.faults.subsets import Subset, greedy_moves
from pp_robust_se.fitting.problem import Problem
from pp_robust_se.numerics.kernel import Floats, Integers
from pp_robust_se.numerics.sparse.gain import gather

_CHUNK = 64


def variables_of(problem: Problem, rows: Integers) -> tuple[Integers, Integers]:
    """List the variables that some rows depend on, and each one's row as a place in `rows`."""
    sites = problem.layout.sites
    entry, owner = gather(sites.start, (problem.layout.rows.slot[rows] >> 1).astype(np.int64))
    return sites.variable[entry].astype(np.int64), owner


def peaks(problem: Problem, rows: Integers, score: Floats) -> Integers:
    """Keep those of `rows` that share no variable with a row of higher score; highest first."""
    rows = rows[np.argsort(-score, kind="stable")]
    variable, owner = variables_of(problem, rows)
    first = np.full(problem.layout.n_variables, len(rows))
    np.minimum.at(first, variable, owner)
    return rows[np.bincount(owner, first[variable] < owner, len(rows)) == 0]


def independent(problem: Problem, exam: Examination, rows: Integers, price: float) -> Integers:
    """Keep those of `rows` that still want to move after the stronger ones among them have.

    Rows far apart can share one error, as in a critical set. They are compared in chunks that are
    close in the elimination tree.
    """
    if len(rows) < 2:
        return rows
    place = problem.gain.rank[problem.meters.node[rows]]
    keep = np.zeros(len(rows), dtype=bool)
    for chunk in np.array_split(np.argsort(place, kind="stable"), -(-len(rows) // _CHUNK)):
        some, order = rows[chunk], np.full(len(chunk), -1)
        subset = Subset.of(
            joint_leverage(problem, exam, some), exam.scaled[some], exam.inside[some]
        )
        keep[chunk[order[: greedy_moves(subset, price, order)]]] = True
    return rows[keep]
