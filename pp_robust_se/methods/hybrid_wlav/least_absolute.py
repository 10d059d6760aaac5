"""Linear least absolute values with exact constraints, by a primal-dual interior-point method.

With the rows scaled by their costs to A x ~ b, the linear program and its dual are

    minimize  sum(u + v)   where  A x + u - v = b,  C x = d,  u, v >= 0
    maximize  b'y + d'm    where  A'y + C'm = 0,  -1 <= y <= 1

A Newton step towards u (1 - y) = v (1 + y) = mu is a weighted least-squares problem with the
weights 1 / (u / (1 - y) + v / (1 + y)). So an iteration of Mehrotra's predictor-corrector method
costs one factorization of the gain matrix and two solves. All iterates are feasible, which makes
sum(|r| - y r), with r = b - A x, a bound on the distance from the optimum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_robust_se.fitting.gauss_newton import constraint_weights
from pp_robust_se.numerics.kernel import Floats, Indices, Mask, kernel
from pp_robust_se.numerics.model import Sites
from pp_robust_se.numerics.sparse.blocks import load
from pp_robust_se.numerics.sparse.gain import GainSystem

_TO_BOUNDARY = 0.995
_NEGLIGIBLE = 1e-7  # an objective, in the rows' standard deviations


class LinearRows(NamedTuple):
    """Rows that ask for ``(H step)[slot] = target``, and constraints that insist on it."""

    jacobian: Floats
    slot: Indices
    target: Floats
    cost: Floats  # per unit of a row's residual; zero leaves the row out
    held: Mask  # (variables, 2)
    binding: Mask  # (constraints, 2)
    violation: Floats  # (constraints, 2): their targets


class Step(NamedTuple):
    """The solution of a linear problem."""

    step: Floats  # (variables, 2)
    residual: Floats  # per row
    objective: float
    converged: bool = True
    iterations: int = 1


class _Iterate(NamedTuple):
    """A point or a direction of the linear program, with one number per row."""

    r: Floats
    u: Floats
    v: Floats
    y: Floats


class LinearSolver:
    """Solves `LinearRows` in either norm. Every call overwrites the system's factor."""

    def __init__(self, system: GainSystem, sites: Sites) -> None:
        self.system, self._sites = system, sites
        self._penalty = np.zeros((len(system.constraints.site), 1))

    def least_squares(self, rows: LinearRows) -> Step:
        """Minimize the sum of (cost * residual)^2."""
        weight, size = rows.cost**2, 2 * self.system.n_sites
        self._factorize(rows, np.bincount(rows.slot, weight, size).astype(float))
        force = np.bincount(rows.slot, weight * rows.target, size).astype(float)
        step, change = self._solve(rows, force, rows.violation)
        residual = rows.target - change.take(rows.slot)
        objective = float((weight * residual**2).sum())
        return Step(step, residual, objective, bool(np.isfinite(objective)))

    def least_absolute(
        self,
        rows: LinearRows,
        start: Step | None = None,
        gap: float = 9e-4,
        maximum_iterations: int = 60,
    ) -> Step:
        """Minimize the sum of cost * |residual|, to within the share `gap` of the optimum.

        `start` must meet the constraints; by default it is the least-squares solution.
        """
        start = start or self.least_squares(rows)
        self.system.jacobian[:] = rows.jacobian  # once, and not for each factor
        rows, used = rows._replace(jacobian=self.system.jacobian), np.flatnonzero(rows.cost)
        slot, cost = rows.slot[used], rows.cost[used]
        step, r = start.step.copy(), cost * start.residual[used]
        objective = distance = float(abs(r).sum())
        margin = 0.5 * objective / max(len(r), 1)
        point = _Iterate(r, np.maximum(r, 0) + margin, np.maximum(-r, 0) + margin, np.zeros_like(r))
        move = _Iterate(*np.zeros((4, len(r))))
        weight, wanted = np.empty_like(r), np.empty((2, len(r)))
        by_slot, unmoved = np.empty(2 * self.system.n_sites), np.zeros_like(rows.violation)

        def direction(centre: float) -> tuple[Floats, float, float]:
            _pull(point, move, centre, slot, cost, weight, wanted, by_slot)
            change, at_sites = self._solve(rows, by_slot, unmoved)
            _complete(point, move, slot, cost, weight, wanted, at_sites)
            return change, 1 / wanted[0].max(initial=1.0), 1 / wanted[1].max(initial=1.0)

        iteration = 0
        while distance > gap * objective + _NEGLIGIBLE and iteration < maximum_iterations:
            iteration += 1
            now = _weigh(point, move, slot, cost, weight, by_slot)
            self._factorize(rows, by_slot)
            _, primal, dual = direction(0.0)
            ahead = _products(point, move, primal, dual)
            change, primal, dual = direction((ahead / now) ** 3 * now / (2 * len(r)))
            step += _TO_BOUNDARY * primal * change
            objective, distance = _advance(point, move, _TO_BOUNDARY * primal, _TO_BOUNDARY * dual)
        residual = rows.target - self.system.multiply(rows.jacobian, step).take(rows.slot)
        converged = distance <= gap * objective + _NEGLIGIBLE
        return Step(step, residual, float((rows.cost * abs(residual)).sum()), converged, iteration)

    def _factorize(self, rows: LinearRows, by_slot: Floats) -> None:
        weight, exact = by_slot.reshape(-1, 2), self.system.constraints.site
        if len(exact):
            # A constraint has to keep up with the heaviest row at its node. Otherwise that row
            # leaves a nearly singular 2x2 pivot, and the multiplier's pivot is its inverse.
            sites, gain = self._sites, np.zeros(self.system.n_variables)
            _add_gains(sites, rows.jacobian, weight, gain)
            own = sites.own[exact]
            length = np.maximum((rows.jacobian[own] ** 2).sum(axis=(1, 2)), 1e-30)
            typical = constraint_weights(sites, rows.jacobian, weight, exact)
            self._penalty = np.maximum(typical, 1e-2 * gain[sites.variable[own]] / length)[:, None]
            weight[exact] = self._penalty * rows.binding
        self.system.factorize(rows.jacobian, weight, rows.held, rows.binding)

    def _solve(self, rows: LinearRows, by_slot: Floats, violation: Floats) -> tuple[Floats, Floats]:
        """Return the step, and the change that it makes in each slot."""
        force = by_slot.reshape(-1, 2)
        force[self.system.constraints.site] = self._penalty * violation
        step = self.system.solve(rows.jacobian, force, violation)[0]
        return step, self.system.multiply(rows.jacobian, step).ravel()


@kernel
def _add_gains(sites: Sites, jacobian: Floats, weight: Floats, gain: Floats) -> None:
    """Add the trace of each variable's block of the gain matrix to `gain`."""
    for site in range(len(weight)):
        for p in range(sites.start[site], sites.start[site + 1]):
            a, b, c, d = load(jacobian, p)
            first, second = weight[site, 0] * (a * a + b * b), weight[site, 1] * (c * c + d * d)
            gain[sites.variable[p]] += first + second


@kernel
def _weigh(
    point: _Iterate, move: _Iterate, slot: Indices, cost: Floats, weight: Floats, by_slot: Floats
) -> float:
    """Write the Newton weights by row and by slot, clear `move`, and return the products' sum."""
    _, u, v, y = point
    total = 0.0
    for i in range(len(slot)):
        weight[i] = (1 - y[i]) * (1 + y[i]) / (u[i] * (1 + y[i]) + v[i] * (1 - y[i]))
        total += u[i] * (1 - y[i]) + v[i] * (1 + y[i])
        move.y[i] = 0.0
    for k in range(len(by_slot)):
        by_slot[k] = 0.0
    for i in range(len(slot)):
        by_slot[slot[i]] += weight[i] * cost[i] * cost[i]
    return total


@kernel
def _pull(
    point: _Iterate,
    move: _Iterate,
    centre: float,
    slot: Indices,
    cost: Floats,
    weight: Floats,
    wanted: Floats,
    force: Floats,
) -> None:
    """Write the right-hand side `force` of a step to products of `centre`.

    `wanted` (2, rows) gets the u and v that would give these products at the present y, corrected
    for the second-order term of the predictor in `move`.
    """
    r, _, _, y = point
    for i in range(len(slot)):
        wanted[0, i] = (centre + move.u[i] * move.y[i]) / (1 - y[i])
    for i in range(len(slot)):
        wanted[1, i] = (centre - move.v[i] * move.y[i]) / (1 + y[i])
    for k in range(len(force)):
        force[k] = 0.0
    for i in range(len(slot)):
        force[slot[i]] += cost[i] * (weight[i] * (r[i] - wanted[0, i] + wanted[1, i]) + y[i])


@kernel
def _complete(
    point: _Iterate,
    move: _Iterate,
    slot: Indices,
    cost: Floats,
    weight: Floats,
    wanted: Floats,
    change: Floats,
) -> None:
    """Fill `move` from the slots' `change`.

    `wanted` is overwritten with the share of its way to the boundary that each row would go, on
    the primal and on the dual side. The loops are split so that they compile to vector code.
    """
    r, u, v, y = point
    dr, du, dv, dy = move
    above, below = wanted[0], wanted[1]
    for i in range(len(slot)):
        dr[i] = -cost[i] * change[slot[i]]
    for i in range(len(slot)):
        dy[i] = weight[i] * (r[i] + dr[i] - above[i] + below[i])
    for i in range(len(slot)):
        du[i] = above[i] + u[i] * (dy[i] / (1 - y[i]) - 1)
    for i in range(len(slot)):
        dv[i] = below[i] - v[i] * (dy[i] / (1 + y[i]) + 1)
    for i in range(len(slot)):
        above[i] = -min(du[i] * v[i], dv[i] * u[i]) / (u[i] * v[i])
    for i in range(len(slot)):
        below[i] = abs(dy[i]) / (1 - y[i] if dy[i] > 0 else 1 + y[i])


@kernel
def _products(point: _Iterate, move: _Iterate, primal: float, dual: float) -> float:
    """Return the sum of u (1 - y) + v (1 + y) after the given shares of `move`."""
    total = 0.0
    for i in range(len(point.r)):
        y = point.y[i] + dual * move.y[i]
        total += (point.u[i] + primal * move.u[i]) * (1 - y)
        total += (point.v[i] + primal * move.v[i]) * (1 + y)
    return total


@kernel
def _advance(point: _Iterate, move: _Iterate, primal: float, dual: float) -> tuple[float, float]:
    """Move `point`; return its objective, and the bound on that one's distance from the optimum."""
    r, u, v, y = point
    objective = distance = 0.0
    for i in range(len(r)):
        r[i] += primal * move.r[i]
        u[i] += primal * move.u[i]
        v[i] += primal * move.v[i]
        y[i] += dual * move.y[i]
        objective += abs(r[i])
        distance += abs(r[i]) - y[i] * r[i]
    return objective, distance
