"""The sites of a metering plan: from rows, nodes and branches to the model's arrays."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property, wraps
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from pp_robust_se.errors import EstimationError, listing
from pp_robust_se.grid.branches import Net
from pp_robust_se.grid.network import Network, sum_by
from pp_robust_se.metering.dead_ends import dry_terminals
from pp_robust_se.metering.injections import Injections, ZeroInjection
from pp_robust_se.metering.meters import ELEMENT_SIGNS, TABLES, I, Meters
from pp_robust_se.metering.stiff import parent_array, stiff_parents
from pp_robust_se.numerics.kernel import Complexes, Floats, Integers, as_indices
from pp_robust_se.numerics.model import (
    CURRENT,
    POWER,
    VOLTAGE,
    AcModel,
    LinearModel,
    Offsets,
    Rows,
    Sites,
)
from pp_robust_se.numerics.sparse.gain import Constraints, gather

_Terms = tuple[Integers, Integers, Floats | float]  # sites, columns and values
_Built = TypeVar("_Built")


class Layout:
    """What every site reads, as a sum of terminals, an admittance and extra variables.

    Rows that read the same place share a site. After those come the constraints: one site for
    each node that injects nothing, and one for each xward's source.

    Attributes
    ----------
    network, meters, injections
    rows : Rows
        Dead rows point at slot 0, and never get a weight.
    parts, factors : slice
        The extra variables: parts of injections, and then the factors of the forecasts' groups.
    factor_entry
        The entries of `sites` for the factors, in the order of the live rows of `Forecasts.terms`.
    site_node : (sites,)
    terminals : sparse (sites, terminals)
    extras : sparse (sites, extra variables)
    admittance : (sites,)
        To ground, at the site's node.
    sites, offsets, constraints
        The same for the kernels.
    """

    def __init__(
        self,
        net: Net,
        zero_injection: ZeroInjection = "aux_bus",
        bus_power_includes_shunts: bool = False,
        *,
        positions_only: bool = False,
        network: Network | None = None,
        meters: Meters | None = None,
    ) -> None:
        self.network = network = network or Network(net)
        self.meters = meters = meters or Meters(net, network, positions_only=positions_only)
        self.injections = Injections(net, network, meters, zero_injection)
        self.includes_shunts = bus_power_includes_shunts
        self.parts = slice(network.n_nodes, network.n_nodes + len(self.injections.free))
        n_factors = 0 if meters.forecasts is None else len(meters.forecasts.tie_rows)
        self.n_variables = self.parts.stop + n_factors
        self.factors = slice(self.parts.stop, self.n_variables)

        self._sort_out_ammeters()
        live = np.flatnonzero(meters.live)
        kind = meters.quantity[live] // 2
        at_element = (kind != VOLTAGE) & (meters.terminal[live] < 0)
        place = np.where(meters.terminal >= 0, meters.terminal, meters.node)[live]
        place[at_element] = (2 * meters.position + meters.side + ((meters.table + 1) << 32))[
            live[at_element]
        ]
        own = meters.is_forecast[live] & (kind == POWER)  # a site for each P and the Q after it
        place[own] = (1 << 39) + live[own] - meters.quantity[live[own]] % 2
        _, first, site = np.unique((kind << 40) + place, return_index=True, return_inverse=True)
        slot = np.zeros(len(meters), dtype=np.int64)
        slot[live] = 2 * site + meters.quantity[live] % 2
        self.rows = Rows.of(slot, meters.is_angle)

        sources = network.source_node[network.source_node >= 0]
        held = np.concatenate([np.flatnonzero(self.injections.zero), sources])
        self.site_node = np.concatenate([meters.node[live[first]], held])
        self.n_sites = len(self.site_node)
        self._first_rows, self._placed = live[first], meters.live
        self._compose(live[first], held)
        self._enter(np.append(kind[first], np.full(len(held), POWER)))
        special = np.concatenate([self.offsets.node, self.offsets.parent, network.slack_node])
        self.constraints = Constraints(
            len(first) + np.arange(len(held)), np.where(np.isin(held, special), -1, held)
        )

    def following(
        self, network: Network, meters: Meters, injections: Injections, recompose: bool
    ) -> Layout | None:
        """Return these sites for a network with the same nodes; None if they do not serve it.

        A branch that has gone out keeps its entries, as zeros. `recompose` says that more than the
        branches' admittances and the readings may have changed.
        """
        held = self.site_node[self.constraints.site]
        zero = np.array_equal(injections.zero, self.injections.zero)
        same = zero and len(injections.free) == len(self.injections.free)
        if not same or (meters.live & ~self._placed).any():
            return None
        new = copy.copy(self)
        vars(new).pop("pattern", None)
        new.network, new.meters, new.injections = network, meters, injections
        if recompose:
            new._compose(self._first_rows, held)
            site, terminal, _ = self._terms
            sign = new.terminals[site, terminal] if len(site) else np.zeros(0)
            if np.count_nonzero(sign) < new.terminals.nnz or (new.extras != self.extras).nnz:
                return None
            new._terms = site, terminal, sign
        if meters.std_dev is not self.meters.std_dev:
            parents = stiff_parents(network, new._branch_precision())
            if not np.array_equal(parent_array(parents, self.n_variables), self.parent):
                return None
        own, far = network.terminal_admittance.T
        coefficient = new._spread(own, far, len(self.sites.variable))
        coefficient[self._own] += new.admittance
        extra = self.sites.variable >= network.n_nodes
        coefficient[extra] = self.sites.coefficient[extra]
        coefficient[gather(self.sites.start, new._dry_ammeters(self.sites.kind))[0]] = 0.0
        new.sites = self.sites._replace(coefficient=coefficient)
        return new

    def _sort_out_ammeters(self) -> None:
        """Keep the ammeters on elements and couplers whose current is a sum of branch currents."""
        meters = self.meters
        off_branch = meters.live & (meters.quantity == I) & (meters.terminal < 0)
        if off_branch.any():
            rows = np.flatnonzero(off_branch)
            self.n_sites = len(rows)
            self._compose(rows, rows[:0])
            off_branch[rows] = np.diff(self.extras.indptr) > 0
            off_branch[rows] |= np.diff(self.terminals.indptr) == 0
            meters.put_aside(off_branch, "this current does not follow from the branch currents")

    def _compose(self, row: Integers, held: Integers) -> None:
        """Fill `terminals`, `extras` and `admittance`, from one `row` of each metered site."""
        network, meters, injections = self.network, self.meters, self.injections
        table, position, terminal = meters.table[row], meters.position[row], meters.terminal[row]
        is_power = (meters.quantity[row] // 2 == POWER) & ~meters.is_forecast[row]
        on_bus, on_branch = np.flatnonzero(is_power & (table == 0)), np.flatnonzero(terminal >= 0)
        on_part = np.flatnonzero(injections.of_row[row] >= 0)
        sign = np.array([ELEMENT_SIGNS.get(name, 1.0) for name in TABLES])[table[on_part]]
        entry, owner = gather(injections.at_bus.indptr, position[on_bus])
        parts = self._matrix(
            len(injections.bus),
            (on_bus[owner], injections.at_bus.indices[entry], 1.0),
            (on_part, injections.of_row[row[on_part]], sign),
            _triplets(injections.through[row]),
        )
        site, variable, value = _triplets(parts @ injections.value)
        is_extra = variable >= network.n_nodes
        self.extras = self._matrix(
            len(injections.free),
            (site[is_extra], variable[is_extra] - network.n_nodes, value[is_extra]),
        )

        # What a node draws is what its branches and shunts do not.
        site = np.append(site[~is_extra], len(row) + np.arange(len(held)))
        node, drawn = np.append(variable[~is_extra], held), np.ones(len(site))
        drawn[: len(site) - len(held)] = value[~is_extra]
        entry, owner = gather(network.incidence.indptr, node)
        terms: list[_Terms] = [
            (on_branch, terminal[on_branch], 1.0),
            (site[owner], network.incidence.indices[entry], -drawn[owner]),
        ]
        self.admittance = sum_by(site, -drawn * network.node_shunt[node], self.n_sites)
        if injections.behind.nnz:
            terms.append(_triplets(injections.behind[row] @ network.bus_incidence))
            self.admittance[: len(row)] += injections.behind[row] @ network.bus_shunt
        for name, shunts in network.shunt_elements.items():
            metered = np.flatnonzero(table == TABLES.index(name))
            self.admittance[metered] += shunts.admittance[position[metered]]
        sources = np.flatnonzero(table == TABLES.index("xward"))
        terms.append((sources, network.terminals("xward", position[sources], 0), 1.0))
        if self.includes_shunts:
            self.admittance[on_bus] += network.bus_shunt[position[on_bus]]
            site_of = np.full(len(network.bus_node), -1)
            site_of[position[on_bus]] = on_bus
            ends = network.terminals("xward", np.flatnonzero(network.source_node >= 0), 0)
            site = site_of[network.terminal_bus[ends]]
            terms.append((site[site >= 0], ends[site >= 0], 1.0))
        self.terminals = self._matrix(network.ends.size, *terms)

    def _matrix(self, width: int, *terms: _Terms) -> sparse.csr_array:
        site, column = (np.concatenate([term[k] for term in terms]) for k in range(2))
        value = np.concatenate([np.broadcast_to(term[2], len(term[0])) for term in terms])
        matrix = sparse.csr_array((value, (site, column)), shape=(self.n_sites, width))
        matrix.eliminate_zeros()
        return matrix

    def _enter(self, kind: Integers) -> None:
        """List each site's variables, with the ancestors of those that have a parent."""
        network, width = self.network, self.n_variables
        site, terminal, _ = self._terms = _triplets(self.terminals)
        extra_site, extra, extra_sign = _triplets(self.extras)
        n_parts, forecasts = len(extra), self.meters.forecasts
        if forecasts is not None:
            row, factor, coefficient = forecasts.terms(self.meters.values)
            live = self.meters.live[row]
            extra_site = np.append(extra_site, self.rows.slot[row[live]] >> 1)
            extra = np.append(extra, len(self.injections.free) + factor[live])
            extra_sign = np.append(extra_sign, coefficient[live])
        coupled_site, coupled_node, coupling = self._couplings()
        groups = [
            np.arange(self.n_sites) * width + self.site_node,
            site * width + network.ends.ravel()[terminal ^ 1],
            extra_site * width + network.n_nodes + extra,
            coupled_site * width + coupled_node,
        ]
        parents = stiff_parents(network, self._branch_precision())
        self.parent = parent_array(parents, width)
        above = np.concatenate(groups)
        while parents and len(above):
            above = above[self.parent[above % width] >= 0]
            above = above - above % width + self.parent[above % width]
            groups.append(above)
        keys = np.concatenate(groups)
        order = np.argsort(keys, kind="stable")
        is_new = np.diff(keys[order], prepend=-1) > 0
        entry = np.empty(len(keys), dtype=np.int64)
        entry[order], keys = np.cumsum(is_new) - 1, keys[order][is_new]
        sizes = np.cumsum([len(group) for group in groups[:4]])
        self._own, self._far, extra_entry, coupled, _ = np.split(entry, sizes)

        variable = keys % width
        own, far = network.terminal_admittance.T
        coefficient = self._spread(own, far, len(keys))
        coefficient[self._own] += self.admittance
        np.add.at(coefficient, coupled, coupling)
        coefficient[extra_entry] = extra_sign
        self.factor_entry = extra_entry[n_parts:]
        start = np.searchsorted(keys, np.arange(self.n_sites + 1) * width)
        coefficient[gather(start, self._dry_ammeters(kind))[0]] = 0.0
        self.sites = Sites(
            kind, as_indices(start), as_indices(variable), as_indices(self._own), coefficient
        )

        children = np.array(list(parents), dtype=np.int64)
        seniority = np.zeros(width, dtype=np.int64)
        seniority[children] = np.arange(len(children))
        child = np.flatnonzero(self.parent[variable] >= 0)
        child = child[np.argsort(-seniority[variable[child]], kind="stable")]
        target = np.searchsorted(keys, keys[child] - variable[child] + self.parent[variable[child]])
        self.offsets = Offsets(children, self.parent[children], child, target)

    def _couplings(self) -> tuple[Integers, Integers, Complexes]:
        """List further coefficients, by site and node. Only phases have any."""
        return np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, complex)

    def _dry_ammeters(self, kind: Integers) -> Integers:
        """List the sites that read only the magnitude of a current which is always zero."""
        lone = kind == CURRENT
        lone[self.rows.slot[self.meters.live & self.meters.is_angle] >> 1] = False
        if lone.any():
            wet = ~dry_terminals(self.network, self.injections.zero)
            lone &= (abs(self.terminals) @ wet == 0) & (self.admittance == 0)
        return np.flatnonzero(lone)

    def _branch_precision(self) -> Floats:
        """Return 1 / std_dev, in MVA, of the best meter that sees each branch."""
        meters, (site, terminal, _) = self.meters, self._terms
        weight = (meters.std_dev * meters.scale) ** -2.0 * (meters.live & ~meters.is_angle)
        by_site = self.rows.by_slot(weight, self.n_sites + 1)
        precision = np.zeros(len(self.network.ends))
        np.maximum.at(precision, terminal // 2, np.sqrt(by_site[site, 0] + by_site[site, 1]))
        return precision

    def _spread(self, own: Complexes, far: Complexes, n_entries: int) -> Complexes:
        """Add up the terminals' coefficients for their own and far nodes, entry by entry."""
        site, terminal, sign = self._terms
        total = sum_by(self._own[site], sign * own[terminal], n_entries)
        return total + sum_by(self._far, sign * far[terminal], n_entries)

    @cached_property
    def pattern(self) -> sparse.csr_array:
        """Sites by variables: the coefficients of `sites` as a matrix."""
        indices = (self.sites.variable.astype(np.int32), self.sites.start.astype(np.int32))
        shape = (self.n_sites, self.n_variables)
        return sparse.csr_array((self.sites.coefficient, *indices), shape=shape)

    def ac_model(self) -> AcModel:
        """Build the exact model."""
        return AcModel(self.sites, self.offsets, self.network.n_nodes)

    def start_model(self) -> LinearModel:
        """Build the AC model's linearization at no load."""
        network = self.network
        return self._linear_model(network.series / abs(network.tap)[:, None], network.shunt)

    def lossy_model(self, losses: Complexes) -> LinearModel:
        """Build the `start_model` in which each branch also draws some MVA, half at either end."""
        network = self.network
        shunt = network.shunt + losses.conj()[:, None] / 2
        return self._linear_model(network.series / abs(network.tap)[:, None], shunt)

    def dc_model(self) -> LinearModel:
        """Build the lossless model of ``pp.rundcpp``. Only its angles and P have a meaning."""
        slope = np.repeat(-1j * dc_susceptance(self.network)[:, None], 2, axis=1)
        return self._linear_model(slope, np.zeros_like(slope))

    def _linear_model(self, slope: Complexes, shunt: Complexes) -> LinearModel:
        network = self.network
        ratio = np.log(abs(network.tap)) + 1j * network.shift
        at_rest = (shunt + slope * np.outer(ratio, [-1, 1])).ravel()
        site, terminal, sign = self._terms
        return LinearModel(
            self.sites,
            self.offsets,
            network.n_nodes,
            self._spread(slope.ravel(), -slope.ravel(), len(self.sites.variable)),
            self.admittance + sum_by(site, sign * at_rest[terminal], self.n_sites),
        )


def per_layout(build: Callable[[Layout], _Built]) -> Callable[[Layout], _Built]:
    """Keep what a function builds for as long as its layout lives. It must not refer to that."""
    built: WeakKeyDictionary[Layout, _Built] = WeakKeyDictionary()

    @wraps(build)
    def kept(layout: Layout) -> _Built:
        if layout not in built:
            built[layout] = build(layout)
        return built[layout]

    return kept


def dc_susceptance(network: Network) -> Floats:
    """Return each branch's MW per radian in the DC model."""
    reactance = np.where(network.active, (1 / network.series[:, 0]).imag, np.inf)
    for table, span in network.rows.items():
        if not reactance[span].all():
            where = listing("row", network.labels[table][reactance[span] == 0])
            raise EstimationError(f"The DC model needs a reactance in {where} of net.{table}.")
    return 1 / (reactance * abs(network.tap))


def _triplets(matrix: sparse.csr_array) -> tuple[Integers, Integers, Floats]:
    row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return row, matrix.indices.astype(np.int64), matrix.data
