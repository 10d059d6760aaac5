"""The search for a wrong model: the best candidates are fitted in full, and their costs compete.

A model's cost is that of the method's solution on it, plus what its idle meters read, plus a price
for each correction. A correction must beat the meters' faults by more than a tie. Once made, it
is kept from frame to frame for as long as the readings favour it by that much.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_robust_se.errors import listing
from pp_robust_se.faults.model import places
from pp_robust_se.faults.model.candidate import Candidate
from pp_robust_se.faults.model.findings import BY_METERS, BY_THE_NET, Finding, of_rivals
from pp_robust_se.faults.model.ranking import Ranking
from pp_robust_se.faults.model.scene import Scene
from pp_robust_se.faults.review import largest_objective
from pp_robust_se.faults.tuning import AGAINST_THE_NET, TIE
from pp_robust_se.grid.branches import Net, bus_positions
from pp_robust_se.grid.states import Change, value_of
from pp_robust_se.metering.meters import V
from pp_robust_se.numerics.kernel import Integers

_FITS = {False: (8, 32), True: (3, 8)}  # the most in a round and in a frame, by whether it is large
_SLACK = 0.2  # of a gain: how far the first order may undervalue a rival
_HOPELESS = (
    0.15,
    40,
)  # with more than this share and number of rejected rows, no one error is the cause
_LOOKS_AHEAD = 2
_USUAL_PRICE = 16.0  # many faulty meters make one more cheaper, but not an error of the net
_APART = 0.005  # pu
_HELD = 0.01  # pu: how well a source holds its voltage
_UNSEEN = "the readings would not determine the state then"


class Correction(NamedTuple):
    """An accepted candidate."""

    candidate: Candidate
    price: float
    findings: tuple[Finding, ...] = ()


class Model(NamedTuple):
    """Some corrections, and the frame as it is explained with them."""

    corrections: tuple[Correction, ...]
    scene: Scene

    @property
    def cost(self) -> float:
        """That of the scene, with the prices of the corrections."""
        return self.scene.cost + sum(one.price for one in self.corrections)

    def gain_over(self, other: Model) -> float:
        """Return by how much it is cheaper than another."""
        if self.cost == np.inf:
            return -np.inf
        gain, rescaled = other.cost - self.cost, self.scene.solution.rescaled
        if rescaled != other.scene.solution.rescaled:
            gain += self.scene.unclaimed - other.scene.unclaimed
        return gain


class _Offer(NamedTuple):
    """A candidate, as it would change the present corrections."""

    candidate: Candidate
    group: int
    corrections: tuple[Correction, ...]
    price: float  # what it adds to theirs
    margin: float  # by which it must win

    @property
    def hope(self) -> float:
        return self.candidate.hope - self.price

    @property
    def gain(self) -> float:
        return self.candidate.gain - self.price


def changes_of(corrections: tuple[Correction, ...]) -> tuple[Change, ...]:
    """List what some corrections change."""
    return tuple(change for one in corrections for change in one.candidate.changes)


class ModelSearch:
    """The search of one frame.

    Parameters
    ----------
    net
        As the user has it.
    explain
        Explains the frame with some changes to that net; None if it cannot be estimated then. It
        may be given a scene to start from, and those of its rejected rows to take back.
    allowed
        Tells whether a change may be made.

    Attributes
    ----------
    ties : list of (Candidate, Finding list)
        After `run`: the errors that were not corrected, as something else fits as well.
    """

    def __init__(
        self,
        net: Net,
        explain: Callable[[tuple[Change, ...], Scene | None, Sequence[int]], Scene | None],
        allowed: Callable[[Change], bool],
    ) -> None:
        self._net, self._explain, self._allowed = net, explain, allowed
        self._fits = 0
        self.ties: list[tuple[Candidate, list[Finding]]] = []

    def run(self, start: Model) -> Model:
        """Improve on a model, whose corrections are those of the last frame."""
        kept = tuple(one._replace(price=TIE) for one in start.corrections)
        start = start._replace(corrections=kept)
        if _is_hopeless(start.scene):
            return start
        best = self._descend(start)
        for correction in (one for one in kept if any(one is other for other in best.corrections)):
            # A correction that was picked from a tie can stand in the way of the true one.
            if _is_in_trouble(best.scene, correction):
                ties, others = self.ties, tuple(c for c in best.corrections if c is not correction)
                without = self._fitted(others)
                without = without and self._descend(without)
                best, self.ties = (
                    (without, self.ties)
                    if without and without.gain_over(best) > 0
                    else (best, ties)
                )
        if best.scene is not start.scene and not _is_credible(best.scene, start.scene):
            self.ties = []
            return start
        return best

    def _fitted(
        self,
        corrections: tuple[Correction, ...],
        warm: Scene | None = None,
        freed: Sequence[int] = (),
    ) -> Model | None:
        self._fits += 1
        scene = self._explain(changes_of(corrections), warm, freed)
        return None if scene is None else Model(corrections, scene)

    def _descend(self, model: Model) -> Model:
        """Make the best change while there is one. The last round's ties stand."""
        self.ties = []
        while better := self._round(model):
            model = better
        return model

    def _round(self, model: Model, looking_ahead: bool = True) -> Model | None:
        scene = model.scene
        large = scene.is_large
        limit = min(self._fits + _FITS[large][0], _FITS[large][1])
        tried: list[tuple[_Offer, Model | None, float]] = []
        untried, best = [], TIE
        offers = self._offers(model)
        for offer in (one for one in offers if not one.candidate.transfer):
            can_win = offer.hope > offer.margin or not scene.fit.converged
            can_tie = offer.candidate.vague and not large and offer.hope > -TIE
            in_reach = best <= TIE or offer.hope > (1 - _SLACK) * best - 2 * TIE
            key = changes_of(offer.corrections), tuple(offer.candidate.freed)
            if not ((can_win or can_tie) and in_reach and self._fits < limit):
                untried.append(offer)
            elif scene.wiring.is_due(key):
                rival = self._fitted(
                    offer.corrections, scene if large else None, offer.candidate.freed
                )
                gain = rival.gain_over(model) if rival else -np.inf
                if (
                    rival
                    and offer.margin
                    and len(rival.scene.rejected_at(offer.candidate.buses)) > 1
                ):
                    gain -= scene.price  # meters fail there anyway, so one more is no surprise
                tried.append((offer, rival, gain))
                if gain > offer.margin and offer.margin:
                    best = max(best, min(gain, offer.hope))
                if rival and gain < -3 * TIE and scene.fit.converged:
                    scene.wiring.rest(key)
        winners = [one for one in tried if one[2] > one[0].margin]
        if not winners:
            if (
                looking_ahead
                and self._fits < limit
                and (moved := self._in_two_steps(model, offers))
            ):
                return moved
            self._note_ties(tried, untried)
            return None
        offer, rival, _ = winners[0]
        assert rival
        for other, fitted, _ in winners[1:]:
            if fitted and fitted.gain_over(rival) + _favour(fitted.scene, rival.scene) > 0:
                offer, rival = other, fitted
        tied = [o for o, m, _ in tried if m and m.gain_over(rival) > -TIE and o is not offer]
        tied += [one for one in untried if abs(one.gain - offer.gain) < TIE / 2]
        tied = [one for one in tied if _compete(one, offer)]
        for alike in (m for o, m, _ in tried if m and any(o is one for one in tied)):
            rival.scene.doubt(_disagreeing(rival.scene, alike.scene))
        return self._accepted(model, offer, rival, tied)

    def _in_two_steps(self, model: Model, offers: list[_Offer]) -> Model | None:
        """Make a change that does not pay alone, and see whether one more change does.

        A loop that is closed may be open elsewhere, and a tap far off may miss by a step.
        """
        scene = model.scene
        hopeful = [
            one
            for one in offers
            if (one.candidate.transfer and one.hope > scene.price + TIE)
            or (one.candidate.steps and one.price > 0 and one.hope > 2 * TIE)
        ]
        for offer in hopeful[:_LOOKS_AHEAD]:
            key = "in two steps", offer.candidate.changes, tuple(offer.candidate.freed)
            warm = scene if scene.is_large else None
            if scene.wiring.is_due(key) and (first := self._fitted(offer.corrections, warm)):
                second = self._round(self._accepted(model, offer, first, []), looking_ahead=False)
                if second and second.gain_over(model) > TIE:
                    return second
                scene.wiring.rest(key)
        return None

    def _offers(self, model: Model) -> list[_Offer]:
        """Return the candidates of a scene, with those that would amend or undo a correction."""
        ranking = Ranking(model.scene)
        groups = [ranking.around(one.candidate) for one in model.corrections] + ranking.groups()
        offers: dict[tuple[frozenset[Change], bool], _Offer] = {}
        for number, group in enumerate(groups):
            for candidate in (one for one in group if all(map(self._allowed, one.changes))):
                offer = self._offer(model, candidate, number)
                key = frozenset(changes_of(offer.corrections)), candidate.transfer
                if key not in offers or offer.hope > offers[key].hope:
                    offers[key] = offer
        return sorted(offers.values(), key=lambda offer: (-offer.hope, -offer.gain))

    def _offer(self, model: Model, candidate: Candidate, group: int) -> _Offer:
        cells = {change[:3] for change in candidate.changes}
        old = next((one for one in model.corrections if _amends(candidate, cells, one)), None)
        others = tuple(one for one in model.corrections if one is not old)
        if old is None:
            price = model.scene.price + candidate.surcharge
            margin = TIE + max(_USUAL_PRICE - model.scene.price, 0.0)
            return _Offer(candidate, group, (*others, Correction(candidate, price)), price, margin)
        merged = {change[:3]: change for change in (*old.candidate.changes, *candidate.changes)}
        left = tuple(one for key, one in merged.items() if one.value != value_of(self._net, *key))
        if not left or (candidate.subject == old.candidate.subject and not candidate.steps):
            return _Offer(candidate, group, others, -old.price, 0.0)
        amended = replace(candidate, changes=left, opens=False)
        price = model.scene.price * (len(merged) > len(old.candidate.changes))  # a further element
        # A position that has lasted is not given up for one frame's noise.
        margin = TIE if price else model.scene.price if old.price == TIE else 1e-3
        correction = Correction(amended, old.price + price, old.findings)
        return _Offer(amended, group, (*others, correction), price, margin)

    def _accepted(self, model: Model, offer: _Offer, rival: Model, tied: list[_Offer]) -> Model:
        """Give the winner's correction its findings."""
        if not offer.margin:
            return rival
        before, after = model.scene.network, rival.scene.network
        dead = before.bus_labels[(before.bus_node >= 0) & (after.bus_node < 0)]
        effect = f", which leaves {listing('bus', dead, most=5)} dead" * bool(len(dead))
        rivals = [offer.candidate, *(one.candidate for one in tied if one.margin)]
        findings = tuple(of_rivals(self._net, rivals, effect=effect))
        # Moving a suspect by a step does not clear its rivals.
        cells = {finding[:3] for finding in findings}
        if earlier := [
            f
            for f in rival.corrections[-1].findings
            if f.status == "suspect" and f[:3] not in cells
        ]:
            findings = (*of_rivals(self._net, rivals, BY_THE_NET, effect), *earlier)
        last = Correction(
            replace(offer.candidate, signature=None), rival.corrections[-1].price, findings
        )
        return rival._replace(corrections=(*rival.corrections[:-1], last))

    def _note_ties(
        self, tried: list[tuple[_Offer, Model | None, float]], untried: list[_Offer]
    ) -> None:
        sharp = [one for one in untried if not one.candidate.vague or one.candidate.known > 0]
        sharp = [one for one in sharp if one.gain > -one.candidate.tie]
        doubts = [(offer, BY_METERS) for offer, _, gain in tried if gain > -offer.candidate.tie]
        doubts += [(offer, BY_METERS) for offer in sharp if offer.gain < 2 * TIE]
        doubts += [
            (offer, _UNSEEN)
            for offer, rival, _ in tried
            if rival is None and not offer.candidate.vague and offer.gain > TIE
        ]
        self.ties = [
            (offer.candidate, of_rivals(self._net, [offer.candidate], doubt))
            for offer, doubt in doubts
            if offer.price > 0
        ]


def mark_ties(scene: Scene, ties: list[Candidate]) -> None:
    """Make suspects of the rejected rows that an error of the net would explain as well."""
    solution, meters = scene.solution, scene.meters
    for candidate in (one for one in ties if one.freed):
        assert solution.bad is not None and solution.suspect is not None
        rows = np.array(candidate.freed)
        solution.bad[rows], solution.suspect[rows] = False, True
        name = " ".join(map(str, candidate.subject))
        solution.reasons.append((rows, f"is off, or the net is wrong about {name}; left out"))
        nodes = meters.node[rows[meters.quantity[rows] == V]]
        if len(nodes):
            zone = scene.wiring.zone
            scene.doubt(np.flatnonzero(np.isin(zone, zone[nodes])) if candidate.steps else nodes)


def _amends(candidate: Candidate, cells: set[tuple[str, object, str]], old: Correction) -> bool:
    alike = bool(candidate.steps) == bool(old.candidate.steps)
    same_cell = any(change[:3] in cells for change in old.candidate.changes)
    return same_cell or (alike and candidate.subject == old.candidate.subject)


def _disagreeing(scene: Scene, other: Scene) -> Integers:
    """List the nodes of a scene at whose buses another one has a different voltage."""
    own, theirs = scene.network.bus_node, other.network.bus_node
    differ = abs(scene.voltage[own] - np.where(theirs >= 0, other.voltage[theirs], 0)) > _APART
    return own[differ & (own >= 0)]


def _favour(scene: Scene, other: Scene) -> float:
    """Break a tie by the voltages that the net's sources are set to hold.

    A tap that is up looks like its parallel twin's being down, but for the voltage behind them.
    """
    net, misfit = scene.wiring.net, 0.0
    for table in ("ext_grid", "gen"):
        bus, wanted = bus_positions(net, table, "bus"), net[table]["vm_pu"].to_numpy(float)
        nodes = scene.network.bus_node[bus], other.network.bus_node[bus]
        live = net[table]["in_service"].to_numpy(bool) & (np.minimum(*nodes) >= 0)
        own, theirs = (
            abs(one.voltage[at]) - wanted for one, at in zip((scene, other), nodes, strict=True)
        )
        misfit += np.nansum((theirs**2 - own**2)[live]) / _HELD**2
    return float(np.clip(misfit, -AGAINST_THE_NET, AGAINST_THE_NET))


def _compete(first: _Offer, second: _Offer) -> bool:
    """Tell whether two candidates explain the same trouble, rather than two troubles equally."""
    shared = set(first.candidate.freed) & set(second.candidate.freed)
    return first.group == second.group or bool(shared)


def _is_hopeless(scene: Scene) -> bool:
    if not scene.fit.converged:
        return False
    share, count = _HOPELESS
    return int(np.count_nonzero(scene.rejected)) > max(count, share * len(scene.meters))


def _is_credible(found: Scene, start: Scene) -> bool:
    """Tell whether corrections have mended a fit, rather than nibbled at a wrong table."""
    rejected = np.count_nonzero(found.rejected)
    if rejected > max(5, _HOPELESS[0] * len(found.meters)):
        return False
    limit = largest_objective(found.solution.freedom or 1)
    return not start.fit.converged or found.fit.objective < max(limit, start.fit.objective / 2)


def _is_in_trouble(scene: Scene, correction: Correction) -> bool:
    """Tell whether readings near a correction disagree in a way that is new."""
    if not scene.fit.converged:
        return True
    nodes = [node for node in scene.network.bus_node[list(correction.candidate.buses)] if node >= 0]
    if not nodes or not scene.rejected.any():
        return False
    rows = places.rows_at(scene, places.ball(scene.wiring, nodes))
    rows = rows[scene.rejected[rows]]
    key = correction.candidate.changes, rows.tobytes()
    if due := len(rows) > 1 and scene.wiring.is_due(key):
        scene.wiring.rest(key)
    return due
