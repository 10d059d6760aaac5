"""What rewiring some meters would do to a fit's sum of squares, to first order.

A *move* gives one place another wiring. That shifts what a few rows and constraints should read by
known amounts, and one solve gives the residuals e that this leaves. With the residuals r and the
weights W, a set of moves changes the sum of squares by -2 sum(r' W e) + |sum(e)|^2.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from pp_robust_se.faults.kinds import phase
from pp_robust_se.faults.residuals import Examination
from pp_robust_se.fitting.problem import Problem
from pp_robust_se.metering.layout import Layout, per_layout
from pp_robust_se.metering.phases.layout import PhaseLayout
from pp_robust_se.numerics.kernel import Floats, Integers, Mask, wrap
from pp_robust_se.numerics.phases import WIRINGS

MOST_MOVES = 192  # that are compared with each other at a time
_PROMISING = 3.0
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
        # Reading the next phase is the same as reading a grid whose phases have moved back by one.
        state, values = exam.fit.state.copy(), []
        state[layout.places.first_variable :] = 0.0
        for _ in range(3):
            values.append(problem.solver.model.evaluate(state)[0])
            phases = state[: layout.network.n_phase_nodes].reshape(-1, 3, 2)
            phases[:] = np.roll(phases, -1, axis=1)
        site, places = np.arange(layout.n_sites), layout.places
        turned, turns = np.array(values), (WIRINGS[:, places.phase] - places.phase) % 3
        self._shift = turned[turns, site] - turned[places.turns(self.wirings), site]
        angles = layout.rows.slot[layout.meters.is_angle] >> 1
        self._shift[:, angles, 0] = wrap(self._shift[:, angles, 0])

    @cached_property
    def _row_shift(self) -> Floats:
        """What each wiring adds to the rows of its place, (wirings, rows), in std_dev."""
        return self._shift.reshape(len(WIRINGS), -1)[:, self._layout.rows.slot] * self._root

    def promise(self, price: float) -> Floats:
        """Guess generously what each move gains, (places, wirings), from its own rows alone."""
        layout, exam, system = self._layout, self._exam, self._problem.solver.system
        force = layout.rows.by_slot(self._root * exam.scaled * exam.inside, layout.n_sites)
        multiplier = system.solve(system.jacobian, force)[1]
        force[layout.constraints.site] = -multiplier * exam.fit.readings.binding
        by_site = 2 * (self._shift * force).sum(axis=2)
        squares = exam.sensitivity * self._row_shift**2
        by_row = np.where(exam.inside, -_DISCOUNT * squares, price * exam.rejected)
        gain = np.zeros((len(self.wirings) + 1, len(WIRINGS)))
        np.add.at(gain, layout.places.of_site, by_site.T)
        np.add.at(gain, choices(layout).place_of_row, by_row.T)
        return gain[:-1]

    def effects(self, moves: Integers) -> tuple[Effects, Floats]:
        """Work out some moves. Also returns their residuals e, (moves, rows), in std_dev."""
        layout, exam, system = self._layout, self._exam, self._problem.solver.system
        readings, held = exam.fit.readings, layout.constraints.site
        weight = layout.rows.by_slot(readings.weight, layout.n_sites)
        left = np.empty((len(moves), len(self._root)))
        for number, (place, wiring) in enumerate(zip(*np.divmod(moves, len(WIRINGS)), strict=True)):
            shift = self._shift[wiring] * (layout.places.of_site == place)[:, None]
            step = system.solve(system.jacobian, weight * shift, shift[held] * readings.binding)[0]
            shift -= system.multiply(system.jacobian, step)
            left[number] = shift.ravel()[layout.rows.slot] * self._root
        inside, out = left[:, exam.inside], exam.rejected
        spread = np.sqrt(exam.sensitivity[out])
        found = Effects(
            inside @ exam.scaled[exam.inside],
            inside @ inside.T,
            exam.scaled[out] / spread,
            left[:, out] / spread,
        )
        return found, left


def shortlist(layout: PhaseLayout, promise: Floats, wirings: Integers) -> Integers:
    """Pick the moves to work out: the promising ones, and all of the places that are in doubt."""
    known = choices(layout)
    promise = np.where((wirings > 0)[:, None] | known.listed, np.maximum(promise, 9.0), promise)
    promise[~known.allowed] = promise[np.arange(len(wirings)), wirings] = 0.0
    moves = np.flatnonzero(promise > _PROMISING)
    return moves[np.argsort(-promise.ravel()[moves], kind="stable")[:MOST_MOVES]]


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
