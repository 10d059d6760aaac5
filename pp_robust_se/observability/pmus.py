"""The fewest PMUs that see the whole net, as an integer program.

A node is seen *directly* by a PMU at it or next to it. A zero injection is one equation in the
voltages of its node and its neighbours, and so gives any one of them. The net is observable when
the nodes that are not seen directly can be matched to zero injections, one to one.
"""

from __future__ import annotations

import time
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from pp_robust_se.errors import EstimationError, check_number, listing, warn
from pp_robust_se.grid.branches import Net
from pp_robust_se.grid.network import SIDES
from pp_robust_se.metering.injections import ZeroInjection, listed_buses
from pp_robust_se.metering.layout import Layout
from pp_robust_se.numerics.kernel import Integers, Mask
from pp_robust_se.observability.survey import with_table


def place_pmus(
    net: Net,
    *,
    existing: Iterable[Any] = (),
    zero_injection: ZeroInjection | bool = "aux_bus",
    survive_loss: bool = False,
    time_limit: float = 60.0,
) -> list[Any]:
    """Find the fewest buses at which PMUs alone make the net observable.

    A PMU reads its bus's voltage phasor, and the current phasors of all lines and transformers at
    that bus. ``net.measurement`` plays no part, and the net is not changed.

    Parameters
    ----------
    net : pandapowerNet
    existing : list of buses
        PMUs that are there already.
    zero_injection : str or list of buses
        As for ``pp.estimate``: "auto" (or True) takes all buses with nothing attached.
    survive_loss : bool
        Stay observable after the loss of any one PMU.
    time_limit : float
        Seconds. After that, the result is a valid placement with a warning that a smaller one may
        exist.

    Returns
    -------
    list
        Labels of ``net.bus`` in its order, including the `existing` ones.

    Examples
    --------
    >>> import pandapower.networks as pn, pp_robust_se as rse
    >>> net = pn.case14()
    >>> len(rse.place_pmus(net)), len(rse.place_pmus(net, zero_injection="auto"))
    (4, 3)
    """
    check_number("time_limit", time_limit)
    if survive_loss not in (True, False):
        raise EstimationError(f"survive_loss must be True or False, but is {survive_loss!r}.")
    if isinstance(zero_injection, bool):
        zero_injection = "auto" if zero_injection else "aux_bus"
    bare = with_table(net, net.measurement.iloc[:0])
    layout = Layout(bare, zero_injection, positions_only=True)
    labels = layout.network.bus_labels
    fixed = np.zeros(len(labels), dtype=bool)
    if existing is not None:
        if isinstance(existing, str) or not np.iterable(existing):
            raise EstimationError(f"existing must be a list of buses, but is {existing!r}.")
        fixed[listed_buses(layout.network, "existing", existing)] = True

    program = _Program(layout, 2 if survive_loss else 1)
    deadline, best, bound = time.monotonic() + time_limit, np.ones_like(fixed), 0
    while True:
        placed, least = program.solve(fixed, deadline - time.monotonic())
        placed, bound = program.repair(placed), max(bound, least)
        best = placed if placed.sum() <= best.sum() else best
        if best.sum() <= bound:
            return labels[best].tolist()
        if time.monotonic() >= deadline:
            warn(
                f"These {best.sum()} PMUs reach the goal, but the time ran out before the minimum "
                f"was found, which is at least {bound}. Raise time_limit to search on."
            )
            return labels[best].tolist()


class _Program:
    """The integer program, and the *blind spots* found so far.

    A blind spot is a set of nodes that the zero injections cannot all give, so `times` PMUs must
    see into it. With all of them listed, that is also enough; they are added as they turn up.
    """

    def __init__(self, layout: Layout, times: int) -> None:
        self._network = network = layout.network
        self._times, n_nodes = times, network.n_nodes
        readable = np.zeros(len(network.ends), dtype=bool)
        for table in SIDES:
            readable[network.rows.get(table, slice(0))] = True
        terminal = np.flatnonzero(
            np.repeat(readable & network.active, 2) & ~network.open & (network.terminal_bus >= 0)
        )
        live = np.flatnonzero(network.bus_node >= 0)
        self._sees = _pattern(
            np.append(network.bus_node[live], network.ends.ravel()[terminal ^ 1]),
            np.append(live, network.terminal_bus[terminal]),
            (n_nodes, len(network.bus_node)),
        )
        self._wanted = ~np.isin(np.arange(n_nodes), network.source_node)  # those follow their bus
        ends = network.ends[network.active]
        ends = np.concatenate([ends, ends[:, ::-1], np.tile(np.arange(n_nodes), (2, 1)).T])
        ends = ends[layout.injections.zero[ends[:, 1]] & self._wanted[ends[:, 0]]]
        self._given_by = _pattern(ends[:, 0], ends[:, 1], (n_nodes, n_nodes))
        self._givers, self._seers = _lists(self._given_by), _lists(self._sees)
        self._spots: dict[frozenset[int], None] = {}  # the buses that see into each
        for island in range(len(network.main_slack)):
            self._add_spot(np.flatnonzero(network.island == island).tolist())
        for node in np.flatnonzero(self._wanted).tolist():
            if not self._givers[node]:
                self._add_spot([node])

    def _add_spot(self, nodes: list[int]) -> frozenset[int]:
        buses = frozenset(bus for node in nodes for bus in self._seers[node])
        if len(buses) < self._times:
            names = self._network.buses_at(np.isin(np.arange(self._network.n_nodes), nodes))
            raise EstimationError(
                f"No placement survives the loss of every PMU: {listing('bus', names)} can be "
                "seen from only one bus."
            )
        self._spots[buses] = None
        return buses

    def solve(self, fixed: Mask, seconds: float) -> tuple[Mask, int]:
        """Return a placement that serves the known blind spots, and a bound on the minimum."""
        n_buses, links, n_nodes = len(fixed), self._given_by.tocoo(), len(self._wanted)
        link, spots = np.arange(links.nnz), [sorted(spot) for spot in self._spots]
        spot = np.repeat(np.arange(len(spots)), [len(buses) for buses in spots])
        matrix = sparse.block_array(
            [
                [self._sees, _pattern(links.row, link, (n_nodes, links.nnz))],
                [None, -_pattern(links.col, link, (n_nodes, links.nnz))],
                [_pattern(spot, np.concatenate(spots), (len(spots), n_buses)), None],
            ],
            format="csc",
        )
        matrix.indices, matrix.indptr = (a.astype(np.intc) for a in (matrix.indices, matrix.indptr))
        least = np.concatenate([self._wanted, -np.ones(n_nodes), np.full(len(spots), self._times)])
        is_pmu = np.append(np.ones(n_buses), np.zeros(links.nnz))  # a matching is integral anyway
        result = milp(
            is_pmu,
            integrality=is_pmu,
            bounds=Bounds(np.append(fixed, np.zeros(links.nnz)), 1.0),
            constraints=LinearConstraint(matrix, lb=least),
            options={"time_limit": max(seconds, 1e-3), "mip_rel_gap": 0.0},
        )
        if result.x is None:
            return fixed.copy(), 0
        bound = np.nan_to_num(result.mip_dual_bound, neginf=0.0)
        return result.x[:n_buses] > 0.5, int(np.ceil(bound - 1e-6))

    def repair(self, placed: Mask) -> Mask:
        """Add PMUs until no blind spot is left, and remember the spots."""
        placed, reach = placed.copy(), self._sees.sum(axis=0)
        spots = list(self._spots)
        while True:
            for spot in spots:
                buses = np.array(sorted(spot))
                spare = buses[~placed[buses]]
                lacking = max(self._times - (len(buses) - len(spare)), 0)
                placed[spare[np.argsort(-reach[spare], kind="stable")[:lacking]]] = True
            spots = [self._add_spot(nodes) for nodes in self._blind_spots(placed)]
            if not spots:
                return placed

    def _blind_spots(self, placed: Mask) -> list[list[int]]:
        count = self._sees @ placed.astype(float)
        gives: dict[int, int] = {}
        unseen = np.flatnonzero(self._wanted & (count == 0)).tolist()
        spots = [spot for node in unseen if (spot := self._match(node, gives))]
        if self._times > 1:
            alone: dict[int, list[int]] = {}
            for node in np.flatnonzero(count == 1).tolist():
                alone.setdefault(next(b for b in self._seers[node] if placed[b]), []).append(node)
            for nodes in alone.values():
                after_loss = dict(gives)
                spots += [spot for node in nodes if (spot := self._match(node, after_loss))]
        return spots

    def _match(self, node: int, gives: dict[int, int]) -> list[int]:
        """Find a zero injection for a node, moving others along; else return the blind spot."""
        came_from: dict[int, int] = {}
        held: dict[int, int] = {}
        queue = [node]
        for current in queue:
            for zero in self._givers[current]:
                if zero in came_from:
                    continue
                came_from[zero] = current
                if zero not in gives:
                    while zero >= 0:
                        gives[zero] = came_from[zero]
                        zero = held.get(came_from[zero], -1)
                    return []
                held[gives[zero]] = zero
                queue.append(gives[zero])
        return queue


def _pattern(row: Integers, column: Integers, shape: tuple[int, int]) -> sparse.csr_array:
    matrix = sparse.csr_array((np.ones(len(row)), (row, column)), shape=shape)
    matrix.data[:] = 1.0
    return matrix


def _lists(matrix: sparse.csr_array) -> list[list[int]]:
    return [part.tolist() for part in np.split(matrix.indices, matrix.indptr[1:-1])]
