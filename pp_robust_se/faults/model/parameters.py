"""The series impedances of a net's lines and transformers, and what a change of each does."""

from __future__ import annotations

import numpy as np

from pp_robust_se.faults.model.candidate import Signature
from pp_robust_se.faults.model.findings import Finding
from pp_robust_se.faults.model.scene import Scene
from pp_robust_se.faults.model.window import Linearized
from pp_robust_se.faults.model.wiring import Wiring
from pp_robust_se.grid.network import terminal_admittances
from pp_robust_se.grid.states import Change
from pp_robust_se.numerics.kernel import Complexes, Floats, Integers
from pp_robust_se.numerics.model import CURRENT

_COLUMNS = (("line", "r_ohm_per_km"), ("line", "x_ohm_per_km"), ("trafo", "vk_percent"))
_LEAST_SHARE = 0.1  # of a line's impedance: the size that a smaller R or X is judged by


class Parameters:
    """One entry for each R and X of a line, and each transformer's short-circuit voltage.

    Attributes
    ----------
    cells
        Where each stands in the net.
    value, size
        Its value there, and the size that errors are measured against.
    branch, slope
        Its branch, and what one unit of it adds to that branch's impedance.
    """

    def __init__(self, wiring: Wiring) -> None:
        net, network, found = wiring.net, wiring.network, []
        self.cells: list[tuple[str, object, str]] = []
        self._network = network
        for table, column in _COLUMNS:
            branch = np.arange(len(network.ends))[network.rows.get(table, slice(0))]
            value, z = net[table][column].to_numpy(float), 1 / network.series[branch, 0]
            with np.errstate(all="ignore"):
                if table == "line":
                    whole = np.hypot(*(net.line[name].to_numpy(float) for _, name in _COLUMNS[:2]))
                    slope = abs(z) / whole * (1j if column[0] == "x" else 1.0)
                    size = np.maximum(abs(value), _LEAST_SHARE * whole)
                else:
                    slope, size = 1j * abs(z) ** 2 / (z.imag * value), abs(value)
            known = np.isfinite(slope) & (size > 0)
            found.append((value[known], size[known], branch[known], slope[known] + 0j))
            self.cells += [(table, label, column) for label in net[table].index[known].tolist()]
        self.value, self.size, self.branch, self.slope = map(
            np.concatenate, zip(*found, strict=True)
        )

    def changes(self, shift: Floats) -> tuple[Change, ...]:
        """Return the changes that shift the parameters."""
        moved = np.flatnonzero(shift).tolist()
        return tuple(Change(*self.cells[at], float(self.value[at] + shift[at])) for at in moved)

    def limited(self, which: Integers, old: Floats, new: Floats) -> Floats:
        """Shorten a step between shifts, so that no parameter loses more than half its size."""
        before = self.value[which] + old
        return np.where((before > 0) & (new != 0), np.maximum(new, old - before / 2), new)

    def beside(self, which: Integers) -> Integers:
        """List the parameters of the branches that share a node with those of some others."""
        ends = self._network.ends[self.branch]
        return np.flatnonzero(np.isin(ends, ends[which]).any(axis=1))[:24]

    def _powers(self, scene: Scene, which: Integers | slice) -> Complexes:
        """Return what a unit of each parameter adds to the power into its branch's two ends."""
        network, branch = scene.network, self.branch[which]
        series = -(network.series[branch] ** 2) * self.slope[which, None]
        own, other = terminal_admittances(series, 0 * series, network.tap[branch]).transpose(
            2, 0, 1
        )
        at = scene.voltage[network.ends[branch]] * network.active[branch, None]
        return at * (own * at + other * at[:, ::-1]).conj()

    def signature(self, scene: Scene, which: Integers) -> Signature:
        """Return the effect of some parameters on the sites."""
        signature = Signature(scene, len(which))
        for number, powers in enumerate(self._powers(scene, which).tolist()):
            for end in (end for end in range(2) if powers[end]):
                signature.shift_flow(2 * int(self.branch[which[number]]) + end, number, powers[end])
        return signature

    def multipliers(self, linear: Linearized, noise: Floats) -> list[Floats]:
        """Return each parameter's Lagrange multiplier: for the fit, and for a weighted `noise`."""
        scene, system, network = linear.scene, linear.system, linear.scene.network
        layout, fit, powers = scene.problem.layout, scene.fit, self._powers(scene, slice(None))
        weight = layout.rows.by_slot(fit.readings.weight, system.n_sites)
        currents = np.flatnonzero(layout.sites.kind == CURRENT)
        if len(currents):
            flow = (layout.terminals @ network.flows(scene.voltage).ravel())[currents]
            size = abs(flow / scene.voltage[layout.site_node[currents]])
        found = []
        for by_row in (fit.readings.weight * fit.residual, noise):
            force = layout.rows.by_slot(by_row, system.n_sites)
            step, multiplier = system.solve(system.jacobian, force)
            force -= weight * system.multiply(system.jacobian, step)
            force[system.constraints.site] = -multiplier
            on_power = force[:, 0] - 1j * force[:, 1]
            if len(currents):
                pull = force[currents, 1] * size + 1j * force[currents, 0]
                on_power[currents] = pull / np.where(flow != 0, flow, np.inf)
            by_terminal = (layout.terminals.T @ on_power).reshape(-1, 2)
            found.append((by_terminal[self.branch] * powers).real.sum(axis=1))
        return found

    def finding(self, at: int, shift: float, std_dev: float, doubt: str) -> Finding:
        """Describe a parameter's error. `doubt` names what else would explain the series."""
        (table, label, column), was = self.cells[at], float(self.value[at])
        words = f"the series fits {column} = {was + shift:.4g} for {table} {label}"
        words += f", but the net has {was:.4g}"
        words += f"; {doubt} explains the readings as well" * bool(doubt)
        status = "suspect" if doubt else "wrong"
        return Finding(table, label, column, was, float(was + shift), float(std_dev), status, words)
