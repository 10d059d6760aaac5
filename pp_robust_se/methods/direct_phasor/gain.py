"""Factorized gain matrices: the exact one, and the paper's approximations."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from pp_robust_se.methods.direct_phasor import kernels
from pp_robust_se.methods.direct_phasor.kernels import Operator, Pairs, Terms, Work
from pp_robust_se.methods.direct_phasor.model import PhasorModel, diagonal, stacked
from pp_robust_se.methods.direct_phasor.system import ComplexSystem
from pp_robust_se.methods.direct_phasor.update import Updater
from pp_robust_se.numerics.kernel import Complexes, Floats, Mask

_REMEMBERED_FACTORS = 6
_ROUNDING = 1e-9  # pu: a larger error on exact readings calls for iterative refinement
_MOST_PASSES = 4
_CRITICAL = 1e-6  # a residual that shows less than this share of its phasor's error shows none


class Factor:
    """The estimator for one set of phasors.

    Attributes
    ----------
    used : (rows of B,)
    held, lost : (nodes,)
        The variables that are not estimated, and those that the factor failed to determine.
    leverage, variance : (phasors,)
        The variances of the estimates and of the residuals, if the gain is `tested`. The latter
        is zero for a phasor that is critical or not used.
    error, raw_error : float
        The largest error, in pu, on exact readings of a flat voltage profile: with iterative
        refinement, and without.
    """

    def __init__(self, gain: Gain, used: Mask, held: Mask, updater: Updater | None = None) -> None:
        self.gain, self.used, self.held = gain, used, held
        model, system = gain.model, gain.system
        weight, extra = gain.weigh(used)
        if updater is None:
            system.factorize(weight, held)
            self.lost = system.blocks.dropped.any(axis=1) & ~held
            (lower, pivots), determined = system.scalar_factor(), system.blocks.freedom
        else:
            lower, pivots, _, cancellation = updater.without(used, held)
            self.lost = (pivots == 0).take(system.rank) & ~held
            determined = 2 * int(np.count_nonzero(pivots > 0) - np.count_nonzero(pivots < 0))
        self.is_singular = bool(self.lost.any())
        self.freedom = 2 * int(np.count_nonzero(used[: model.n_phasors])) - determined
        rank = system.blocks.structure.rank
        self.operator = Operator(gain.pairs, extra, lower, pivots, used, 1, rank, model.offsets)
        self.leverage = system.row_variance()[: model.n_phasors] if gain.tested else np.zeros(0)
        # Rounding goes with the cancellation in the pivots, which spares an update the trial.
        known = (
            np.inf
            if updater is None
            else gain.rounding * max(cancellation / updater.whole.cancellation, 1.0)
        )
        self.error = self.raw_error = known if known < _ROUNDING else self._flat_error()
        while self.error > _ROUNDING and self.operator.passes < gain.most_passes:
            self.operator = self.operator._replace(passes=self.operator.passes + 1)
            self.error = self._flat_error()
        self.variance = self.testable((1 - self.leverage) * used[: len(self.leverage)])

    def testable(self, variance: Floats) -> Floats:
        """Set those residual variances to zero that are negligible, or may be rounding error."""
        return np.where(variance > max(_CRITICAL, 100 * self.raw_error), variance, 0.0)

    def _flat_error(self) -> float:
        flat = self.gain.model.flat_profile(self.held)
        found = self.solve(self.gain.model.matrix @ flat).total[self.operator.rank]
        return float(abs(found - flat).max())

    @property
    def is_real(self) -> bool:
        """Whether the solve runs in real arithmetic."""
        return not len(self.operator.lower.imag)

    def solve(self, phasor: Complexes) -> Work:
        """Fit scaled phasors, one for each row of B. The next fit overwrites the answer."""
        work = self.gain.work
        work.phasor[:] = phasor
        kernels.solve(self.operator, work)
        work.phasor[self.gain.model.n_phasors :] = 0.0
        return work

    def fit(self, values: Floats) -> tuple[Work, float]:
        """Fit a frame, and return the objective too. The next fit overwrites the answer."""
        work = self.gain.work
        kernels.to_rectangular(self.gain.model.channels, values, work.polar, work.phasor)
        return work, kernels.solve(self.operator, work)


class Gain:
    """The exact gain matrix, with the factors for the latest sets of phasors.

    With `tested`, each factor also gets the variances of the residuals.
    """

    most_passes, updates = _MOST_PASSES, True

    def __init__(self, model: PhasorModel, system: ComplexSystem, tested: bool = False) -> None:
        self.model, self.system, self.tested = model, system, tested
        self.pairs, n_rows = Pairs.of(model.matrix, system.rank), model.matrix.shape[0]
        sizes = (n_rows,) * 2 + (system.size,) * 2 + (model.n_nodes,)
        self.work = Work(np.zeros((2, model.n_phasors)), *(np.zeros(n, complex) for n in sizes))
        exact = np.arange(model.n_phasors, n_rows)
        self._multipliers = exact, system.multiplier_rank, np.ones(len(exact))
        self.factors: dict[bytes, Factor] = {}
        self.reset()

    def reset(self) -> None:
        """Forget all factors."""
        self.factors.clear()
        self._updater: Updater | None = None
        self.rounding = np.inf  # the `raw_error` with all phasors, once there is an updater

    def _new_factor(self, used: Mask, held: Mask) -> Factor:
        """Factorize; once the phasors have changed twice, by updating the factor with all."""
        if self._updater is None and len(self.factors) > 1 and self.updates and not self.tested:
            self._updater = Updater(self.system, self.model.source)
            self.rounding = Factor(
                self, np.ones_like(used), self.model.source, self._updater
            ).raw_error
        return Factor(self, used, held, self._updater)

    def factor(self, used: Mask, held: Mask) -> Factor:
        """Return the factor for some rows of B."""
        key = np.packbits(used).tobytes() + np.packbits(held).tobytes()
        found = self.factors.pop(key) if key in self.factors else self._new_factor(used, held)
        self.factors[key] = found
        if len(self.factors) > _REMEMBERED_FACTORS:
            del self.factors[next(iter(self.factors))]
        return found

    def weigh(self, used: Mask) -> tuple[Floats, Terms]:
        """Return the weights of the system's rows, and the operator's `extra` terms."""
        return used.astype(float), Terms.of(*self._extra(used))

    def _extra(self, used: Mask) -> tuple[Any, ...]:
        row, column, real, imag = self.pairs.rest
        rest = row, column, (real + 1j * imag) * used[row]
        return tuple(map(np.append, rest, self._multipliers))


class ApproximateGain(Gain):
    """The gain matrix with pseudo-measurements at unmetered ends, or without its imaginary part."""

    updates = False

    def __init__(self, model: PhasorModel, real: bool, pseudo: bool | str) -> None:
        self.model, self._real, self._balanced = model, real, pseudo == "balanced"
        layout, network = model.layout, model.layout.network
        self._currents = np.flatnonzero(~model.is_voltage & bool(pseudo))
        terminal = layout.meters.terminal[model.phasors.angle[self._currents]]
        self._near, self._near_of = np.unique(terminal, return_inverse=True)
        far = self._near ^ 1
        self._ends = network.ends.ravel()[np.column_stack([far, self._near])]
        places = (np.repeat(np.arange(len(far)), 2), self._ends.ravel())
        admittance = network.terminal_admittance[far]
        self._series = abs(admittance[:, 1])
        self._far = sparse.csr_array((admittance.ravel(), places), (len(far), model.n_nodes))

        rows = stacked(model.matrix[: model.n_phasors], self._far @ model.basis)
        parts = [rows.real, rows.imag] if real else [rows]  # Re(A^H A) = Ar' Ar + Ai' Ai
        system = ComplexSystem(stacked(*parts, model.matrix[model.n_phasors :]), model.owner)
        super().__init__(model, system)
        if real:  # refinement would undo the approximation
            self.most_passes = 1

    def weigh(self, used: Mask) -> tuple[Floats, Terms]:
        model, count = self.model, self.model.n_phasors
        precision = used[:count] / model.std**2
        voltages = np.flatnonzero(model.is_voltage)
        node = model.node[voltages]
        at_node = np.bincount(node, precision[voltages], model.n_nodes)
        at_end = np.bincount(self._near_of, precision[self._currents], len(self._near))
        metered = at_end > 0
        lone = metered & ~np.isin(self._near ^ 1, self._near[metered])
        lone &= (at_node[self._ends] > 0).all(axis=1)

        weight, pseudo = used[:count].astype(float), np.zeros(len(lone))
        std = self._series[lone] * (at_node[self._ends[lone]] ** -0.5).sum(axis=1)  # equation (26)
        pseudo[lone] = std**-2.0
        if self._balanced:
            pseudo[lone] = np.sqrt(pseudo * at_end)[lone]
            share = np.divide(pseudo, at_end, out=np.ones(len(lone)), where=lone)
            weight[self._currents] *= share[self._near_of]

        # Equation (25) makes the pseudo-measurements from each node's mean voltage reading.
        mean = (precision * model.std)[voltages] / np.where(at_node > 0, at_node, 1.0)[node]
        readings = sparse.csr_array((mean, (node, voltages)), (model.n_nodes, count))
        extra = (self._far @ readings).conj().T @ diagonal(pseudo) @ self._far @ model.basis
        extra = (extra + diagonal(weight - used[:count]) @ model.matrix[:count]).tocoo()
        entries = extra.row, self.system.rank[extra.col], extra.data
        terms = Terms.of(*map(np.append, entries, self._extra(used)))
        weight = np.tile(np.append(weight, pseudo), 2 if self._real else 1)
        return np.append(weight, used[count:]), terms
