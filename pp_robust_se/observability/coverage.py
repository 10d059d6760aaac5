"""What a set of received rows can estimate, and what must be assumed for it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pp_robust_se.errors import listing
from pp_robust_se.metering.meters import IA, VA
from pp_robust_se.numerics.kernel import Floats, Integers, Mask
from pp_robust_se.observability.plan import ANGLE, MAGNITUDE, Plan


@dataclass
class Coverage:
    """The rows, references and constraints of one estimate.

    Attributes
    ----------
    rows : (rows,)
        Those that take part.
    held, pinned : (variables, 2)
        The components that do not move, and their values.
    binding : (constraints, 2)
    floating : (nodes,)
        One node of each island whose only angle readings are currents. The decoupled problem
        needs it as a reference, the fit does not.
    seen : (nodes, 2)
        Whether each angle and magnitude is determined.
    doubts
        What to warn the user of.
    """

    rows: Mask
    held: Mask
    pinned: Floats
    binding: Mask
    floating: Mask
    seen: Mask
    doubts: list[str] = field(default_factory=list)

    def determined(self, plan: Plan, rows: Mask, lone_currents: bool = True) -> Mask:
        """Mark what some rows would determine with these references, as in `seen`."""
        return self.levels(plan, rows, lone_currents) == 0

    def levels(self, plan: Plan, rows: Mask, lone_currents: bool = True) -> Integers:
        """Label the nodes, (nodes, 2), equally where some rows determine their difference."""
        return plan.levels(rows, self.binding, self.references, lone_currents)

    def serves(self, plan: Plan, rows: Mask) -> bool:
        """Tell whether some of the rows determine as much as all, with the same references."""
        layout = plan.layout
        parts = layout.injections
        if len(parts.free) and (parts.unread(rows) > self.held[layout.parts]).any():
            return False
        levels = self.levels(plan, rows, lone_currents=bool(self.doubts))
        return not (levels.any() and levels[self.seen].any())

    def critical(self, plan: Plan, rows: Mask) -> Mask:
        """Mark those of `rows` whose loss alone would leave a seen node undetermined.

        Half of a current phasor is critical only if both problems need the phasor. Nodes that
        `rows` do not determine in the first place do not count.
        """
        nodes = self.seen & self.determined(plan, rows)
        needed = plan.needed(plan.counts(rows, self.binding), self.references, nodes)
        return rows & needed.ravel()[plan.layout.rows.slot]

    @property
    def unseen(self) -> Mask:
        """The nodes whose angle or magnitude is not determined."""
        return ~(self.seen[:, ANGLE] & self.seen[:, MAGNITUDE])

    @property
    def references(self) -> Mask:
        """The components, (variables, 2), that the decoupled problems take as given."""
        held = self.held.copy()
        held[: len(self.floating), ANGLE] |= self.floating
        return held

    def pin(self, variables: Mask | np.ndarray | int, problem: int, value: Floats | float) -> None:
        """Hold one component of some variables."""
        self.held[variables, problem], self.pinned[variables, problem] = True, value


def cover(plan: Plan, rows: Mask, *, angles_only: bool = False) -> Coverage:
    """Choose the references for some received rows, and find what they determine.

    The set points of xwards, DC lines and further slacks come in only where the readings need
    them. `angles_only` is for the DC model, which holds all magnitudes at 1 pu.
    """
    coverage = _references(plan, rows, angles_only)
    coverage.seen = coverage.determined(plan, rows)
    for assume in (_assume_xward_sources, _assume_dc_lines_in_bus_rows, _assume_slack_angles):
        if not coverage.seen.all():
            assume(plan, coverage)
    _doubt_directions(plan, coverage)
    return coverage


def _references(plan: Plan, rows: Mask, angles_only: bool) -> Coverage:
    layout = plan.layout
    network, meters, n_nodes = layout.network, layout.meters, layout.network.n_nodes
    is_source = np.isin(layout.site_node[layout.constraints.site], network.source_node)
    coverage = Coverage(
        rows=rows,
        held=np.zeros((layout.n_variables, 2), dtype=bool),
        pinned=np.zeros((layout.n_variables, 2)),
        binding=np.outer(~is_source, [True, not angles_only]),
        floating=np.zeros(n_nodes, dtype=bool),
        seen=np.zeros((n_nodes, 2), dtype=bool),
    )
    if len(layout.injections.free):
        coverage.held[layout.parts] = layout.injections.unread(rows)
    coverage.held[:, MAGNITUDE] |= angles_only
    first = network.main_slack
    has_va, has_ia = (
        np.bincount(network.island[meters.node[rows & angles]], minlength=len(first)) > 0
        for angles in (meters.quantity == VA, meters.quantity == IA)
    )
    coverage.floating[network.slack_node[first[has_ia & ~has_va]]] = True
    first = first[~has_ia & ~has_va]
    coverage.pin(network.slack_node[first], ANGLE, network.slack_angle[first])
    return coverage


def _assume_xward_sources(plan: Plan, coverage: Coverage) -> None:
    """Let an unseen source send no active power and hold its voltage, as in the power flow."""
    layout = plan.layout
    on = layout.network.source_node >= 0
    node, vm = layout.network.source_node[on], layout.network.source_vm[on]
    if not coverage.seen[node].all():
        coverage.binding[-len(node) :, ANGLE] = ~coverage.seen[node, ANGLE]
        unseen = ~coverage.seen[node, MAGNITUDE]
        coverage.pin(node[unseen], MAGNITUDE, np.log(vm[unseen]))
        coverage.seen = coverage.determined(plan, coverage.rows)


def _assume_dc_lines_in_bus_rows(plan: Plan, coverage: Coverage) -> None:
    """Take bus readings at DC terminals for the whole injection, if nothing else will do."""
    layout = plan.layout
    injections, before = layout.injections, coverage.held.copy()
    unread = ~np.isin(injections.free, injections.of_row[coverage.rows])
    terminals = np.flatnonzero(injections.on_dc_line[injections.free] & unread)
    if not len(terminals) or layout.includes_shunts:
        return
    coverage.held[layout.network.n_nodes + terminals] |= ~coverage.seen.all(axis=0)
    seen = coverage.determined(plan, coverage.rows)
    if (seen == coverage.seen).all():
        coverage.held = before
        return
    coverage.seen = seen
    buses = layout.network.bus_labels[np.unique(injections.bus[injections.free[terminals]])]
    coverage.doubts.append(
        f"Nothing else shows the DC lines' power, so the P/Q readings at {listing('bus', buses)} "
        "are taken to include it. res_bus leaves it out: add res_dcline to values copied from "
        "there."
    )


def _assume_slack_angles(plan: Plan, coverage: Coverage) -> None:
    network, meters = plan.layout.network, plan.layout.meters
    if coverage.seen[network.slack_node, ANGLE].all():
        return
    on_pmu_time = network.island[meters.node[coverage.rows & meters.is_angle]]
    for node, angle in zip(network.slack_node, network.slack_angle, strict=True):
        if not coverage.seen[node, ANGLE] and network.island[node] not in on_pmu_time:
            coverage.pin(node, ANGLE, angle)
            coverage.seen = coverage.determined(plan, coverage.rows)


def _doubt_directions(plan: Plan, coverage: Coverage) -> None:
    meters = plan.layout.meters
    if (coverage.rows & (meters.quantity >= IA)).any():
        sure = coverage.determined(plan, coverage.rows, lone_currents=False)
        buses = plan.layout.network.buses_at(
            ~coverage.unseen & ~(sure[:, ANGLE] & sure[:, MAGNITUDE])
        )
        if buses:
            coverage.doubts.append(
                f"Only current magnitudes reach {listing('bus', buses)}, and they leave the "
                "direction of the flow open: the estimate may be the mirror image of the truth. "
                "Add P/Q readings or forecasts there, however rough, and name the buses without "
                'load in zero_injection ("auto" takes all).'
            )


def restrict(plan: Plan, coverage: Coverage, spared: Integers | None = None) -> Coverage:
    """Leave out the unseen nodes and all that depends on them, until the rest stands alone.

    The sites `spared` stay for as long as their own node does.
    """
    layout, n_nodes = plan.layout, plan.layout.network.n_nodes
    while True:
        unseen = np.zeros(layout.n_variables, dtype=bool)
        unseen[:n_nodes] = coverage.unseen
        entries = unseen[layout.sites.variable] & (layout.sites.coefficient != 0)
        lost = unseen[layout.site_node] | np.logical_or.reduceat(entries, layout.sites.start[:-1])
        if spared is not None:
            lost[spared] = unseen[layout.site_node[spared]]
        coverage.rows = coverage.rows & ~lost[layout.rows.slot // 2]
        coverage.binding[lost[layout.constraints.site]] = False
        # The rows that went may have stood in for a slack's angle.
        if coverage.floating.any():
            angles = layout.meters.node[coverage.rows & layout.meters.is_angle]
            coverage.floating &= np.isin(layout.network.island, layout.network.island[angles])
        coverage.seen = coverage.determined(plan, coverage.rows)
        _assume_slack_angles(plan, coverage)
        coverage.seen &= ~unseen[:n_nodes, None]
        if (coverage.unseen == unseen[:n_nodes]).all():
            return coverage
