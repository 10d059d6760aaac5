"""When a fit needs a new factor, when Newton's steps, and when it is done."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_SLOW = 0.1  # a step that shrinks less than this asks for a new factor
FAR = 0.02  # and so does a move of this size
_FEW = 2e-3  # unless, in a rough fit, it is of so few nodes: those behind huge impedances
_NEAR = 1e-3  # a factor from this close is as good as new
_CRAWLING = 0.25  # steps that shrink less than this in spite of a good factor ask for Newton's
_NEWTON_AFTER = 4  # iterations; before that, slowness is due to the distance


class Stopping(NamedTuple):
    """When to stop iterating."""

    tolerance: float
    maximum_iterations: int
    rough: bool = False  # also stop once a step is small against the noise or the gross errors


class Step(NamedTuple):
    """What one iteration did."""

    size: float  # the largest change of an angle or of ln |V| that was asked for
    energy: float  # its squared length in standard deviations
    share: float  # of it that was taken
    excess: float  # of the objective after it, over the number of rows
    moved: float  # since the factor was made
    spread: float  # the share of the nodes that it moved by more than FAR


class Pace:
    """Follows the steps of one fit.

    Attributes
    ----------
    renew
        The next step needs a new factor; always true if factors are `cheap`.
    newton, radius
        It should be Newton's, within so many standard deviations of Gauss-Newton's.
    """

    def __init__(self, stopping: Stopping, renew: bool, cheap: bool) -> None:
        self._stopping, self._cheap = stopping, cheap
        self.renew, self.newton, self.radius = renew or cheap, False, 1.0
        self.iterations, self.converged = 0, False
        self._last: Step | None = None

    @property
    def going(self) -> bool:
        """Whether to take another step."""
        return self.iterations < self._stopping.maximum_iterations and not self.converged

    @property
    def rough(self) -> bool:
        """Whether the fit may end as soon as its steps are small against the residuals."""
        return self._stopping.rough

    def restart(self) -> None:
        """Go on with a changed objective."""
        self._last, self.converged = None, False

    def record(self, step: Step) -> None:
        """Judge the latest step."""
        last, fresh = self._last, self.renew
        self._last, self.iterations = step, self.iterations + 1
        rate = min(step.size / last.size, 1.0) if last and last.size > 0 else 1.0
        self.converged = self._is_done(step, rate, last, fresh)

        slow, near = last is not None and rate > _SLOW, step.moved < _NEAR and not self.newton
        if self.newton:
            growth = 2.0 if step.share == 1 else step.share
            self.radius = float(np.clip(growth * self.radius, 1e-3, 10.0))
        far = step.spread > (_FEW if self._stopping.rough else 0.0)
        self.renew = (
            self._cheap
            or step.share < 1
            or (slow and not near)
            or (fresh and (step.size > _NEAR if self.newton else far))
        )
        crawling = fresh and self.iterations >= _NEWTON_AFTER and rate > _CRAWLING
        self.newton |= crawling or (slow and near)

    def _is_done(self, step: Step, rate: float, last: Step | None, fresh: bool) -> bool:
        tolerance = self._stopping.tolerance
        if self._stopping.rough:
            shrunk = last is not None and step.energy < _SLOW**2 * last.energy
            trusted = step.share == 1 and (fresh or shrunk or rate < _SLOW)
            small = step.energy < max(0.5, 1e-3 * step.excess)
            return step.size < tolerance or (trusted and small)
        # The error left is about this step times the rate at which the steps shrink. It must be
        # small in the flows too, which a short line makes far more sensitive than the voltages.
        settled = step.energy * rate**2 < (1e3 * tolerance) ** 2
        settled &= not self._cheap or step.size * rate < 1e-3 * tolerance
        stalled = last is not None and step.energy > 0.25 * last.energy
        return step.size < tolerance and (settled or stalled)
