"""What rewiring some meters would do to a fit's sum of squares, to first order.

A *move* gives one place another wiring. That shifts what a few rows and constraints should read by
known amounts, and one solve gives the residuals e that this leaves. With the residuals r and the
weights W, a set of moves changes the sum of squares by -2 sum(r' W e) + |sum(e)|^2.
"""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from pp_robust_se.faults.kinds import phase
from pp_robust_se.faults.residuals import Examination
from pp_robust_se.fitting.problem import Problem
from pp_robust_se.metering.layout import Layout, per_layout
from pp_robust_se.metering.phases.layout import PhaseLayout
from pp_robust_se.numerics.kernel import Floats, Integers, Mask, dot, wrap
from pp_robust_se.numerics.model import VOLTAGE
from pp_robust_se.numerics.phases import WIRINGS

MOST_MOVES = 192  # that are compared with each other at a time
_MOST_WORK = 10_000_000  # moves times sites
_PROMISING = 3.0
_NEGLIGIBLE = 3e-4  # of a move's largest residual: the rest of a large grid
_MADE_UP = 10.0  # the sensitivity of a rejected row
_DISCOUNT = 0.3  # on the guess at a move's |e|^2, lest a right one be passed over


class Choices(NamedTuple):
    """The wirings that make a difference, for one layout."""

    place_of_row: Integers  # or -1
    allowed: Mask  # (places, wirings): a meter on one phase has only two others to go to
    listed: Mask  # (places, wirings): it puts the customer where the net has it


@per_layout
def choices(given: Layout) -> Choices:
    """Return them."""
    layout = cast(PhaseLayout, given)
    named = layout.meters.live & (layout.phase >= 0)
    place = np.where(named, layout.places.of_site[layout.rows.slot >> 1], -1)
    used = np.zeros((len(layout.listed_on), 3), dtype=bool)
    used[place[place >= 0], layout.phase[place >= 0]] = True
    lone, target = used.sum(axis=1) == 1, WIRINGS[:, used.argmax(axis=1)].T
    staying, moved = (np.arange(3) == WIRINGS).sum(axis=1), target != used.argmax(axis=1)[:, None]
    allowed = ~lone[:, None] | (staying == 3) | ((staying == 1) & moved)
    return Choices(place, allowed, lone[:, None] & (target == layout.listed_on[:, None]))


def prices(layout: PhaseLayout, price: float) -> Floats:
    """Return what each wiring of each place costs, if a gross error costs `price`."""
    cost = np.where(choices(layout).listed, phase.LISTED_PRICE, price + phase.PRICE)
    cost[:, 0] = 0.0
    return cost


class Effects(NamedTuple):
    """Some moves in one fit, or in several. Rejected rows come back if the moves make them fit."""

    pull: Floats  # (moves,): r' W e
    overlap: Floats  # (moves, moves): e' W e
    rejected: Floats  # (rejected rows,): their normalized residuals
    relief: Floats  # (moves, rejected rows): what each move takes from those

    @classmethod
    def joined(cls, parts: list[Effects]) -> Effects:
        """Add up the effects of the same moves in several fits."""
        pull, overlap, rejected, relief = zip(*parts, strict=True)
        return cls(np.sum(pull, 0), np.sum(overlap, 0), np.hstack(rejected), np.hstack(relief))

    def changes(self, made: Mask, place: Integers, toll: Floats, price: float) -> Floats:
        """Return what toggling each move costs, given those `made`. A place takes only one."""
        ousted = made & (place[:, None] == place)
        step = np.diag(1.0 * ~made) - ousted
        pull = self.pull - self.overlap @ made
        change = step @ (toll - 2 * pull) + ((step @ self.overlap) * step).sum(axis=1)
        left = self.rejected - made @ self.relief
        after = np.minimum((left - step @ self.relief) ** 2, price).sum(axis=1)
        return change + after - np.minimum(left**2, price).sum()

    def best(self, place: Integers, toll: Floats, price: float) -> Mask:
        """Choose moves, one by one for as long as that lowers the cost. Each has its `toll`."""
        made = np.zeros(len(place), dtype=bool)
        for _ in range(4 * len(place)):
            change = self.changes(made, place, toll, price)
            move = int(change.argmin())
            if change[move] > -1e-6:
                break
            made[place == place[move]] &= np.flatnonzero(place == place[move]) == move
            made[move] = not made[move]
        return made


class Moves:
    """The moves from the wirings of the latest fit. They are numbered 6 * place + wiring."""

    def __init__(self, problem: Problem, exam: Examination) -> None:
        self._problem, self._exam = problem, exam
        self._layout = layout = cast(PhaseLayout, problem.layout)
        self.wirings = layout.places.wirings(exam.fit.state)
        self._root = np.sqrt(exam.fit.readings.nominal)
        self._weight = layout.rows.by_slot(exam.fit.readings.weight, layout.n_sites)
        places, site = layout.places, np.arange(layout.n_sites)
        present = WIRINGS[np.append(self.wirings, 0)[places.of_site]]
        self._now, self._then = present[site, places.phase], WIRINGS[:, places.phase]
        values = self._values_on_each_phase()

        # A lone site is compared with its new phase, though it keeps its Jacobian. Where all three
        # phases have a site, each stays on its phase and gets the reading that moves there.
        group = 3 * (places.of_site + 1) + layout.sites.kind
        self._stays = self._whole(group)
        force = layout.rows.by_slot(exam.fit.readings.weight * exam.fit.residual, layout.n_sites)
        sums = np.zeros((2, group.max() + 1, 3, 2))
        np.add.at(sums[0], (group, places.phase), force)
        np.add.at(sums[1], (group, places.phase), self._weight)
        residual = sums[0] / np.maximum(sums[1], 1e-300)
        arriving = np.argsort(WIRINGS, axis=1)[:, self._now]
        own = values[self._now, site]
        self._shift = np.where(
            self._stays[:, None],
            own
            + residual[group, places.phase]
            - (values[present[site, arriving], site] + residual[group, arriving]),
            values[self._then, site] - own,
        )
        angles = layout.rows.slot[layout.meters.is_angle] >> 1
        self._shift[:, angles, 0] = wrap(self._shift[:, angles, 0])
        # Where the fit has made up a customer's power, it is not known what would move.
        site = layout.rows.slot[exam.rejected & (exam.sensitivity > _MADE_UP)] >> 1
        unknown = places.of_site[site[layout.moves_injection[site]]]
        self._shift[:, np.isin(places.of_site, np.append(unknown, -1))] = 0.0

    def _values_on_each_phase(self) -> Floats:
        """Return what each site would read on the phases a, b and c: (3, sites, 2).

        Reading the next phase is the same as reading a grid whose phases have moved back by one.
        """
        layout, state, turned = self._layout, self._exam.fit.state.copy(), []
        state[layout.places.first_variable :] = 0.0
        phases = state[: layout.network.n_phase_nodes].reshape(-1, 3, 2)
        for _ in range(3):
            turned.append(self._problem.evaluate(state)[0])
            phases[:] = np.roll(phases, -1, axis=1)
        turns = (np.arange(3)[:, None] - layout.places.phase) % 3
        return np.array(turned)[turns, np.arange(layout.n_sites)]

    def _whole(self, group: Integers) -> Mask:
        """Mark the sites of the groups that have all three phases, and no rejected row."""
        layout = self._layout
        found = np.zeros((group.max() + 1, 3), dtype=bool)
        found[group, layout.places.phase] = True
        whole = np.asarray(found.all(axis=1))
        whole[group[layout.moves_injection]] = True
        whole[group[layout.rows.slot[self._exam.rejected] >> 1]] = False
        return whole[group]

    def promise(self, price: float) -> Floats:
        """Guess generously what each move gains, (places, wirings), from its own rows alone."""
        layout, exam, system = self._layout, self._exam, self._problem.gain
        force = layout.rows.by_slot(self._root * exam.scaled * exam.inside, layout.n_sites)
        multiplier = system.solve(system.jacobian, force)[1]
        force[layout.constraints.site] = -multiplier * exam.fit.readings.binding
        by_site = 2 * (self._shift * force).sum(axis=2)
        shift = self._shift.reshape(len(WIRINGS), -1)[:, layout.rows.slot] * self._root
        by_row = np.where(
            exam.inside, -_DISCOUNT * exam.sensitivity * shift**2, price * exam.rejected
        )
        gain, place = np.zeros((len(self.wirings) + 1, len(WIRINGS))), choices(layout).place_of_row
        np.add.at(gain, layout.places.of_site, by_site.T)
        np.add.at(gain, place, by_row.T)
        strain = np.zeros(len(gain))
        np.maximum.at(strain, place, np.minimum(exam.normalized**2, price))
        return np.maximum(gain, strain[:, None] - _PROMISING)[:-1]

    def effects(self, moves: Integers) -> tuple[Effects, sparse.csr_array]:
        """Work out some moves. Also returns their residuals e, (moves, rows), in std_dev."""
        exam, pull = self._exam, np.empty(len(moves))
        force, out = exam.scaled * exam.inside, np.flatnonzero(exam.rejected)
        relief = np.empty((len(moves), len(out)))
        rows, values = [np.zeros(0, dtype=np.int64)], [np.zeros(0)]
        for number, move in enumerate(moves.tolist()):
            residual = self._residuals(*divmod(move, len(WIRINGS))) * self._root
            pull[number], relief[number], size = dot(residual, force), residual[out], abs(residual)
            rows.append(np.flatnonzero(size > _NEGLIGIBLE * size.max()))
            values.append(residual[rows[-1]])
        entries = np.concatenate(values), np.concatenate(rows), np.cumsum(list(map(len, rows)))
        left = sparse.csr_array(entries, shape=(len(moves), len(force)))
        inside, spread = left.copy(), np.sqrt(exam.sensitivity[out])
        inside.data *= exam.inside[inside.indices]
        overlap = (inside @ inside.T).toarray()
        return Effects(pull, overlap, exam.scaled[out] / spread, relief / spread), left

    def _residuals(self, place: int, wiring: int) -> Floats:
        layout, system = self._layout, self._problem.gain
        sites = np.flatnonzero(layout.places.of_site == place)
        shift = np.zeros_like(self._weight)
        shift[sites] = self._shift[wiring, sites]
        held = shift[layout.constraints.site] * self._exam.fit.readings.binding
        lone = sites[~self._stays[sites] & (layout.sites.kind[sites] == VOLTAGE)]
        if len(lone) and layout.moves_injection[sites].any():
            # The load takes its own voltage drop along to the voltmeter's new phase.
            step = system.solve(system.jacobian, self._weight * shift * self._stays[:, None], held)[
                0
            ]
            layout.offsets.expand(step)
            node = layout.site_node[lone] // 3 * 3
            shift[lone] -= step[node + self._then[wiring, lone]] - step[node + self._now[lone]]
        step = system.solve(system.jacobian, self._weight * shift, held)[0]
        return (shift - system.multiply(system.jacobian, step)).ravel()[layout.rows.slot]


def shortlist(layout: PhaseLayout, promise: Floats, wirings: Integers) -> Integers:
    """Pick the moves to work out: the promising ones, and all of the places that are in doubt."""
    known = choices(layout)
    promise = np.where((wirings > 0)[:, None] | known.listed, np.maximum(promise, 9.0), promise)
    promise[~known.allowed] = promise[np.arange(len(wirings)), wirings] = 0.0
    moves = np.flatnonzero(promise > _PROMISING)
    most = int(np.clip(_MOST_WORK // layout.n_sites, MOST_MOVES // 8, MOST_MOVES))
    return moves[np.argsort(-promise.ravel()[moves], kind="stable")[:most]]


def rewired(wirings: Integers, moves: Integers) -> Integers:
    """Make some moves."""
    wirings = wirings.copy()
    wirings[moves // len(WIRINGS)] = moves % len(WIRINGS)
    return wirings


def tolls(cost: Floats, wirings: Integers, moves: Integers) -> Floats:
    """Return how each move changes the price of its place's wiring, given `prices`."""
    place = moves // len(WIRINGS)
    return cost.ravel()[moves] - cost[place, wirings[place]]


def real_phases(layout: PhaseLayout, wirings: Integers) -> Integers:
    """Return the phase that each row reads with some wirings; -1 for a total."""
    wiring = np.append(wirings, 0)[choices(layout).place_of_row]
    return np.where(layout.phase >= 0, WIRINGS[wiring, layout.phase], -1)
