"""First states: from the readings alone, from the net's results, or from the last frame."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pp_robust_se.fitting.gauss_newton import GaussNewton
from pp_robust_se.fitting.walk import Walk
from pp_robust_se.grid.network import sum_by
from pp_robust_se.metering.layout import Layout
from pp_robust_se.metering.meters import IA, VA, V
from pp_robust_se.numerics.currents import slot_readings
from pp_robust_se.numerics.kernel import Complexes, Floats
from pp_robust_se.numerics.model import CURRENT, VOLTAGE, Model, Readings, Rows
from pp_robust_se.numerics.sparse.gain import GainSystem
from pp_robust_se.observability.coverage import Coverage

_CREDIBLE_VM = (0.3, 1.7)
_GUESSED_FLOW = np.array([0.95, 0.3])  # P and Q per unit of an ammeter's reading
_ROBUST_PASSES, _LOSS_PASSES = 14, 3
_STEEP = 0.6  # radians across one branch
_IDLE_ANGLE_STD = 0.3  # radians


class Start:
    """Makes first states for one layout. They use the net's loads only as forecasts."""

    def __init__(self, layout: Layout, system: GainSystem, model: Model, linear: Model) -> None:
        self._layout, self._model, self._lossless = layout, model, linear
        self._has_losses = model is not linear and type(layout) is Layout
        quantity = layout.meters.quantity
        self._magnitudes, self._angles, self._current_angles = (
            np.flatnonzero(quantity == code) for code in (V, VA, IA)
        )
        self._current_rows = np.flatnonzero(quantity >= IA)
        self._current_sites = np.flatnonzero(layout.sites.kind == CURRENT)
        # The linear model reads P and Q at a current site: two more rows for each.
        slots = (2 * self._current_sites[:, None] + np.arange(2)).ravel()
        wraps = np.append(layout.meters.is_angle, np.zeros(len(slots), dtype=bool))
        rows = Rows.of(np.append(layout.rows.slot, slots), wraps)
        sites = layout.sites._replace(kind=np.minimum(layout.sites.kind, CURRENT - 1))
        n_nodes = layout.network.n_nodes
        self._solver = GaussNewton(linear, system, sites, rows, layout.offsets, n_nodes)

    def idle(self, coverage: Coverage) -> Floats:
        """Return 1 pu and no flow."""
        layout, n_nodes = self._layout, self._layout.network.n_nodes
        state = np.zeros((layout.n_variables, 2))
        state[:n_nodes, 0] = layout.network.idle_angle
        nominal = layout.injections.nominal[layout.injections.free]
        state[layout.parts, 0], state[layout.parts, 1] = nominal.real, nominal.imag
        return np.where(coverage.held, coverage.pinned, state)

    def from_voltages(self, voltage: Complexes, coverage: Coverage) -> Floats:
        """Return a state with the given node voltages."""
        state = self.idle(coverage)
        state[: len(voltage)] = np.column_stack([np.angle(voltage), np.log(abs(voltage))])
        return state

    def aligned(self, state: Floats, readings: Readings, coverage: Coverage) -> Floats:
        """Turn each island of an earlier state onto this frame's angle reference."""
        layout, network = self._layout, self._layout.network
        state = state.copy()
        angle = state[: network.n_nodes, 0]
        slacks = network.slack_node[coverage.held[network.slack_node, 0]]
        rows = self._angles[readings.weight[self._angles] > 0]
        is_aligned = (angle[slacks] == coverage.pinned[slacks, 0]).all()
        if is_aligned and not len(rows) and not coverage.floating.any():
            np.copyto(state, coverage.pinned, where=coverage.held)
            return state
        node = np.append(slacks, layout.meters.node[rows])
        gap = np.append(coverage.pinned[slacks, 0], readings.value[rows]) - angle[node]
        if coverage.floating.any():
            rows = self._current_angles[readings.weight[self._current_angles] > 0]
            rows = rows[
                np.isin(network.island[layout.meters.node[rows]], network.island[coverage.floating])
            ]
            estimate = self._model.evaluate(state)[0].ravel()[layout.rows.slot[rows]]
            node = np.append(node, layout.meters.node[rows])
            gap = np.append(gap, readings.value[rows] - estimate)
        turn = sum_by(network.island[node], np.exp(1j * gap), len(network.main_slack))
        angle += np.angle(turn)[network.island]
        np.copyto(state, coverage.pinned, where=coverage.held)
        return state

    def linear(self, readings: Readings, coverage: Coverage, robust: bool = False) -> Floats:
        """Fit the linearized model. This overwrites the system's factor.

        Angle readings wrap, so they wait for a second pass, when the first has come close.
        Until then they hold their nodes loosely at rest, since nothing else may. With
        `robust`, further passes take the weight from readings that are far off.
        """
        network = self._layout.network
        weight, held = readings.weight.copy(), readings.held.copy()
        vm = readings.value[self._magnitudes]
        weight[self._magnitudes[(vm < _CREDIBLE_VM[0]) | (vm > _CREDIBLE_VM[1])]] = 0.0
        credible = readings._replace(weight=weight)
        if (
            not robust
            and self._walk
            and (state := self._walk.state(credible, self.idle(coverage))) is not None
        ):
            return np.where(coverage.held, coverage.pinned, state)
        untimed = weight.copy()
        held[network.slack_node[network.main_slack], 0] = True
        untimed[self._angles] = _IDLE_ANGLE_STD**-2 * (weight[self._angles] > 0)
        first = self._with_powers(credible, None, untimed)
        value = first.value.copy()
        value[self._angles] = network.idle_angle[self._layout.meters.node[self._angles]]
        first = first._replace(value=value, held=held)
        self._solver.model = self._lossless
        state = self._solve(first, self.idle(coverage), robust)
        if self._has_losses and not robust:
            state = self._with_losses(first, self.idle(coverage), state)
        if weight[self._angles].any() or coverage.floating.any():
            state = self.aligned(state, readings, coverage)
            held = readings.held.copy()
            held[: network.n_nodes, 0] |= coverage.floating
            second = self._with_powers(credible, state, weight)._replace(held=held)
            state = self._solve(second, state, robust)
        magnitude = state[: network.n_nodes, 1]
        np.clip(magnitude, *np.log(_CREDIBLE_VM), out=magnitude)
        return state

    def _with_losses(self, readings: Readings, idle: Floats, state: Floats) -> Floats:
        """If a state is incredible, find the angles again at 1 pu, and with the branches' losses.

        On a large grid these exceed what the slack can carry. Left to the linear model, they would
        turn the whole grid against the slack, into another solution.
        """
        network, rows = self._layout.network, self._solver.rows
        ratio = np.log(abs(network.tap)) + 1j * network.shift

        def across(state: Floats) -> Complexes:
            log_voltage = state[: network.n_nodes] @ np.array([1j, 1])
            return (log_voltage[network.ends] @ [1, -1] - ratio) * network.active

        sagging = np.median(abs(state[: network.n_nodes, 1])) > _STEEP / 3
        if not sagging and abs(across(state).imag).max(initial=0.0) < _STEEP:
            return state
        weight, held = readings.weight * (rows.slot % 2 == 0), readings.held.copy()
        held[:, 1], binding = True, readings.binding & [True, False]
        active = Readings(readings.value, weight, weight, held, binding)
        for _ in range(_LOSS_PASSES):
            turn = np.minimum(abs(across(self._solver.step(active, idle)).imag), _STEEP)
            self._solver.model = self._layout.lossy_model(network.series[:, 0].conj() * turn**2)
        state = self._solver.step(readings, idle)
        credible = np.median(abs(state[: network.n_nodes, 1])) < _STEEP / 3
        credible &= abs(across(state).imag).max() < _STEEP
        return state if credible else self._solver.step(active, idle)

    def _solve(self, readings: Readings, state: Floats, robust: bool) -> Floats:
        state = self._solver.step(readings, state)
        for number in range(_ROBUST_PASSES if robust else 0):
            misfit = abs(self._solver.assess(readings, state).residual) * np.sqrt(readings.weight)
            usual = np.median(misfit[readings.weight > 0])
            scale = max(3.0, 3 * usual, misfit.max() / 4 ** (number + 1))
            damped = readings.weight / (1 + (misfit / scale) ** 2)
            state = self._solver.step(readings._replace(weight=damped), state)
        return state

    def _with_powers(self, readings: Readings, state: Floats | None, weight: Floats) -> Readings:
        """Give the readings `weight`, with the currents replaced by the P and Q they suggest.

        A lone magnitude suggests a flow away from the slack, with hardly any weight.
        """
        layout, sites = self._layout, self._current_sites
        if not len(sites):
            return readings._replace(weight=weight, nominal=weight)
        among = np.append(self._current_rows, self._angles)
        value, slot_weight = slot_readings(layout.rows, readings, layout.n_sites, among)
        angle = np.full(layout.n_variables, np.nan) if state is None else state[:, 0].copy()
        pmus = (layout.sites.kind == VOLTAGE) & (slot_weight[:, 0] > 0)
        angle[layout.site_node[pmus]] = value[pmus, 0]

        size, lag = value[sites, 1], angle[layout.site_node[sites]] - value[sites, 0]
        paired = (slot_weight[sites, 0] > 0) & np.isfinite(lag)
        power = np.column_stack([np.cos(lag), np.sin(lag)])
        if not paired.all():
            power[~paired] = np.outer(self._downstream[~paired], _GUESSED_FLOW)
        precision = slot_weight[sites, 1]
        precision = precision / (1 + precision * (size * np.where(paired, 0.02, 3.0)) ** 2)
        weight = np.append(weight, np.repeat(precision, 2))
        weight[self._current_rows] = 0.0
        value = np.append(readings.value, size[:, None] * power)
        return readings._replace(value=value, weight=weight, nominal=weight)

    @cached_property
    def _walk(self) -> Walk | None:
        """A start along the metered branches, where a factor costs more than that tree."""
        plain = self._has_losses and not len(self._angles) + len(self._current_angles)
        return Walk(self._layout) if plain and not self._solver.is_small else None

    @cached_property
    def _downstream(self) -> Floats:
        """For each current site: +1 if its branch leads away from the slack, else -1."""
        layout, network = self._layout, self._layout.network
        ends = network.ends[network.active]
        graph = sparse.csr_matrix((np.ones(len(ends)), tuple(ends.T)), (network.n_nodes,) * 2)
        depth = csgraph.dijkstra(graph, False, network.slack_node, unweighted=True, min_only=True)
        terminal = layout.terminals.indices[layout.terminals.indptr[self._current_sites]]
        near, far = depth[network.ends.ravel()[[terminal, terminal ^ 1]]]
        return np.where(near + 0.5 * (terminal % 2) <= far, 1.0, -1.0)
