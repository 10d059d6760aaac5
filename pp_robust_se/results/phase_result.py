"""The outcome of a three-phase estimate."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from pp_robust_se.grid.branches import Net
from pp_robust_se.metering.phases.layout import PhaseLayout
from pp_robust_se.numerics.kernel import Complexes, Floats
from pp_robust_se.results.phase_tables import PhaseTables
from pp_robust_se.results.result import Result


class PhaseResult(Result):
    """A `Result` whose voltages have one column for each of the phases a, b and c."""

    _layout: PhaseLayout

    @cached_property
    def _voltage(self) -> Complexes:
        return self._layout.network.bus_voltages(self._state)

    @cached_property
    def vm_pu(self) -> Floats:
        """Magnitudes, (buses, 3), in the order of ``net.bus``; NaN at dead or unseen buses."""
        return np.abs(self._voltage)

    @cached_property
    def va_degree(self) -> Floats:
        """Angles, (buses, 3), in the order of ``net.bus``; NaN at dead or unseen buses."""
        return np.angle(self._voltage, deg=True)

    def _tables(self, net: Net) -> dict[str, pd.DataFrame]:
        if not self.converged:
            return super()._tables(net)
        maker, solution = PhaseTables(net, self._layout, self._state), self._solution
        tables = maker.all()
        if solution.node_std is not None and solution.flow_std is not None:
            maker.add_std(tables, solution.node_std, solution.flow_std.current)
        return tables | {"res_measurement_est": self.measurements.copy()}
