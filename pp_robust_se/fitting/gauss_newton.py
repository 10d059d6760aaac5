"""Weighted least squares by Gauss-Newton steps that keep a factor for as long as it serves."""

from __future__ import annotations

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pp_robust_se.fitting.chord import Chord
from pp_robust_se.fitting.newton import newton_step
from pp_robust_se.fitting.pace import FAR, Pace, Step, Stopping
from pp_robust_se.numerics.currents import Currents
from pp_robust_se.numerics.kernel import Floats, Integers, dot
from pp_robust_se.numerics.model import (
    VOLTAGE,
    AcModel,
    Model,
    Offsets,
    Readings,
    Rows,
    Sites,
    compare,
)
from pp_robust_se.numerics.sparse.gain import GainSystem, gather

# A rejected row keeps this share of its weight in the gain matrix, and none in the objective. It
# cannot pull on the estimate, but if the others fail to determine the state its variance says so.
SPARE_WEIGHT = 1e-8
_SMALL_FACTOR = 4000  # blocks: below this, a new factor costs less than an extra iteration
_NUDGE = 1e-8  # for differences of Jacobians
_BRISK = 0.03  # while each step has less of the last one's energy, a new factor would not pay
_NOTHING = np.zeros(0)
_POLAR = 1e-3  # after a step this small, currents are read as magnitude and angle
_LONGEST_STEP = 1.0
_NEGLIGIBLE = 1e-3  # the energy of a last step after which the residuals are not renewed


class Fit(NamedTuple):
    """A state, and how it meets the readings."""

    state: Floats
    residual: Floats
    objective: float
    readings: Readings
    converged: bool = False
    iterations: int = 0


class _Point(NamedTuple):
    state: Floats
    values: Floats
    jacobian: Floats  # valid until the next evaluation
    residual: Floats
    force: Floats
    objective: float
    violation: Floats
    anchor: Floats | None


class GaussNewton:
    """Fits of one model, which share a `GainSystem` and its latest factor."""

    def __init__(
        self,
        model: Model,
        system: GainSystem,
        sites: Sites,
        rows: Rows,
        offsets: Offsets,
        n_nodes: int,
    ) -> None:
        self.model, self.system, self.rows = model, system, rows
        self._sites, self._offsets, self._n_nodes = sites, offsets, n_nodes
        self.currents = Currents(sites, rows)
        self.is_small = len(system.factor) < _SMALL_FACTOR
        self.forget()

    def forget(self) -> None:
        """Drop the numeric factor."""
        self._factored: Readings | None = None
        self._moved = np.inf  # since the factor was made
        self._penalty = np.zeros(self.system.constraints.site.shape)
        self._weight = np.zeros((0, 2))  # by slot, as in the factor
        self._stiffening: Floats | None = None  # and what was added to that

    @property
    def penalty(self) -> Floats:
        """The weight that each constraint has in the latest factor."""
        return self._penalty

    def fit(self, readings: Readings, state: Floats, stopping: Stopping) -> Fit:
        """Iterate from `state`. Held components keep their values."""
        pace = Pace(stopping, not self._factor_serves(readings), self.is_small)
        multiplier: Floats = np.zeros((len(self._penalty), 2))
        is_new = False
        if self._chord is not None:
            if pace.renew:
                self._factorize(readings, self._linearized(state))
            if (fit := self._coast(self._chord, readings, state, pace)) is not None:
                return fit
            is_new = pace.renew and not pace.iterations
            state, multiplier, pace.renew = self._chord.state, self._chord.multiplier, True
        anchor, weak_anchor = self.currents.anchors(readings)
        point = self._evaluate(readings, state, anchor)
        expected = point.force
        while pace.going:
            if pace.renew and not (is_new and not pace.iterations):
                self._factorize(readings, point, expected)
            step, change = self._direction(point, multiplier)
            energy, multiplier = self.system.energy, multiplier + change
            if pace.newton or len(self.currents.sites):
                expected = self._expected_force(point, step, multiplier)
            if pace.newton:
                bend = partial(self._bend, point._replace(jacobian=point.jacobian.copy()), expected)
                step = newton_step(self.system, step, bend, pace.radius)
            lengths = abs(self._expanded(step)[: self._n_nodes])
            size = float(lengths.max())
            if not np.isfinite(size + energy):
                break
            point, share = self._advance(readings, point, step, size, multiplier, pace.renew)
            self._moved += share * size
            excess = point.objective - len(point.residual)
            spread = np.count_nonzero(lengths > FAR) / self._n_nodes if size > FAR else 0.0
            pace.record(Step(size, energy, share, excess, self._moved, spread))
            if point.anchor is not weak_anchor and (size < _POLAR or pace.converged):
                point = self._evaluate(readings, point.state, weak_anchor)
                pace.restart()
        collapsed = self.currents.has_collapsed(readings, point.values, point.anchor)
        if collapsed or not pace.converged:
            self._factored = None
        outcome = pace.converged and not collapsed, pace.iterations
        return Fit(point.state, point.residual, point.objective, readings, *outcome)

    @cached_property
    def _chord(self) -> Chord | None:
        curved = len(self.currents.sites) or self.rows.period.any()
        if self.is_small or curved or type(self.model) is not AcModel:
            return None
        return Chord(self._sites, self.rows, self._offsets, self.system, self._n_nodes)

    def _coast(self, chord: Chord, readings: Readings, state: Floats, pace: Pace) -> Fit | None:
        """Step on the present factor while steps are short and shrink; None if not to the end."""
        chord.begin(readings, state, self._slot_weight(readings))
        last = np.inf
        while pace.going:
            chord.evaluate()
            size, energy = chord.direction()
            if not (size < FAR and energy < last):
                return None
            chord.advance()
            self._moved += size
            excess = chord.compared()[1] - energy - len(readings.value) if pace.rough else 0.0
            pace.record(Step(size, energy, 1.0, excess, self._moved, 0.0))
            if energy < _BRISK * last:
                pace.renew = pace.newton = False
            last = energy
            if not pace.converged and (pace.renew or pace.newton):
                return None
        if not pace.converged:
            return None
        if energy > _NEGLIGIBLE or len(self._penalty):
            chord.evaluate()
            energy = 0.0
        residual, objective = chord.compared()
        return Fit(
            chord.state, residual, max(objective - energy, 0.0), readings, True, pace.iterations
        )

    def _slot_weight(self, readings: Readings) -> Floats:
        """Return the factor's weights by slot, less those that it gives to rejected rows."""
        if readings.weight is readings.nominal:
            return self._weight
        weight = self.rows.by_slot(readings.weight, self.system.n_sites)
        weight[self.system.constraints.site] = self._weight[self.system.constraints.site]
        return weight

    def _linearized(self, state: Floats) -> _Point:
        values, jacobian = self.model.evaluate(state)
        return _Point(state, values, jacobian, _NOTHING, _NOTHING, 0.0, _NOTHING, None)

    def step(self, readings: Readings, state: Floats) -> Floats:
        """Take one full step with a new factor, which solves a linear model."""
        point = self._evaluate(readings, state, None)
        self._factorize(readings, point)
        return state + self._expanded(self._direction(point, np.zeros_like(point.violation))[0])

    def assess(self, readings: Readings, state: Floats) -> Fit:
        """Compare a state with the readings, without moving it."""
        point = self._evaluate(readings, state, self.currents.anchors(readings)[1])
        return Fit(state, point.residual, point.objective, readings)

    def linearize(self, fit: Fit, drift: float = 1e-4) -> GainSystem:
        """Return the system, factorized with the latest fit's weights within `drift` of it."""
        if self._moved > drift or not self._factor_serves(fit.readings):
            anchor = self.currents.anchors(fit.readings)[1]
            self._factorize(fit.readings, self._evaluate(fit.readings, fit.state, anchor))
        return self.system

    def row_variance(self, fit: Fit, drift: float = 1e-4) -> Floats:
        """Return the variance of each row's estimate: the diagonal of H inv(G) H'."""
        covariance = self.linearize(fit, drift).site_covariance()
        return covariance.reshape(-1, 4)[:, ::3].ravel().take(self.rows.slot)

    def response(self, force: Floats) -> Floats:
        """Return H inv(G) H' force, by rows, with the latest factor."""
        system = self.system
        step = system.solve(system.jacobian, self.rows.by_slot(force, system.n_sites))[0]
        return system.multiply(system.jacobian, step).ravel().take(self.rows.slot)

    def _factor_serves(self, readings: Readings) -> bool:
        old = self._factored
        return old is not None and all(
            a is b or np.array_equal(a, b) for a, b in zip(old[1:], readings[1:], strict=True)
        )

    def _evaluate(self, readings: Readings, state: Floats, anchor: Floats | None) -> _Point:
        values, jacobian = self.model.evaluate(state, anchor)
        residual, force = np.empty(len(readings.value)), np.zeros(values.shape)
        objective = compare(
            self.rows, readings.value, readings.weight, values.ravel(), residual, force.ravel()
        )
        violation = -values[self.system.constraints.site] * readings.binding
        return _Point(state, values, jacobian, residual, force, objective, violation, anchor)

    def _factorize(self, readings: Readings, point: _Point, force: Floats | None = None) -> None:
        """Factorize the gain matrix; given the sites' `force`, with the ammeters' curvature."""
        weight = readings.weight
        if weight is not readings.nominal:
            weight = np.maximum(weight, SPARE_WEIGHT * readings.nominal)
        self._weight = weight = self.rows.by_slot(weight, len(point.values))
        held_sites = self.system.constraints.site
        if len(held_sites):
            self._penalty = constraint_weights(self._sites, point.jacobian, weight, held_sites)
            weight[held_sites] = self._penalty[:, None] * readings.binding
        self._factored, self._moved, self._stiffening = readings, 0.0, None
        if force is not None:
            self._stiffening = self.currents.stiffening(
                point.values, weight, point.force, force, point.anchor
            )
        if self._stiffening is not None:
            weight = weight + self._stiffening
            self._moved = 1.0  # this is not the gain matrix that the statistics need
        self.system.factorize(point.jacobian, weight, readings.held, readings.binding)

    def _direction(self, point: _Point, multiplier: Floats) -> tuple[Floats, Floats]:
        """Return the Gauss-Newton step and the multipliers' change."""
        pull = self._penalty[:, None] * point.violation - multiplier
        point.force[self.system.constraints.site] = pull
        return self.system.solve(point.jacobian, point.force, point.violation)

    def _expanded(self, step: Floats) -> Floats:
        """Turn a step of the system's variables into one of the state."""
        if len(self._offsets.node):
            step = step.copy()
            self._offsets.expand(step)
        return step

    def _expected_force(self, point: _Point, step: Floats, multiplier: Floats) -> Floats:
        """Return the forces after a step: unlike the present ones, free of the last overshoot."""
        force = point.force - self._weight * self.system.multiply(point.jacobian, step)
        force[self.system.constraints.site] = -multiplier
        return force

    def _bend(self, point: _Point, force: Floats, direction: Floats) -> Floats:
        """Multiply by the factorized matrix less the objective's true second derivative."""
        system, move = self.system, self._expanded(direction)
        nudge = _NUDGE / max(abs(move[: self._n_nodes]).max(), 1e-100)
        turned = self.model.evaluate(point.state + nudge * move, point.anchor)[1] - point.jacobian
        if self._stiffening is None:
            return system.gradient(turned, force) / nudge
        smooth = self._stiffening[:, 1:] == 0
        surplus = smooth * self._stiffening * system.multiply(system.jacobian, direction)
        bent = system.gradient(turned, smooth * force) / nudge
        return bent + system.gradient(system.jacobian, surplus)

    def _advance(
        self,
        readings: Readings,
        point: _Point,
        step: Floats,
        size: float,
        multiplier: Floats,
        fresh: bool,
    ) -> tuple[_Point, float]:
        """Take as much of a step as lowers the augmented Lagrangian.

        Precise meters and constraints make narrow, curved valleys, so a step that fails is first
        bent back by what the linearization missed.
        """

        def merit(point: _Point) -> float:
            pull = self._penalty[:, None] * point.violation - 2 * multiplier
            return point.objective + dot(pull, point.violation)

        def moved_by(move: Floats) -> _Point:
            return self._evaluate(readings, point.state + self._expanded(move), point.anchor)

        system, ceiling = self.system, merit(point) + 1e-9 * point.objective + 1e-3
        share = min(1.0, _LONGEST_STEP / size) if size > 0 else 1.0
        far = abs(step[: self._n_nodes]) > _LONGEST_STEP / 2
        if size > _LONGEST_STEP / 2 and far.mean() < 0.01:
            # A few nodes behind huge impedances swing widely, and need not hold up the rest.
            clipped = step.copy()
            clipped[: self._n_nodes][far] *= _LONGEST_STEP / 2 / abs(step[: self._n_nodes][far])
            if merit(trial := moved_by(clipped)) <= ceiling:
                return trial, 1.0
        for _ in range(12):
            trial = moved_by(share * step)
            if merit(trial) <= ceiling:
                break
            if not fresh:
                return moved_by(0 * step), 0.0
            linear = share * system.multiply(system.jacobian, step)
            force = trial.force - point.force + self._weight * linear
            violation = trial.violation - point.violation
            violation += linear[system.constraints.site] * readings.binding
            force[system.constraints.site] = self._penalty[:, None] * violation
            trial = moved_by(share * step + system.solve(system.jacobian, force, violation)[0])
            if merit(trial) <= ceiling:
                break
            share /= 2
        else:
            trial = moved_by(share * step)
        return trial, share


def constraint_weights(sites: Sites, jacobian: Floats, weight: Floats, held: Integers) -> Floats:
    """Weigh the `held` sites so that each adds as much to the gain matrix as a typical meter."""

    def squared_norm(among: Integers) -> Floats:
        entry, owner = gather(sites.start, among)
        squares = (jacobian[entry] ** 2).sum(axis=2)
        return np.column_stack([np.bincount(owner, part, len(among)) for part in squares.T])

    metered = (weight[:, 0] > 0) | (weight[:, 1] > 0)
    flows = metered & (sites.kind != VOLTAGE)
    sample = np.flatnonzero(flows if flows.any() else metered)
    sample = sample[:: len(sample) // 256 + 1]
    gains = (squared_norm(sample) * weight[sample]).max(axis=1)
    typical = np.median(gains[gains > 0]) if gains.any() else 1.0
    return typical / np.maximum(squared_norm(held).max(axis=1), 1e-30)
