"""From one explained frame to the candidates that are worth a fit of their own."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice

import numpy as np

from pp_robust_se.faults.model import closings, couplers, openings, outages, places, shunts, taps
from pp_robust_se.faults.model.candidate import Candidate
from pp_robust_se.faults.model.scene import Scene
from pp_robust_se.faults.model.window import Linearized, Window
from pp_robust_se.numerics.kernel import Integers

Kind = Callable[[Scene, list[int]], Iterator[Candidate]]

# Each kind of error, and how many of its candidates are weighed in one place.
KINDS: dict[Kind, int] = {
    openings.candidates: 16,
    closings.candidates: 12,
    couplers.candidates: 24,
    taps.candidates: 8,
    shunts.candidates: 3,
}
_FAR_KINDS: dict[Kind, int] = {openings.silent: 4, closings.candidates: 8, couplers.candidates: 8}
_TRANSFERS = 8
_STEPPED = (taps.candidates, shunts.candidates)  # these can look like a single bad row
_PATIENCE = 2  # places of a large grid that may show nothing, before the rest are left
_PLACES, _LONE_PLACES = 6, 12  # of one frame


class Ranking:
    """Weighs the candidates of one scene. Each group that it returns is of rivals."""

    def __init__(self, scene: Scene) -> None:
        self._scene = scene

    @cached_property
    def _linear(self) -> Linearized:
        return Linearized(self._scene)

    def groups(self) -> list[list[Candidate]]:
        """Return the groups that have a chance, the best first, each in the order of its hopes."""
        scene, found = self._scene, list[list[Candidate]]()
        if len(scene.wiring.dead_rows):
            found += map(self._weighed_at_their_buses, closings.shown_by_meters(scene))
        if not scene.fit.converged or scene.rejected.any():
            found += map(self._weighed_at_their_buses, islice(outages.candidates(scene), _PLACES))
        if scene.fit.converged and scene.is_strained:
            fresh = (one for one in places.crowded(scene) if scene.wiring.is_due(self._key(one)))
            patience = _PATIENCE if scene.is_large else _PLACES
            for place in islice(fresh, _PLACES):
                found.append(group := self._weighed_in(place))
                if not (patience := patience - all(one.hope < scene.price for one in group)):
                    break
            found += map(self._weighed_in, islice(places.lone(scene), _LONE_PLACES))
        groups = [[one for one in group if one.hope > scene.price - one.tie] for group in found]
        groups = [
            sorted(group, key=lambda one: (-one.hope, -one.gain)) for group in groups if group
        ]
        return sorted(groups, key=lambda group: -group[0].hope)

    def around(self, made: Candidate) -> list[Candidate]:
        """Weigh the candidates that would amend or undo one that is part of the model."""
        scene = self._scene
        nodes = [node for node in scene.network.bus_node[list(made.buses)].tolist() if node >= 0]
        if not (nodes and scene.fit.converged):
            return []
        kinds = [kind for kind in KINDS if (kind in _STEPPED) == bool(made.steps)]
        found = [one for kind in kinds for one in kind(scene, nodes) if one.subject == made.subject]
        found = found and self._weighed(
            found, places.rows_at(scene, places.ball(scene.wiring, nodes))
        )
        return [one for one in found if one.hope > -scene.price]

    def _key(self, place: places.Place) -> bytes:
        return place.rows[self._scene.rejected[place.rows]].tobytes()

    def _weighed_in(self, place: places.Place) -> list[Candidate]:
        scene, kinds = self._scene, _STEPPED if place.lone else KINDS
        found = [one for kind in kinds for one in islice(kind(scene, place.nodes), KINDS[kind])]
        if far := places.beyond(scene, place):
            found += [
                one for kind, most in _FAR_KINDS.items() for one in islice(kind(scene, far), most)
            ]
        if np.count_nonzero(scene.rejected[place.rows]) > 2:
            found += islice(closings.transfers(scene, place.nodes + far), _TRANSFERS)
        found = self._weighed(found, place.rows)
        hopeless = all(one.hope < scene.price / 2 for one in found)
        if hopeless and not place.lone and (key := self._key(place)):
            scene.wiring.rest(key)
        return found

    def _weighed_at_their_buses(self, group: list[Candidate]) -> list[Candidate]:
        scene, rows = self._scene, np.zeros(0, dtype=np.int64)
        nodes = {int(scene.network.bus_node[bus]) for one in group for bus in one.buses} - {-1}
        if any(one.signature for one in group):
            rows = places.rows_at(scene, places.ball(scene.wiring, sorted(nodes)))
        return self._weighed(group, rows)

    def _weighed(self, group: list[Candidate], rows: Integers) -> list[Candidate]:
        signatures = [one.signature for one in group if one.signature]
        if signatures:
            window = Window(self._linear, signatures, rows, self._scene.wild)
        for candidate in group:
            if candidate.signature:
                window.weigh(candidate)
            else:
                candidate.gain = candidate.hope = candidate.known
        # Rows that were rejected as a group would not all be rejected one by one.
        hopeful = [one for one in group if one.signature and one.hope > 0]
        if hopeful and len(window.out) > 2 and (unearned := window.gain_of_nothing()) > 0:
            for candidate in hopeful:
                candidate.gain, candidate.hope = (
                    candidate.gain - unearned,
                    candidate.hope - unearned,
                )
        return group
