"""Observable islands, and the buses and branches that cannot be seen."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from pp_robust_se.errors import listing
from pp_robust_se.grid.branches import Net
from pp_robust_se.grid.network import Network
from pp_robust_se.metering.injections import ZeroInjection
from pp_robust_se.numerics.kernel import Integers
from pp_robust_se.observability.coverage import restrict
from pp_robust_se.observability.survey import Survey


class Observability:
    """What a metering plan can see. It is true if the net is observable.

    Buses are labels of ``net.bus``, in its order. Dead buses are in none of the lists.

    Attributes
    ----------
    observable : bool
    islands : list of list
        The buses among which all flows are determined, largest island first. A bus that is tied
        to no other is an island of its own.
    unobservable_buses : list
        Those whose angle or magnitude is not determined; `UnobservableError` names the same.
    unobservable_branches : list of (table, label)
        The branches between islands, as in ``("line", 3)``.
    skipped_buses : list
        What ``unobservable="skip"`` leaves NaN: the unobservable buses, and those that are seen
        only through readings which also depend on them.
    model : {"ac", "dc"}
        "dc" if only the angles were analysed.
    """

    def __init__(self, survey: Survey) -> None:
        plan, coverage, network = survey.plan, survey.coverage, survey.layout.network
        levels = coverage.levels(plan, coverage.rows)
        self.observable, self.model = bool(coverage.seen.all()), survey.model
        self.islands = _islands(network, levels)
        self.unobservable_buses = network.buses_at(coverage.unseen)
        self.unobservable_branches = open_branches(network, levels)
        rest = coverage if self.observable else restrict(plan, copy.deepcopy(coverage))
        self.skipped_buses = network.buses_at(rest.unseen)
        self._doubts = coverage.doubts

    def __bool__(self) -> bool:
        return self.observable

    def __repr__(self) -> str:
        verdict = "observable" if self.observable else "not observable"
        count = f"{len(self.islands)} island{'s' * (len(self.islands) != 1)}"
        lines = [f"Observability: {verdict}, {count}{'; angles only' * (self.model == 'dc')}"]
        if not self.observable:
            branches = [f"{table} {label}" for table, label in self.unobservable_branches]
            lines.append(f"  unobservable: {listing('bus', self.unobservable_buses)}")
            lines.append(f"  unobservable: {listing('branch', branches)}")
        return "\n".join([*lines, *(f"  {doubt}" for doubt in self._doubts)])


def observability(
    net: Net, *, zero_injection: ZeroInjection = "aux_bus", model: str | None = None
) -> Observability:
    """Find the observable islands, and the buses and branches that the meters do not determine.

    Only the meters' positions matter. A row whose value is NaN counts as not received, unless the
    table has no values at all. The net is not changed.

    Parameters
    ----------
    net : pandapowerNet
    zero_injection : str or list of buses
        As for ``pp.estimate``.
    model : {"ac", "dc"}, optional
        "dc" asks only for the angles, which is the default if all rows are P or angle readings.

    Returns
    -------
    Observability

    Examples
    --------
    >>> import pandapower.networks as pn, pp_robust_se as rse
    >>> net = pn.case9()
    >>> _ = rse.simulate_measurements(net, injections=0, ends="one")
    >>> rows = net.measurement
    >>> net.measurement = rows[(rows.element_type == "bus") | (rows.element != 3)]  # all but line 3
    >>> rse.observability(net).unobservable_buses
    [2]
    """
    return Observability(Survey(net, zero_injection, model))


def open_branches(network: Network, levels: Integers) -> list[tuple[str, Any]]:
    """Name the branches whose flow is not determined, given `Coverage.levels`."""
    first, second = network.ends.T
    is_open = network.active & (levels[first] != levels[second]).any(axis=1)
    return [
        (table, label)
        for table, span in network.rows.items()
        if table != "xward"
        for label in dict.fromkeys(np.asarray(network.labels[table])[is_open[span]].tolist())
    ]


def _islands(network: Network, levels: Integers) -> list[list[Any]]:
    live = network.bus_node >= 0
    keys = np.column_stack([levels, network.island])[network.bus_node[live]]
    islands: dict[tuple[int, ...], list[Any]] = {}
    for key, bus in zip(keys.tolist(), network.bus_labels[live].tolist(), strict=True):
        islands.setdefault(tuple(key), []).append(bus)
    return sorted(islands.values(), key=len, reverse=True)
