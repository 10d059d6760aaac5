"""The estimates of many instants, as plain arrays."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from pp_robust_se.faults.lasting.sample import widened
from pp_robust_se.numerics.kernel import Floats, Integers, Mask

NOT_REACHED = "interrupted before this instant"


@dataclass
class SeriesArrays:
    """Plain arrays with one row per instant, as workers send them back."""

    FINDINGS: ClassVar[tuple[str, ...]] = ("bad", "suspect", "fault")

    vm_pu: Floats
    va_degree: Floats
    state: Floats  # (instants, variables, 2), as in a fit; NaN where an instant failed
    converged: Mask
    poor_fit: Mask
    iterations: Integers
    objective: Floats
    cause: NDArray[Any]
    bad: NDArray[Any]  # of arrays of row positions, or None
    suspect: NDArray[Any]
    fault: NDArray[Any]  # of arrays with the kind of each bad row, or None
    kept: NDArray[Any]  # what `Keep.of` returned, or None
    model: NDArray[Any]  # the `Account` of the net, or None if there is nothing to it
    contradicted: NDArray[Any]  # lists of the tables and labels of such forecasts, or None
    doubts: list[str] = field(default_factory=list)

    @classmethod
    def blank(cls, n_instants: int, n_buses: int, n_variables: int) -> SeriesArrays:
        """Make room for instants that have not been reached."""
        return cls(
            np.full((n_instants, n_buses), np.nan),
            np.full((n_instants, n_buses), np.nan),
            np.full((n_instants, n_variables, 2), np.nan),
            np.zeros(n_instants, dtype=bool),
            np.zeros(n_instants, dtype=bool),
            np.zeros(n_instants, dtype=np.int64),
            np.full(n_instants, np.nan),
            np.full(n_instants, NOT_REACHED, dtype=object),
            np.full(n_instants, None, dtype=object),
            np.full(n_instants, None, dtype=object),
            np.full(n_instants, None, dtype=object),
            np.full(n_instants, None, dtype=object),
            np.full(n_instants, None, dtype=object),
            np.full(n_instants, None, dtype=object),
        )

    def arrays(self) -> list[NDArray[Any]]:
        """Return all that has one row per instant."""
        return [value for value in vars(self).values() if isinstance(value, np.ndarray)]

    def widen(self, n_variables: int) -> None:
        """Make room in `state` for a model with so many variables. Smaller ones leave NaN."""
        self.state = widened(self.state, n_variables)

    def fill(self, span: slice, part: SeriesArrays) -> None:
        """Take over the outcomes of some instants."""
        self.widen(part.state.shape[1])
        part.widen(self.state.shape[1])
        for whole, piece in zip(self.arrays(), part.arrays(), strict=True):
            whole[span] = piece
        self.doubts += part.doubts
