"""The rejected rows that a search has found no error of the net in, so that it need not recur."""

from __future__ import annotations

import numpy as np

from pp_robust_se.faults.model.candidate import Candidate
from pp_robust_se.faults.model.findings import Finding
from pp_robust_se.faults.model.scene import Scene
from pp_robust_se.faults.review import largest_objective
from pp_robust_se.faults.tuning import MARGINAL
from pp_robust_se.numerics.kernel import Mask

Ties = list[tuple[Candidate, list[Finding]]]

_FRAMES = 20  # after so many, the search is made again


class Cleared:
    """The outcome of a search that corrected nothing."""

    def __init__(self, scene: Scene, ties: Ties, earlier: Cleared | None) -> None:
        self._wiring, self._ties, self._left = scene.wiring, ties, _FRAMES
        self._rows: Mask = scene.rejected.copy()
        if scene.solution.suspect is not None:
            self._rows |= scene.solution.suspect
        if earlier is not None:
            self._rows |= earlier._rows & ~scene.frame.received

    def covers(self, scene: Scene) -> bool:
        """Tell whether a later frame shows nothing that the search has not seen."""
        self._left -= 1
        if scene.wiring is not self._wiring or not scene.fit.converged or self._left <= 0:
            return False
        if scene.fit.objective > largest_objective(scene.solution.freedom or 1):
            return False
        if scene.has_come_alive:
            return False
        return not (scene.normalized[np.flatnonzero(scene.rejected & ~self._rows)] > MARGINAL).any()

    def ties_in(self, scene: Scene) -> Ties:
        """Return the ties whose rows are still rejected."""
        return [tie for tie in self._ties if scene.rejected[tie[0].freed].all()]
