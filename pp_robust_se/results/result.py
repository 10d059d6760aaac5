"""The outcome of one estimate."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pp_robust_se.errors import EstimationError
from pp_robust_se.faults.model.findings import Account, table_of
from pp_robust_se.faults.naming import name_faults
from pp_robust_se.fitting.problem import Problem, Solution
from pp_robust_se.grid.branches import Net
from pp_robust_se.grid.states import apply_changes, check_cells, with_changes
from pp_robust_se.metering.layout import Layout
from pp_robust_se.numerics.kernel import Floats, Integers, Mask, wrap
from pp_robust_se.results.elements import ElementResults
from pp_robust_se.results.tables import Tables, clear_results

_STATUSES = np.array(["ok", "unused", "suspect", "bad"], dtype=object)


class Result:
    """One estimate. It stays valid after later runs; without convergence its numbers are NaN.

    Attributes
    ----------
    algorithm : str
    converged : bool
    iterations : int
        Of the last fit.
    objective : float
        What the method minimized: for least squares, the weighted sum of squared residuals.
    degrees_of_freedom : int or None
        With sound readings, the objective of a least-squares fit is about this large.
    poor_fit : str
        Empty, or why the estimate should not be trusted.
    failure : str
        Empty, or why there is no estimate.
    """

    def __init__(
        self, algorithm: str, problem: Problem, solution: Solution, account: Account | None = None
    ) -> None:
        self.algorithm = algorithm
        self.converged = bool(solution.fit.converged)
        self.iterations = solution.fit.iterations
        self.objective = solution.fit.objective if self.converged else float("nan")
        self.degrees_of_freedom = solution.freedom
        self.poor_fit, self.failure = solution.poor_fit, solution.failure
        self._layout: Layout = problem.layout
        self._options = problem.options
        self._unusable, self._dc = problem.unusable, problem.options.model == "dc"
        self._solution, self._account = solution, account or Account()
        self._table = slice(len(problem.meters.table_labels))  # forecasts follow the user's rows

    def __repr__(self) -> str:
        if not self.converged:
            return f"<Result of {self.algorithm}: no convergence in {self.iterations} iterations>"
        counts = np.bincount(self._status_codes[self._table], minlength=len(_STATUSES))
        rows = ", ".join(f"{n} {name}" for n, name in zip(counts, _STATUSES, strict=True) if n)
        freedom = self.degrees_of_freedom
        buses = np.isfinite(self.vm_pu.reshape(len(self.vm_pu), -1)[:, 0]).sum()
        return (
            f"<Result of {self.algorithm}: {buses} buses; rows: {rows}; "
            f"objective {self.objective:.4g}"
            f"{'' if freedom is None else f' on {freedom} degrees of freedom'}>"
        )

    @cached_property
    def _state(self) -> Floats:
        state, seen = self._solution.fit.state, self._solution.frame.coverage.seen
        if self.converged and seen.all():
            return state
        state = state.copy()
        state[: len(seen)][~(seen.all(axis=1) & self.converged)] = np.nan
        return state

    def _by_bus(self, by_node: Floats) -> Floats:
        network = self._layout.network
        return np.append(by_node[: network.n_nodes], np.nan)[network.bus_node]

    @cached_property
    def vm_pu(self) -> Floats:
        """Voltage magnitudes, in the order of ``net.bus``; NaN at dead or unseen buses."""
        return np.exp(self._by_bus(self._state[:, 1]))

    @cached_property
    def va_degree(self) -> Floats:
        """Voltage angles, in the order of ``net.bus``; NaN at dead or unseen buses."""
        angle = self._by_bus(self._state[:, 0])
        return np.degrees(angle if self._dc else wrap(angle))

    @cached_property
    def _partial(self) -> Mask:
        coverage = self._solution.frame.coverage
        held = coverage.held[self._layout.parts]
        return self._layout.injections.partial(coverage.rows, held)

    @cached_property
    def _status_codes(self) -> NDArray[np.uint8]:
        solution = self._solution
        codes = (~solution.frame.coverage.rows | self._partial | (not self.converged)).view(
            np.uint8
        )
        for code, rows in ((3, solution.bad), (2, solution.suspect)):
            if rows is not None:
                codes[rows] = code
        return codes

    @cached_property
    def status(self) -> NDArray[Any]:
        """For each row of ``net.measurement``: "ok", "bad", "suspect" or "unused"."""
        return _STATUSES[self._status_codes[self._table]]

    @cached_property
    def fault(self) -> NDArray[Any]:
        """For each row of ``net.measurement``: what is wrong with it, or "" if nothing is."""
        return self._faults[0][self._table]

    @cached_property
    def doubtful(self) -> list[Any]:
        """The buses whose voltage depends on which of the suspect rows are the faulty ones."""
        network, meters = self._layout.network, self._layout.meters
        nodes, suspect = self._solution.doubtful, self._solution.suspect
        if nodes is None:  # the method has not weighed its rivals, so take all that they touch
            rows = np.zeros(0, dtype=np.int64) if suspect is None else np.flatnonzero(suspect)
            terminals = meters.terminal[rows][meters.terminal[rows] >= 0]
            touched = np.append(meters.node[rows], network.ends.ravel()[terminals ^ 1])
            nodes = np.isin(np.arange(network.n_nodes), touched)
        return network.buses_at(nodes)

    @cached_property
    def _faults(self) -> tuple[NDArray[Any], NDArray[Any]]:
        return name_faults(self._layout, self._solution, *self._compared, self._status_codes >= 2)

    @cached_property
    def _compared(self) -> tuple[Floats, Floats]:
        """Each row's estimate and residual, in internal units."""
        frame, is_angle = self._solution.frame, self._layout.meters.is_angle
        estimate = self._estimates()
        residual = np.where(frame.received, frame.readings.value, np.nan) - estimate
        if not self._dc:
            residual[is_angle], estimate[is_angle] = (
                wrap(residual[is_angle]),
                wrap(estimate[is_angle]),
            )
        return estimate, residual

    def _marked(self) -> tuple[Integers, Integers]:
        """Return the positions of the bad rows and of the suspect ones."""
        if self._solution.bad is None and self._solution.suspect is None:
            return np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)
        codes = self._status_codes[self._table]
        return np.flatnonzero(codes == 3), np.flatnonzero(codes == 2)

    def _reasons(self) -> NDArray[Any]:
        solution, frame = self._solution, self._solution.frame
        reason = np.full(len(frame.received), "", dtype=object)
        for rows, words in [
            (
                self._status_codes == 1,
                "in an unobservable part" if self.converged else "no estimate",
            ),
            (self._partial, "covers only part of its node's injection"),
            (~frame.received, "not received"),
            *self._unusable,
            (self._status_codes == 3, "disagrees with the other readings"),
            (self._status_codes == 2, "one of a group that holds an error"),
        ]:
            reason[rows] = words
        fault, detail = self._faults
        named = (fault != "gross") & (fault != "") & (detail != "")
        reason[named & (self._status_codes == 3)] = detail[named & (self._status_codes == 3)]
        for rows, words in solution.reasons:
            reason[rows] = words
        lost = ((fault == "scale") | (fault == "swapped")) & (reason != detail)
        reason[lost] += "; " + detail[lost]
        return reason

    @cached_property
    def measurements(self) -> pd.DataFrame:
        """The table that `write` stores as ``net.res_measurement_est``."""
        layout, solution = self._layout, self._solution
        meters, (estimate, residual) = layout.meters, self._compared
        normalized, critical = solution.normalized_residual, solution.critical
        sets = np.full(len(meters), -1) if solution.critical_set is None else solution.critical_set
        columns: dict[str, Any] = {
            "estimate": estimate / meters.scale,
            "residual": residual / meters.scale,
            "normalized_residual": np.nan if normalized is None else normalized,
            "status": _STATUSES[self._status_codes],
            "reason": self._reasons(),
            "critical": False if critical is None else critical & ~self._partial,
            "critical_set": np.where(sets < 0, np.nan, sets),
            "fault": self._faults[0],
        }
        shown = {name: v[self._table] if np.ndim(v) else v for name, v in columns.items()}
        return pd.DataFrame(shown, index=meters.table_labels.copy())

    @cached_property
    def _injections(self) -> ElementResults:
        return ElementResults(self._layout, self._solution, self._state, self._dc)

    @cached_property
    def forecasts(self) -> pd.DataFrame | None:
        """The table that `write` stores as ``net.res_forecast_est``; None without forecasts."""
        return None if self._layout.meters.forecasts is None else self._injections.forecasts()

    def _estimates(self) -> Floats:
        layout, rows = self._layout, self._solution.frame.coverage.rows
        model = layout.dc_model() if self._dc else layout.ac_model()
        values = model.evaluate(self._state)[0]
        known = layout.meters.live & self.converged
        if self._dc:
            known &= layout.meters.in_dc_model
        # A part of an injection that nobody reported is only as good as the net's nominal values.
        known &= rows | (np.diff(layout.extras.indptr) == 0)[layout.rows.slot >> 1]
        return np.where(known, values.ravel()[layout.rows.slot], np.nan)

    @cached_property
    def model(self) -> pd.DataFrame:
        """What is wrong with the net: the table that `write` stores as ``net.res_model_est``."""
        return table_of(self._account.findings)

    def apply_model(self, net: Net) -> None:
        """Write the corrections and the estimated taps into a net.

        Where several errors explain the readings equally well, this takes the one that fits best.
        A suspect that a faulty meter explains as well is left as it is.

        Parameters
        ----------
        net : pandapowerNet
            The net that the estimator was made from, or a copy of it. It is changed in place.
        """
        check_cells(net, self._account.mends)
        apply_changes(net, self._account.mends)

    def write(self, net: Net) -> None:
        """Fill the ``res_*_est`` tables of the net that the estimator was made from.

        Without convergence they are left empty. Nothing else in the net changes.
        """
        network = self._layout.network.balanced
        counts = {table: len(labels) for table, labels in network.labels.items()}
        same = net.bus.index.equals(network.bus_labels) and all(
            len(net[table]) * (3 if table == "trafo3w" else 1) == counts.get(table, 0)
            for table in ("line", "trafo", "trafo3w", "impedance")
        )
        same &= len(net.switch) == len(network.impedance_switches)
        same &= len(net.shunt) == len(network.shunt_elements["shunt"].bus)
        if not (same and net.measurement.index.equals(self._layout.meters.table_labels)):
            raise EstimationError(
                "This net's elements or measurement rows are not those that the Estimator was "
                "made from. Make a new Estimator after changing the net."
            )
        clear_results(net)
        for name, table in self._tables(net).items():
            net[name] = table

    def _tables(self, net: Net) -> dict[str, pd.DataFrame]:
        if not self.converged:
            empty = self.measurements.iloc[:0].copy()
            return {"res_measurement_est": empty, "res_model_est": self.model.copy()}
        if self._account.in_force:
            net = with_changes(net, self._account.in_force)
        maker = Tables(net, self._layout, self._state, self._dc)
        tables = maker.all() | self._injections.tables(net)
        if self._solution.flow_std is not None:
            maker.add_loading_std(tables, self._solution.flow_std)
        if self._solution.node_std is not None:
            angle, relative = (self._by_bus(std) for std in self._solution.node_std.T)
            tables["res_bus_est"]["vm_std_pu"] = relative * self.vm_pu
            tables["res_bus_est"]["va_std_degree"] = np.degrees(angle) + 0 * self.va_degree
        tables["res_measurement_est"] = self.measurements.copy()
        tables["res_model_est"] = self.model.copy()
        tables |= {name: table.copy() for name, table in self._solution.tables.items()}
        return tables
