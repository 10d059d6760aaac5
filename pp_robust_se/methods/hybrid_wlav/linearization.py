"""A PMU frame as a linear problem about the last state: the paper's equations (2) and (3)."""

from __future__ import annotations

import numpy as np

from pp_robust_se.fitting.problem import Problem
from pp_robust_se.methods.hybrid_wlav.channels import ACROSS, ALONG, WEAK_CURRENT, Channels, Sample
from pp_robust_se.methods.hybrid_wlav.least_absolute import LinearRows
from pp_robust_se.numerics.kernel import Complexes, Floats, Mask, as_indices, wrap
from pp_robust_se.observability.coverage import Coverage

# A channel that is missing or kept out holds on to its last estimate with this share of its cost.
# That decides nothing, unless no other row reaches that part of the grid.
_SPARE = 1e-5
_FLATTEST = 0.02  # of a current's error along itself: the least error across that is believed


class Linearization:
    """The rows of one frame in rectangular form: two for each channel, then the SCADA rows.

    A step (b, a) takes a node's voltage to V (1 + a + j b), so the phasors are exactly linear in
    it. The SCADA rows read what the last state gives them, which makes their targets zero.

    Attributes
    ----------
    state : (variables, 2)
        The last state, turned as far as the `trusted` channels have turned together.
    predicted : (channels,)
        The phasors in that state.
    innovation, precision : (channels, 2)
        The reading less the prediction, and 1 / its standard deviation; zero if not received.
    """

    def __init__(
        self,
        problem: Problem,
        channels: Channels,
        sample: Sample,
        trusted: Mask,
        state: Floats,
        coverage: Coverage,
    ) -> None:
        self._problem, self._channels, self._coverage = problem, channels, coverage
        self.state = _turned(problem, channels, sample, trusted, state)
        self.predicted = predicted = channels.predict(self.state)
        polar = np.column_stack([np.angle(predicted), abs(predicted)])
        angle, magnitude = np.where(sample.received, sample.value, polar).T

        # Errors are independent along and across a reading, so that is the frame of a current.
        anchor, is_current = np.zeros((problem.layout.n_sites, 2)), channels.is_current
        for among in (is_current, is_current & trusted & sample.received[:, ACROSS]):
            anchor[channels.site[among], 0] = angle[among]
        anchor[channels.site[is_current], 1] = 1.0
        values, self._jacobian = problem.evaluate(self.state, anchor)
        self._violation = -values[problem.layout.constraints.site] * coverage.binding
        frame = np.where(is_current, anchor[channels.site, 0], polar[:, 0])
        change = magnitude * np.exp(1j * (angle - frame)) - predicted * np.exp(-1j * frame)
        across = change.imag / np.where(is_current, 1.0, polar[:, 1])
        self.innovation = np.column_stack([across, change.real])

        std = _rectangular_std(channels, abs(magnitude))
        covered = coverage.rows[channels.rows] & channels.exists
        self.precision = (covered & sample.received) / std
        self._spare = _SPARE * covered / np.where(is_current[:, None], std.max(1)[:, None], std)
        scada = np.flatnonzero(channels.scada & coverage.rows)
        self._scada_precision = np.sqrt(problem.weight[scada])
        slots = (2 * channels.site[:, None] + np.arange(2)).ravel()
        self._slot = as_indices(np.append(slots, problem.layout.rows.slot[scada]))

    def rows(self, inside: Mask, scada_share: float) -> LinearRows:
        """Return the problem for the channels `inside`; a SCADA row costs `scada_share` / std."""
        used = inside[:, None] & (self.precision > 0)
        target = np.zeros(len(self._slot))
        target[: used.size] = (self.innovation * used).ravel()
        cost = np.where(used, self.precision, self._spare)
        cost = np.append(cost, scada_share * self._scada_precision)
        held, binding = self._coverage.held, self._coverage.binding
        return LinearRows(self._jacobian, self._slot, target, cost, held, binding, self._violation)

    def change(self, step: Floats) -> Floats:
        """Return how far a step moves the channels, (channels, 2)."""
        return self._problem.gain.multiply(self._jacobian, step)[self._channels.site]

    def explained(self, change: Floats) -> Floats:
        """Return the share of each channel's innovation that a `change` goes along with."""
        squared = np.maximum((self.innovation**2).sum(axis=1), 1e-100)
        return (self.innovation * change).sum(axis=1) / squared

    def size(self, change: Floats) -> Floats:
        """Measure changes of the channels in the larger of their two standard deviations."""
        least = np.minimum(*np.where(self.precision > 0, self.precision, np.inf).T)
        return np.hypot(*(change * np.minimum(self.precision, least[:, None])).T)

    def sharp_size(self, change: Floats) -> Floats:
        """Measure them in each component's own standard deviation."""
        return np.hypot(*(change * self.precision).T)

    def moved(self, step: Floats) -> Floats:
        """Return the state after a step."""
        n_nodes, step = self._problem.network.n_nodes, step.copy()
        self._problem.layout.offsets.expand(step)
        ratio: Complexes = 1 + step[:n_nodes, 1] + 1j * step[:n_nodes, 0]
        step[:n_nodes, 0], step[:n_nodes, 1] = np.angle(ratio), np.log(abs(ratio))
        return self.state + step


def _rectangular_std(channels: Channels, magnitude: Floats) -> Floats:
    """Return the standard deviations across and along; a voltage's first stays in radians."""
    angle, along = channels.std.T
    across = np.maximum(magnitude * angle, _FLATTEST * along)
    across = np.where(magnitude < WEAK_CURRENT * along, along, across)
    across = np.where(channels.exists[:, ALONG], across, np.maximum(magnitude, 1.0) * angle)
    return np.column_stack([np.where(channels.is_current, across, angle), along])


def _turned(
    problem: Problem, channels: Channels, sample: Sample, trusted: Mask, state: Floats
) -> Floats:
    """Turn each island by the median turn of its phasors, which may be any angle."""
    network, predicted = problem.network, channels.predict(state)
    size = np.where(sample.received[:, ALONG], sample.value[:, ALONG], np.inf)
    strong = np.minimum(size, abs(predicted)) > WEAK_CURRENT * channels.std[:, ALONG]
    voters = trusted & sample.received[:, ACROSS] & (strong | ~channels.is_current)
    gap = sample.value[voters, ACROSS] - np.angle(predicted[voters])
    island = network.island[channels.node[voters]]
    state = state.copy()
    turn = np.zeros(len(network.main_slack))
    for number in np.unique(island):
        gaps = gap[island == number]
        mean = np.angle(np.exp(1j * gaps).sum())
        slack = state[network.slack_node[network.main_slack[number]], 0]
        # Whole turns are taken off, so that the angles keep their precision for ever.
        turn[number] = wrap(slack + mean + np.median(wrap(gaps - mean))) - slack
    state[: network.n_nodes, 0] += turn[network.island]
    return state
