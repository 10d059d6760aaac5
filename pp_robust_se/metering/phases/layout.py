"""The sites of the three-phase model."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pp_robust_se.grid.branches import Net
from pp_robust_se.grid.network import Network, sum_by
from pp_robust_se.grid.phases.network import PhaseNetwork, unfolded
from pp_robust_se.grid.phases.sequences import refuse_unsupported
from pp_robust_se.metering.injections import Injections, ZeroInjection
from pp_robust_se.metering.layout import Layout
from pp_robust_se.metering.meters import Meters, P
from pp_robust_se.metering.phases.column import TOTAL, row_phases
from pp_robust_se.metering.phases.connections import Connections
from pp_robust_se.metering.phases.rows import PhaseInjections, on_phases, single_phase_rows
from pp_robust_se.numerics.kernel import Complexes, Integers, Mask
from pp_robust_se.numerics.model import POWER, VOLTAGE, LinearModel, Model, Rows
from pp_robust_se.numerics.phases import PhaseModel, Places, Summed, Sums
from pp_robust_se.numerics.sparse.gain import Constraints


class PhaseLayout(Layout):
    """The layout of a stand-in net of single phases, and after its sites three more groups:

    - the totals, which are sums of sites;
    - a constraint for each tie, which keeps the source balanced;
    - the `optional` constraints, which split a bus's power among its phases as the net does.

    Attributes
    ----------
    phase : (rows,)
        From 0 to 2, or -1 for a total.
    places : Places
    moves_injection : (sites,)
        Those of a place that read or hold the power of its node.
    listed_on : (places,)
        The phase that the net gives a customer, if it is not the meter's; else -1.
    optional_bus, guessed : (optional constraints,)
        Each one's position in ``net.bus``, and whether an asymmetric element is there.
    """

    network: PhaseNetwork
    places: Places
    moves_injection: Mask

    def __init__(
        self, net: Net, zero_injection: ZeroInjection, bus_power_includes_shunts: bool = False
    ) -> None:
        refuse_unsupported(net)
        balanced = Network(net)
        meters = Meters(net, balanced)
        self.phase = phase = row_phases(net.measurement, meters)
        injections = Injections(net, balanced, meters, zero_injection)
        connections = Connections(net, meters, phase, injections)
        network = PhaseNetwork(net, balanced, injections.zero & ~_read_nodes(balanced, meters))

        tied, strongest, self._ratio = connections.shares(
            self._open_splits(meters, connections, balanced)
        )
        further = np.append(tied, strongest)
        single, self._source = single_phase_rows(meters, connections.net, network, phase, further)
        idle = network.bus_labels[~connections.busy.ravel() & (network.bus_node >= 0)]
        super().__init__(
            connections.net, idle, bus_power_includes_shunts, network=network, meters=single
        )

        slot = np.zeros(len(meters), dtype=np.int64)
        read = single.live & (self._source >= 0)
        slot[self._source[read]] = self._slots[read]
        self.meters = on_phases(meters, network, phase)
        for aside, reason in single.set_aside:
            self.meters.put_aside(np.isin(np.arange(len(meters)), self._source[aside]), reason)
        self.rows = Rows.of(slot * self.meters.live, meters.is_angle)
        n_places = self.n_variables - self.places.first_variable
        self.injections = PhaseInjections(self.injections, self._source, len(meters), n_places)

        site, owner = self.constraints
        added = np.arange(self.n_sites - len(network.ties) - len(tied), self.n_sites)
        owner = np.where(self.places.of_site[site] >= 0, -1, owner)
        self.constraints = Constraints(
            np.append(site, added), np.append(owner, -np.ones_like(added))
        )
        self.optional = len(self.constraints.site) - len(tied) + np.arange(len(tied))
        self.optional_bus, self.guessed = tied // 3, ~connections.symmetric[tied // 3]
        self.listed_on = np.full(n_places, -1)
        rows = np.flatnonzero(self.meters.live & (meters.terminal < 0) & (phase != TOTAL))
        rows = rows[self.places.of_site[slot[rows] >> 1] >= 0]
        place = self.places.of_site[slot[rows] >> 1]
        np.maximum.at(self.listed_on, place, connections.listed_on[meters.bus[rows]])

    def _open_splits(self, meters: Meters, connections: Connections, balanced: Network) -> Mask:
        """Mark the buses whose meters may leave the split among the phases open."""
        totals = (
            meters.live & (meters.quantity >= P) & (meters.terminal < 0) & (self.phase == TOTAL)
        )
        is_open = connections.symmetric | np.isin(
            np.arange(len(balanced.bus_node)), meters.bus[totals]
        )
        is_open &= (connections.busy & ~connections.read).any(axis=1)
        return is_open & (balanced.bus_node >= 0) & ~np.isin(balanced.bus_node, balanced.slack_node)

    def _enter(self, kind: Integers) -> None:
        """Add the three groups of sites, and the variables for the wirings."""
        network, meters, source = self.network, self.meters, self._source
        self._slots = self.rows.slot.astype(np.int64)
        site = self._slots >> 1
        of_site = self._places(kind, site)

        summed = np.flatnonzero(meters.live & (source >= 0) & (self.phase[source] == TOTAL))
        leader = site[summed[np.searchsorted(source[summed], source[summed])]]
        leaders, total = np.unique(leader, return_inverse=True)
        self._slots[summed] = 2 * (self.n_sites + total) + self._slots[summed] % 2
        member, first = np.unique(site[summed], return_index=True)
        weight = np.repeat(np.where(kind[member] == POWER, 1.0, 1 / 3), 2).reshape(-1, 2)

        tied, strongest = np.split(site[source < 0], 2)
        n_ties, n_new = len(network.ties), len(leaders) + len(network.ties) + len(tied)
        total = np.append(total[first], np.tile(n_new - len(tied) + np.arange(len(tied)), 2))
        member = np.concatenate([member, tied, strongest])
        weight = np.vstack([weight, np.ones_like(self._ratio), -self._ratio])

        # Observability needs only whole numbers for weights; the model fills in the true sums.
        sign = np.repeat([1.0, -1.0], [len(member) - len(tied), len(tied)])
        sums = sparse.csr_array((sign, (total, member)), shape=(n_new, self.n_sites))
        at_ties = (np.ones(n_ties), (len(leaders) + np.arange(n_ties), network.ties))
        ties = sparse.csr_array(at_ties, shape=(n_new, network.ends.size))
        self.terminals = sparse.vstack([self.terminals, sums @ self.terminals + ties], format="csr")
        self.extras = sparse.vstack([self.extras, sums @ self.extras], format="csr")
        self.admittance = np.append(self.admittance, np.zeros(n_new))
        at = [self.site_node[leaders], network.ends.ravel()[network.ties], self.site_node[tied]]
        self.site_node = np.concatenate([self.site_node, *at])
        total, self.n_sites = total + self.n_sites, self.n_sites + n_new
        first_variable, self.n_variables = self.n_variables, self.n_variables + of_site.max() + 1
        self.parts = slice(self.parts.start, self.n_variables)
        self.factors = slice(self.n_variables, self.n_variables)
        super()._enter(np.concatenate([kind, kind[leaders], np.full(n_ties + len(tied), POWER)]))
        self._sums = Sums(self.sites, total, member, weight)
        of_site = np.append(of_site, np.full(n_new, -1))
        self.moves_injection = np.append(self.moves_injection, np.zeros(n_new, dtype=bool))
        self.places = Places.of(self.sites, of_site, network.n_phase_nodes, first_variable)

    def _places(self, kind: Integers, site: Integers) -> Integers:
        """Group the sites that one wiring moves: those of a branch's end, or else of a node.

        A node's injections and their constraints go along only if a meter names their phases.
        """
        meters, n_nodes = self.meters, self.network.n_nodes
        key = self.site_node // 3
        on_branch = meters.live & (meters.terminal >= 0)
        terminal = meters.terminal[on_branch]
        key[site[on_branch]] = n_nodes + 2 * (terminal // 6) + terminal % 2
        named = meters.live & (self._source >= 0) & (self.phase[self._source] != TOTAL)
        moves = np.isin(key, key[site[named & (meters.quantity >= P)]])
        moves |= np.isin(key, key[site[named]]) & (kind == VOLTAGE)
        moves &= ~np.isin(key, key[site[meters.live & meters.on_coupler]])
        self.moves_injection = moves & (kind == POWER) & (key < n_nodes)
        of_site = np.full(len(key), -1)
        of_site[moves] = np.unique(key[moves], return_inverse=True)[1]
        return of_site

    def _couplings(self) -> tuple[Integers, Integers, Complexes]:
        """List all three phases of the nodes that each site touches, with their coefficients."""
        network, (site, terminal, _) = self.network, self._terms
        found = (self.terminals @ network.coupling).tocoo()
        site = np.concatenate([found.row, site, np.arange(self.n_sites)])
        node = np.concatenate([found.col, network.ends.ravel()[terminal ^ 1], self.site_node])
        is_phase = node < network.n_phase_nodes
        keys = np.unique(site[is_phase] * network.n_nodes + node[is_phase] // 3)
        return (
            np.append(found.row, np.repeat(keys // network.n_nodes, 3)),
            np.append(found.col, unfolded(keys % network.n_nodes)),
            np.append(found.data, np.zeros(3 * len(keys))),
        )

    def ac_model(self) -> Model:  # type: ignore[override]
        """Build the exact model."""
        return PhaseModel(self.sites, self.offsets, self.network.n_nodes, self._sums, self.places)

    def start_model(self) -> Model:  # type: ignore[override]
        """Build its linearization at no load, with the meters wired as recorded."""
        sites, n_nodes, no_load = self.sites, self.network.n_nodes, self.network.no_load
        site = np.repeat(np.arange(self.n_sites), np.diff(sites.start))
        far = no_load[np.minimum(sites.variable, n_nodes - 1)]
        slope = sites.coefficient * np.exp(far + no_load[self.site_node[site]].conj())
        slope[sites.variable >= n_nodes] = 0.0
        offset = sum_by(site, slope * (1 - far), self.n_sites)
        return Summed(LinearModel(sites, self.offsets, n_nodes, slope, offset), self._sums)


def _read_nodes(network: Network, meters: Meters) -> Mask:
    """Mark the meters' nodes, both ends of metered branches, and the neighbours of couplers'."""
    read = np.zeros(network.n_nodes + 1, dtype=bool)
    read[meters.node[meters.live & meters.on_coupler]] = True
    read[network.ends[read[network.ends].any(axis=1) & network.active]] = True
    read[meters.node[meters.live]] = read[network.slack_node] = True
    read[network.ends[meters.terminal[meters.live & (meters.terminal >= 0)] // 2]] = True
    return read[:-1]
