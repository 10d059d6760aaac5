"""One frame, as it was explained with one model: what each kind of model error looks at."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import special

from pp_robust_se.faults.model.wiring import FORECAST, Wiring
from pp_robust_se.faults.tuning import LARGE, SCALES
from pp_robust_se.fitting.problem import Solution
from pp_robust_se.numerics.kernel import Complexes, Floats, Integers, Mask

_CHANCE = 1e-4  # a fit less likely than this is looked into, though nothing was rejected
_WILD = 1e4  # standard deviations; no error of the model gives such a residual


class Scene:
    """A solution and its model.

    Attributes
    ----------
    price : float
        Of one more rejected row, and of one error of the model.
    weight : (rows,)
        1 / variance, also of the rows that take no part; zero where nothing was received.
    """

    def __init__(self, wiring: Wiring, solution: Solution) -> None:
        self.wiring, self.solution, self.price = wiring, solution, solution.price
        self.problem, self.network, self.meters = wiring.problem, wiring.network, wiring.meters
        self.fit, self.frame = solution.fit, solution.frame
        self.value = self.frame.readings.value
        self.misfit: tuple[Integers, Floats] | None = None  # kept for `places`

    @cached_property
    def weight(self) -> Floats:
        """See the class."""
        nominal = self.frame.readings.nominal
        return np.where(nominal > 0, nominal, self.problem.weight * self.frame.received)

    @cached_property
    def screened(self) -> Integers:
        """The rows that this model could not give. Another one may, as with a shunt's step."""
        screened = self.solution.screened
        return np.flatnonzero(False if screened is None else screened & self.meters.live)

    @cached_property
    def rejected(self) -> Mask:
        """The rows that the model has a place for, but that were left out."""
        rejected = self.frame.coverage.rows & (self.fit.readings.weight == 0)
        rejected[self.screened] = True
        return rejected & ~self.meters.is_forecast

    @cached_property
    def residual(self) -> Floats:
        """The fit's residuals, with those of the screened rows, which it took for zeros."""
        residual = self.fit.residual.copy()
        residual[self.screened] += self.value[self.screened]
        return residual

    @cached_property
    def wild(self) -> Integers:
        """The rejected rows that are too far off for any model."""
        rows = np.flatnonzero(self.rejected)
        return rows[~(abs(self.residual[rows]) * np.sqrt(self.weight[rows]) < _WILD)]

    @cached_property
    def is_strained(self) -> bool:
        """Whether rows were rejected, or the others fit badly."""
        freedom = self.solution.freedom
        poor = bool(freedom) and special.chdtrc(freedom, self.fit.objective) < _CHANCE
        return bool(poor or self.rejected.any())

    @property
    def is_large(self) -> bool:
        """Whether a fit is too dear to start cold, or to spend on a tie."""
        return len(self.meters) > LARGE

    @property
    def is_troubled(self) -> bool:
        """Whether anything in the frame could point to a wrong model."""
        return self.has_come_alive or not self.fit.converged or self.is_strained

    @property
    def has_come_alive(self) -> bool:
        """Whether a meter that the model has no place for clearly reads something."""
        dead = self.wiring.dead_rows
        return len(dead) > 0 and bool((self.cost_if_dead(dead) >= self.price).any())

    def readmitted(self, cold: bool = False) -> Scene | None:
        """Return a plain fit with the rejected rows back in, but for the wild ones."""
        weight = self.frame.readings.nominal.copy()
        weight[self.wild[: 0 if cold else None]] = 0.0
        fit = self.problem.fit(self.frame, weight, None if cold else self.fit.state)
        return Scene(self.wiring, Solution(self.frame, fit)) if fit.converged else None

    @cached_property
    def normalized(self) -> Floats:
        """The sizes of the normalized residuals; NaN where a row cannot be tested."""
        normalized = self.solution.normalized_residual
        normalized = np.zeros(len(self.value)) if normalized is None else normalized.copy()
        rows = self.screened
        normalized[rows] = np.minimum(abs(self.residual[rows]) * np.sqrt(self.weight[rows]), _WILD)
        return normalized

    @cached_property
    def voltage(self) -> Complexes:
        """Of each node."""
        angle, log_magnitude = self.fit.state[: self.network.n_nodes].T
        return np.exp(log_magnitude + 1j * angle)

    def cost_now(self, rows: Integers) -> Floats:
        """Return what some rows add to the cost."""
        if not self.fit.converged:
            return np.zeros(len(rows))
        squares = self.fit.residual[rows] ** 2 * self.fit.readings.weight[rows]
        return np.where(self.rejected[rows], self.price, squares)

    def cost_if_dead(self, rows: Integers) -> Floats:
        """Return what some rows would add to the cost if they had to read zero."""
        squares = self.value[rows] ** 2 * self.weight[rows]
        forecast = self.wiring.is_injection[rows] & (squares < FORECAST**2)
        return np.minimum(squares, self.price) * ~(forecast | self.wiring.is_mute[rows])

    @cached_property
    def cost(self) -> float:
        """The solution's cost, with that of the meters which the model has no place for."""
        if not self.fit.converged:
            return np.inf
        dead = self.wiring.dead_rows
        cost = self.solution.cost
        if cost == np.inf:  # the method does not price its faults
            cost = self.fit.objective + self.price * np.count_nonzero(self.rejected)
        else:
            cost += self.price * len(self.screened)
        return cost + (self.cost_if_dead(dead).sum() if len(dead) else 0.0)

    @property
    def unclaimed(self) -> float:
        """What exact readings would take from the cost, if std_dev were tightened for them.

        They keep their std_dev, while a wrong model that leaves a little misfit has it tightened.
        """
        freedom, least = self.solution.freedom or 0, SCALES[0]
        if self.solution.rescaled or not self.fit.objective < freedom * least**2:
            return 0.0
        return float(-2 * np.log(least) * freedom - self.fit.objective / least**2)

    @cached_property
    def flow_shown(self) -> Floats:
        """For each terminal, how far its accepted readings speak against a flow of zero."""
        rows = np.flatnonzero((self.meters.terminal >= 0) & (self.fit.readings.weight > 0))
        excess = self.cost_if_dead(rows) - 2
        return np.bincount(self.meters.terminal[rows], excess, self.network.ends.size).astype(float)

    def doubt(self, nodes: Integers) -> None:
        """Note in the solution that some nodes' voltages depend on which suspect is guilty."""
        if len(nodes):
            marked, old = np.isin(np.arange(self.network.n_nodes), nodes), self.solution.doubtful
            self.solution.doubtful = marked if old is None else marked | old

    def rejected_at(self, buses: Integers | tuple[int, ...]) -> Integers:
        """List the rejected rows at some buses."""
        rows = np.flatnonzero(self.rejected)
        return rows[np.isin(self.meters.bus[rows], buses)]

    def rows_on(self, terminals: list[int]) -> Integers:
        """List the rows at some terminals."""
        wiring = self.wiring
        if "by terminal" not in wiring.cache:
            order = np.argsort(self.meters.terminal.astype(np.int32), kind="stable")
            counts = np.bincount(self.meters.terminal + 1, minlength=self.network.ends.size + 1)
            wiring.cache["by terminal"] = order, np.cumsum(counts)
        order, start = wiring.cache["by terminal"]
        return np.concatenate([order[start[one] : start[one + 1]] for one in terminals])
