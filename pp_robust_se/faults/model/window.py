"""Candidates weighed in the linear model of a few rows, from the factor that is already there.

In standard deviations, let M be the block of H inv(G) H' for some rows and r their residuals, with
all of them in the fit. Shifting their predictions by A p changes the sum of squares by

    -2 p' A' r + p' A' (I - M) A p,

which for one parameter is least at minus the square of its normalized Lagrange multiplier. An exact
constraint is a row of infinite weight, whose force is its multiplier. A candidate's condition is a
row outside the fit, which is taken in along with the parameters; rows that still disagree then
leave one by one, at a price. All of these are pivots on one small matrix.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pp_robust_se.faults.model.candidate import Candidate, Signature, Slopes, added
from pp_robust_se.faults.model.scene import Scene
from pp_robust_se.faults.tuning import UNTESTABLE
from pp_robust_se.numerics.kernel import Floats, Integers
from pp_robust_se.numerics.sparse.gain import gather

_LINEAR = 500.0  # a fall of the objective by this much leaves about one unit of curvature
_RIDGE = 1e-10


class Linearized:
    """The factor of a scene's fit, with the forces on its constraints."""

    def __init__(self, scene: Scene) -> None:
        self.scene, solver = scene, scene.problem.solver
        self.system = solver.linearize(scene.fit, drift=2e-2)
        self.penalty = solver.penalty

    @cached_property
    def constraint_force(self) -> Floats:
        """(constraints, 2): what weight times residual is for a row."""
        fit, system = self.scene.fit, self.system
        if not len(system.constraints.site):
            return np.zeros((0, 2))
        rows = self.scene.problem.layout.rows
        force = rows.by_slot(fit.readings.weight * fit.residual, system.n_sites)
        return -system.solve(system.jacobian, force)[1]


class Window:
    """The rows and constraints that some signatures touch, and further `rows`.

    The rejected ones among them are taken back in, unless they are `barred`.

    Attributes
    ----------
    rows
        They come first in the arrays, then the constraints, then the conditions.
    matrix, residual
        I - M and r.
    excess
        What taking the rejected rows back has added to the objective.
    """

    def __init__(
        self, linear: Linearized, signatures: list[Signature], rows: Integers, barred: Integers
    ) -> None:
        self._linear, scene, system = linear, linear.scene, linear.system
        slot_of = scene.problem.layout.rows.slot
        touched = np.zeros(2 * system.n_sites, dtype=bool)
        touched[[shift[0] for one in signatures for shift in one.shifts]] = True
        wanted = touched[slot_of]
        wanted[rows], wanted[barred] = True, False
        rows = np.flatnonzero(wanted)
        self.rows = rows = rows[(scene.fit.readings.weight[rows] > 0) | scene.rejected[rows]]
        held = touched.reshape(-1, 2)[system.constraints.site] & scene.fit.readings.binding
        constraint, component = np.nonzero(held)
        self.root = np.sqrt(scene.weight[rows])
        penalty = linear.penalty[constraint]
        self._slots = np.append(slot_of[rows], 2 * system.constraints.site[constraint] + component)
        self._unit = np.append(self.root, np.sqrt(penalty))
        conditions = [condition for one in signatures for condition in one.conditions]
        sizes = np.cumsum([len(self._slots), *(2 * len(one.conditions) for one in signatures)])
        self._first = {id(one): first for one, first in zip(signatures, sizes, strict=False)}

        hat = self._covariance(constraint, component, [one.slopes for one in conditions])
        scale = np.concatenate([self.root, penalty**-0.5, np.ones(2 * len(conditions))])
        hat *= scale * scale[:, None]
        values = np.array([one.value for one in conditions], dtype=complex)
        force = linear.constraint_force[held] if len(constraint) else penalty
        residual = np.concatenate([scene.residual[rows], force, -values.view(float)]) * scale
        self.out = out = np.flatnonzero(scene.rejected[rows])
        self.excess = 0.0
        if len(out):
            pull = np.linalg.solve(np.eye(len(out)) + hat[np.ix_(out, out)], hat[out])
            before, residual = residual[out], residual - residual[out] @ pull
            self.excess, hat = float(before @ residual[out]), hat - hat[:, out] @ pull
        slack = np.repeat([one.slack for one in conditions], 2)
        side = np.concatenate([np.ones(len(rows)), -np.ones(len(penalty)), -(slack**2)])
        self.matrix, self.residual = np.diag(side) - hat, residual

    def _covariance(self, constraint: Integers, component: Integers, more: list[Slopes]) -> Floats:
        """Return the inverse's block for the rows, the multipliers and some complex functions."""
        system, layout = self._linear.system, self._linear.scene.problem.layout
        slots = layout.rows.slot[self.rows].astype(np.int64)
        entry, owner = gather(layout.sites.start, slots >> 1)
        variable, owners, slope = [], [], []
        for number, slopes in enumerate(more):
            for node, (angle, magnitude) in _by_offsets(slopes, layout.parent).items():
                variable += [node, node]
                owners += [len(self._slots) + 2 * number + part for part in range(2)]
                slope += [(angle.real, magnitude.real), (angle.imag, magnitude.imag)]
        columns = [layout.sites.variable[entry], system.n_variables + constraint, variable]
        return system.combination_covariance(
            np.concatenate(columns).astype(np.int64),
            np.concatenate([owner, len(slots) + np.arange(len(constraint)), owners]).astype(int),
            np.concatenate(
                [
                    system.jacobian[entry, slots[owner] & 1],
                    np.eye(2)[component],
                    np.reshape(slope, (-1, 2)),
                ]
            ),
        )

    def shifts(self, signature: Signature) -> Floats:
        """Return A: what each parameter adds to the rows and constraints."""
        shifts = np.array(signature.shifts).reshape(-1, 3)
        by_parameter = (shifts[:, 1:2] == np.arange(signature.size)) * shifts[:, 2:]
        return ((self._slots[:, None] == shifts[:, 0]) * self._unit[:, None]) @ by_parameter

    def gain_of_nothing(self) -> float:
        """Return the gain that `weigh` gives a candidate with no effect."""
        nothing = Candidate(("", None), (), (), Signature(self._linear.scene, 1))
        self.weigh(nothing)
        return nothing.gain

    def weigh(self, candidate: Candidate) -> None:
        """Set a candidate's gains, and for one with steps its changes."""
        assert candidate.signature
        price, n_rows = self._linear.scene.price, len(self.rows)
        edge, solved = self._with_signature(candidate.signature)
        residual, fall = np.append(self.residual[:n_rows], 0.0), edge[:, -1] @ solved
        residual -= fall[:-1]
        variance = (
            np.append(self.matrix.diagonal()[:n_rows], 0.0) - (edge * solved).sum(axis=0)[:-1]
        )
        objective, curvature = self.excess - fall[-1], 1 + max(fall[-1], 0.0) / _LINEAR
        credit, most = candidate.known + price * len(self.out), len(self.out) + 1
        columns, left, best = np.empty((most, n_rows + 1)), list[int](), None
        candidate.gain = candidate.hope = -np.inf
        while True:
            step, misfit = _nearest_step(candidate.steps, -residual[-1], -variance[-1])
            total, gain = float(objective + misfit), credit - price * len(left)
            candidate.hope = max(candidate.hope, gain - min(total, total / curvature))
            if gain - total > candidate.gain:
                candidate.gain, best = gain - total, (step, -variance[-1], len(left))
            squares = residual[:-1] ** 2 / np.where(
                variance[:-1] > UNTESTABLE, variance[:-1], np.inf
            )
            if not (n_rows and squares[worst := squares.argmax()] > price and len(left) < most):
                break
            root, done = variance[worst] ** 0.5, columns[: len(left)]
            column = -(edge[:, worst] @ solved[:, :-1]) - done[:, worst] @ done
            column[:-1] += self.matrix[worst, :n_rows]
            columns[len(left)] = column = column / root
            objective, residual = (
                objective - squares[worst],
                residual - column * (residual[worst] / root),
            )
            variance -= column**2
            left.append(int(worst))
        if best:
            step, variance_of_step, count = best
            candidate.freed += [
                int(self.rows[row]) for row in self.out.tolist() if row not in left[:count]
            ]
            if candidate.steps:
                candidate.std_dev = float(np.sqrt(max(variance_of_step, 0.0)))
                moved = (one._replace(value=one.value + step) for one in candidate.changes)
                candidate.changes = tuple(moved)

    def _with_signature(self, signature: Signature) -> tuple[Floats, Floats]:
        """Return the border that the conditions and parameters add, and the same solved for them.

        Its columns are the rows, one more row outside the fit that reads the first parameter, and
        the residuals. Their product is what the pivots take from the matrix.
        """
        n_slots, n_rows, first = len(self._slots), len(self.rows), self._first.get(id(signature), 0)
        shifts, count = self.shifts(signature), 2 * len(signature.conditions)
        own, size = slice(first, first + count), count + signature.size
        spread = self.matrix[:, :n_slots] @ shifts
        terms = np.zeros((len(signature.conditions), 2, signature.size))
        for number, condition in enumerate(signature.conditions):
            for parameter, term in condition.terms.items():
                terms[number, :, parameter] = term.real, term.imag
        block = np.empty((size, size))
        block[:count, :count] = self.matrix[own, own]
        block[:count, count:] = spread[own] + terms.reshape(count, signature.size)
        block[count:, :count] = block[:count, count:].T
        ridge = np.diag(_RIDGE * (shifts**2).sum(axis=0) + 1e-30)
        block[count:, count:] = shifts.T @ spread[:n_slots] + ridge
        edge = np.zeros((size, n_rows + 2))
        edge[:count, :n_rows], edge[count:, :n_rows] = self.matrix[own, :n_rows], spread[:n_rows].T
        edge[count, n_rows] = 1.0
        edge[:count, -1], edge[count:, -1] = self.residual[own], self.residual[:n_slots] @ shifts
        try:
            return edge, np.asarray(np.linalg.solve(block, edge), dtype=float)
        except np.linalg.LinAlgError:
            return edge, np.nan * edge


def _nearest_step(
    steps: tuple[float, float] | None, best: float, variance: float
) -> tuple[float, float]:
    """Return the allowed step other than zero that is nearest to `best`, and what it costs."""
    if steps is None:
        return 0.0, 0.0
    if not np.isfinite(best):
        return 0.0, np.nan
    step = float(min(max(round(best) or np.sign(best), steps[0]), steps[1]))
    step = step or (1.0 if steps[1] >= 1 else -1.0)
    return step, (step - best) ** 2 / max(variance, 1e-12)


def _by_offsets(slopes: Slopes, parent: Integers) -> Slopes:
    """Pass the slopes of nodes that are measured from a parent on to their ancestors."""
    total = dict(slopes)
    for node, slope in slopes.items():
        while (node := int(parent[node])) >= 0:
            added(total, {node: slope})
    return total
