"""What the three-phase model adds to the sites: sums of them, and meters on other phases."""

from __future__ import annotations

from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pp_robust_se.numerics.kernel import Floats, Integers, as_indices
from pp_robust_se.numerics.model import AcModel, Model, Offsets, Sites
from pp_robust_se.numerics.sparse.gain import gather

# A *wiring* says where the phases that are recorded as a, b and c really are. The first is right.
WIRINGS = np.array(list(permutations(range(3))))


def _entries(sites: Sites, site: Integers, variable: Integers, width: int) -> Integers:
    """Find where some sites list some variables; -1 if they do not."""
    keys = np.repeat(np.arange(len(sites.kind)), np.diff(sites.start)) * width + sites.variable
    wanted = site * width + variable
    entry = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[entry] == wanted, entry, -1)


class Sums:
    """Sites that read a weighted sum of other sites, such as the total of three phases.

    `weight` is (members, 2). A sum must list all its members' variables. Its coefficients become
    the added sizes of theirs, which say no more than how much it could read.
    """

    def __init__(self, sites: Sites, total: Integers, member: Integers, weight: Floats) -> None:
        entry, owner = gather(sites.start, member)
        width = int(sites.variable.max()) + 1
        target = _entries(sites, total[owner], sites.variable[entry].astype(np.int64), width)
        slots, cleared = np.unique(total), gather(sites.start, np.unique(total))[0]
        sites.coefficient[cleared] = 0.0
        np.add.at(sites.coefficient, target, abs(sites.coefficient[entry]))
        self._values = self._sum(slots, total, member, weight, len(sites.kind))
        self._jacobian = self._sum(cleared, target, entry, weight[owner], len(sites.variable))

    @staticmethod
    def _sum(
        written: Integers, target: Integers, source: Integers, weight: Floats, size: int
    ) -> tuple[Integers, sparse.csr_array]:
        def halves(index: Integers) -> Integers:
            return (2 * index[:, None] + np.arange(2)).ravel()

        places = halves(np.searchsorted(written, target)), halves(source)
        shape = 2 * len(written), 2 * size
        return halves(written), sparse.csr_array((weight.ravel(), places), shape=shape)

    def fill(self, values: Floats, jacobian: Floats) -> None:
        """Overwrite the sums' values and their blocks of the Jacobian."""
        for flat, (written, matrix) in (
            (values.reshape(-1), self._values),
            (jacobian.reshape(-1, 2), self._jacobian),
        ):
            if len(written):
                flat[written] = matrix @ flat


class Places(NamedTuple):
    """The meters that may be wired otherwise than recorded, each as a group of sites.

    The state holds each one's wiring, in a variable that no fit moves. The grid looks the same from
    every phase, so a site reads the next phase if its coefficients move to the next phase's nodes.
    """

    of_site: Integers  # or -1
    phase: Integers  # of each site, as recorded
    following: Integers  # for each entry, that of the next phase's node; or itself
    first_variable: int

    @classmethod
    def of(cls, sites: Sites, of_site: Integers, n_phase_nodes: int, first_variable: int) -> Places:
        """Prepare for sites that list all three phases of each node that they depend on."""
        variable = sites.variable.astype(np.int64)
        site = np.repeat(np.arange(len(sites.kind)), np.diff(sites.start))
        onward = np.where(
            variable < n_phase_nodes, variable + 1 - 3 * (variable % 3 == 2), variable
        )
        following = _entries(sites, site, onward, first_variable)
        following = np.where(following < 0, np.arange(len(variable)), following)
        return cls(of_site, variable[sites.own] % 3, following, first_variable)

    def wirings(self, state: Floats) -> Integers:
        """Read each place's wiring from a state."""
        return np.nan_to_num(state[self.first_variable :, 0]).astype(np.int64)

    def turns(self, wirings: Integers) -> Integers:
        """Count, for each site, by how many phases it has moved on."""
        return (WIRINGS[np.append(wirings, 0)[self.of_site], self.phase] - self.phase) % 3

    def turned(self, sites: Sites, turns: Integers) -> Sites:
        """Move each site on by so many phases."""
        own, coefficient = sites.own.astype(np.int64), sites.coefficient.copy()
        for step in (1, 2):
            site = np.flatnonzero(turns >= step)
            entry = gather(sites.start, site)[0]
            moved = coefficient[entry]
            coefficient[entry] = 0.0
            np.add.at(coefficient, self.following[entry], moved)
            own[site] = self.following[own[site]]
        return sites._replace(own=as_indices(own), coefficient=coefficient)


class Summed:
    """A model with its sums."""

    def __init__(self, model: Model, sums: Sums) -> None:
        self._model, self._sums = model, sums

    def evaluate(self, state: Floats, anchor: Floats | None = None) -> tuple[Floats, Floats]:
        """Return the values and the Jacobian, which the next call overwrites. Change neither."""
        values, jacobian = self._model.evaluate(state, anchor)
        self._sums.fill(values, jacobian)
        return values, jacobian


class PhaseModel(Summed):
    """The exact model, with each meter wired as the state says."""

    def __init__(
        self, sites: Sites, offsets: Offsets, n_nodes: int, sums: Sums, places: Places
    ) -> None:
        super().__init__(AcModel(sites, offsets, n_nodes), sums)
        self._sites, self._offsets, self._n_nodes, self._places = sites, offsets, n_nodes, places
        self._recorded, self._rewired, self._wirings = self._model, self._model, b""

    def evaluate(self, state: Floats, anchor: Floats | None = None) -> tuple[Floats, Floats]:
        """Return the values and the Jacobian, which the next call overwrites. Change neither."""
        places = self._places
        codes = state[places.first_variable :, 0]
        if (is_rewired := codes.any()) and codes.tobytes() != self._wirings:
            sites = places.turned(self._sites, places.turns(places.wirings(state)))
            self._rewired = AcModel(sites, self._offsets, self._n_nodes)
            self._wirings = codes.tobytes()
        self._model = self._rewired if is_rewired else self._recorded
        return super().evaluate(state, anchor)
