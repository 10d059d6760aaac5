"""Which voltages depend on the choice among rival explanations."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pp_robust_se.errors import listing
from pp_robust_se.faults.residuals import Examination, joint_leverage
from pp_robust_se.faults.tuning import DISAGREEMENT, OUTLIER, UNTESTABLE, WORTH_A_WARNING
from pp_robust_se.fitting.problem import Problem
from pp_robust_se.numerics.kernel import Integers, Mask

_WORK = 100_000  # rows times solves: on a large grid, rivals share their solves
_MOST = 200  # rivals
_NEAR = 2  # branches: so far, a suspect row is warning enough


def doubtful_nodes(
    problem: Problem, exam: Examination, moves: Sequence[Integers], strained: Mask
) -> tuple[Mask | None, list[str]]:
    """Mark the nodes that some rival moves, or that lean on a `strained` row; None if no rival.

    A move is some rows that enter or leave the fit. Its effect is taken to first order. Also
    returns a warning, if a whole region is in doubt far from the rows themselves.
    """
    moves = list({frozenset(rows.tolist()): rows for rows in moves}.values())
    moves = moves[:: len(moves) // _MOST + 1]
    pulls = [(np.array([row]), np.array([OUTLIER])) for row in np.flatnonzero(strained)]
    for rows in moves:
        sides = np.diag(np.where(exam.inside[rows], 1.0 + UNTESTABLE, -1.0))
        matrix = sides - joint_leverage(problem, exam, rows)
        pulls.append((rows, np.linalg.lstsq(matrix, exam.scaled[rows], rcond=None)[0]))
    if not pulls:
        return None, []
    root, system = np.sqrt(exam.fit.readings.nominal), problem.gain
    variance = system.variable_covariance().reshape(-1, 4)[:, ::3].copy()
    problem.layout.offsets.expand(variance)  # an offset hardly depends on its parent
    limit = DISAGREEMENT * np.sqrt(abs(variance[: problem.network.n_nodes])) + 1e-9
    forces = np.zeros((min(len(pulls), max(3, _WORK // len(root))), len(root)))
    for number, (rows, pull) in enumerate(pulls):
        forces[number % len(forces), rows] += pull * root[rows]
    shift = np.zeros_like(limit)
    for force in forces:
        step = system.solve(system.jacobian, problem.layout.rows.by_slot(force, system.n_sites))[0]
        problem.layout.offsets.expand(step)
        np.maximum(shift, abs(step[: len(limit)]), out=shift)
    doubtful = np.asarray((shift > limit).any(axis=1))
    near, ends = np.zeros(len(limit), dtype=bool), problem.network.ends[problem.network.active]
    near[problem.meters.node[np.concatenate([rows for rows, _ in pulls])]] = True
    for _ in range(_NEAR):
        near[ends[near[ends].any(axis=1)]] = True
    remote = (shift > np.maximum(limit, WORTH_A_WARNING)).any(axis=1) & ~near
    if len(buses := problem.network.buses_at(remote)) < 2:
        return doubtful, []
    return doubtful, [
        f"The voltage at {listing('bus', buses, most=5)} depends on which of the suspect rows are "
        "faulty, and the readings cannot say. Result.doubtful lists all such buses."
    ]
