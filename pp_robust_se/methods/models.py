"""The models that one estimator works with: the user's net, and variants of it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pp_robust_se.errors import EstimationError, collected_warnings, warn
from pp_robust_se.faults.lasting.sample import Frames
from pp_robust_se.faults.model.cleared import Cleared, Ties
from pp_robust_se.faults.model.findings import Account, Finding, undetermined_warning, warning
from pp_robust_se.faults.model.free_taps import TapFit, chosen_taps, fit_taps
from pp_robust_se.faults.model.impedances import wrong_impedances
from pp_robust_se.faults.model.scene import Scene
from pp_robust_se.faults.model.search import Correction, Model, ModelSearch, changes_of, mark_ties
from pp_robust_se.faults.model.wiring import Wiring
from pp_robust_se.faults.table_mistakes import TableMistakes
from pp_robust_se.fitting.following import carried, following
from pp_robust_se.fitting.problem import Problem, Solution
from pp_robust_se.grid.branches import Net
from pp_robust_se.grid.states import Change, value_of, with_changes
from pp_robust_se.methods.base import Method
from pp_robust_se.numerics.kernel import Floats, Mask

Changes = tuple[Change, ...]
Solve = Callable[[Method, Floats], Solution]

_KEPT_ROWS = 150_000  # of all the variants that stay prepared
_MOST_KEPT = 24
_TAP_ROUNDS = 10


class Prepared:
    """One variant of the net, ready for frames."""

    def __init__(
        self, net: Net, problem: Problem, method: type[Method], changes: Changes = ()
    ) -> None:
        self.net, self.problem, self.changes = net, problem, changes
        self.method, self.mistakes = method(problem, problem.options, net), TableMistakes(problem)

    @cached_property
    def wiring(self) -> Wiring:
        """The look-ups of the search for a wrong model."""
        return Wiring(self.problem, self.net)

    def reset(self) -> None:
        """Forget all frames."""
        self.problem.reset()
        self.method.reset()
        if "wiring" in vars(self):
            self.wiring.resting.clear()


class Variants:
    """Prepares variants of a net on demand, and keeps the latest. Each is made from a near one."""

    def __init__(self, own: Prepared) -> None:
        self.own = own
        self._kept: dict[frozenset[Change], Prepared] = {}
        self._room = min(_MOST_KEPT, max(2, _KEPT_ROWS // len(own.problem.meters)))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}

    def of(self, changes: Changes, near: Prepared | None = None) -> Prepared:
        """Return the variant with some changes, of which later ones win."""
        cells = {change[:3]: change for change in changes}
        changes = tuple(
            one for at, one in cells.items() if one.value != value_of(self.own.net, *at)
        )
        if not changes:
            return self.own
        key, near = frozenset(changes), near or self.own
        found = self._kept.pop(key, near if key == frozenset(near.changes) else None)
        self._kept[key] = found = found or self._made(changes, near)
        if len(self._kept) > self._room:
            del self._kept[next(iter(self._kept))]
        return found

    def problems(self, accounts: NDArray[Any]) -> NDArray[Any]:
        """Return the problem of each instant of a series, given its `Account` or None."""
        problems = np.full(len(accounts), self.own.problem, dtype=object)
        known: dict[Changes, Any] = {(): self.own.problem}
        for instant in np.flatnonzero(accounts.astype(bool)).tolist():
            if (changes := accounts[instant].in_force) not in known:
                known[changes] = ProblemOf(self, changes)
            problems[instant] = known[changes]
        return problems

    def impedances(self, frames: Frames) -> list[Finding]:
        """Find the impedances that some frames of a series contradict."""
        own = self.own
        if own.problem.options.model != "ac":
            return []
        problem = copy.deepcopy(own.problem, {id(own.problem.layout): own.problem.layout})
        private = Variants(Prepared(own.net, problem, Method))  # the estimator may be at work
        changes = [getattr(one, "changes", ()) for one in frames.problem]
        with collected_warnings([]):
            return wrong_impedances(lambda changes: private.of(changes).wiring, frames, changes)

    def mended(self, frames: Frames, changes: Sequence[Change]) -> Frames:
        """Return some frames of a series with further changes to their problems."""
        before = [getattr(one, "changes", ()) for one in frames.problem]
        after = {one: ProblemOf(self, (*one, *changes)) for one in set(before)}
        problems = np.empty(len(before), dtype=object)
        problems[:] = [after[one] for one in before]
        return frames._replace(problem=problems)

    def _made(self, changes: Changes, near: Prepared) -> Prepared:
        net, labels = with_changes(self.own.net, changes), dict[tuple[str, str], list[Any]]()
        for change in set(changes) ^ set(near.changes):
            labels.setdefault((change.table, change.parameter), []).append(change.element)
        changed = {at: np.unique(net[at[0]].index.get_indexer(some)) for at, some in labels.items()}
        with collected_warnings([]):  # they were given for the net itself
            problem = following(near.problem, net, changed)
            prepared = Prepared(net, problem, type(near.method), changes)
        prepared.wiring.resting = self.own.wiring.resting
        return prepared


class ProblemOf:
    """Stands for the problem of a variant, which is prepared only when it is looked at."""

    def __init__(self, variants: Variants, changes: Changes) -> None:
        self._variants, self.changes = variants, changes

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._variants.of(self.changes).problem, name)

    def __deepcopy__(self, memo: dict[int, Any]) -> Problem:
        return copy.deepcopy(self._variants.of(self.changes).problem, memo)


class Models:
    """Chooses the model of each frame, and remembers it for the next.

    Attributes
    ----------
    variants : Variants
    current : Prepared
        The model in force.
    states
        The switches and taps that a series has set.
    account, lasting : Account
        What was found at the last frame, and the same without the ties with its rejected rows.
    """

    def __init__(self, own: Prepared, solve: Solve) -> None:
        self.variants, self.current, self._solve = Variants(own), own, solve
        options = own.problem.options
        self._policy = (
            getattr(options, "model_errors", "ignore") if options.model == "ac" else "ignore"
        )
        self._free = set()
        if options.estimate_taps is not False:
            self._free = chosen_taps(own.net, own.problem.network, options.estimate_taps)
        self.states: Changes = ()
        self._corrections: tuple[Correction, ...] = ()
        self._taps: TapFit | None = None
        self.account = self.lasting = Account()
        self._stale = np.zeros(0, dtype=np.int64)  # idle meters that read something, to no effect
        self._cleared: Cleared | None = None

    def reset(self) -> None:
        """Forget the corrections, the taps and the last state."""
        self._corrections, self._taps, self._stale = (), None, self._stale[:0]
        self._cleared = None
        self._switch()
        self.current.reset()

    def set_states(self, states: Changes) -> None:
        """Go on with other switch states and taps, and drop corrections of those that move."""
        if states != self.states:
            moved = {change[:3] for change in set(states) ^ set(self.states)}
            self._corrections = tuple(
                one
                for one in self._corrections
                if not moved & {c[:3] for c in one.candidate.changes}
            )
            self.current = self.variants.of(states, self.current)  # raises before anything is kept
            self.states = states
            self._switch()

    def _switch(self) -> None:
        kept = self._corrections if self._policy == "correct" else ()
        self.current = self.variants.of(self._with(changes_of(kept)), self.current)
        self.account = self.lasting = Account(in_force=self.current.changes)

    def _with(self, changes: Changes) -> Changes:
        return (*self.states, *(self._taps.changes if self._taps else ()), *changes)

    @property
    def wants_all(self) -> bool:
        """Whether every frame needs `estimate`, though its fit be sound."""
        return bool(self._free or self.account.uncorrected)

    def wanted(self, frames: Floats) -> Mask | None:
        """Mark the frames, (frames, rows), in which an idle meter has come to life."""
        if self._policy == "ignore" or not len(dead := self.current.wiring.dead_rows):
            return None
        return self.current.wiring.alive(frames, np.setdiff1d(dead, self._stale)).sum(axis=1) > 0

    def estimate(self, values: Floats) -> Solution:
        """Estimate a frame. Sets `current` and `account`."""
        first = self.current
        solution = self._solve(first.method, values)
        searching = self._policy != "ignore" and (
            solution.cost < np.inf or not solution.fit.converged
        )
        if not (self._free or searching) or not first.method.restarts(values[None])[0]:
            return solution
        trials = _Trials(self.variants, self._solve, values, first, solution)
        kept = changes_of(self._corrections) if self._policy == "correct" else ()
        scene, ties = trials.first, list[Finding]()
        if self._free:
            scene = self._with_taps(trials, kept, scene)
        if searching and (self._corrections or scene.is_troubled):
            scene, ties = self._search(trials, scene)
        self.current = trials.chosen(scene)
        if (
            scene is not trials.first
            or ties
            or self._corrections
            or self.account.findings
            or self._free
        ):
            self._give_account(scene.solution, ties)
        return scene.solution

    def _search(self, trials: _Trials, scene: Scene) -> tuple[Scene, list[Finding]]:
        def allowed(change: Change) -> bool:
            return change.parameter != "tap_pos" or change[:2] not in self._free

        def explain(changes: Changes, warm: Scene | None, freed: Sequence[int]) -> Scene | None:
            return trials.scene(self._with(changes), warm, freed)

        if self._cleared and not self._corrections and self._cleared.covers(scene):
            return scene, _marked(scene, self._cleared.ties_in(scene))
        before = changes_of(self._corrections)
        search = ModelSearch(self.variants.of(self.states).net, explain, allowed)
        start = scene if self._policy == "correct" else explain(before, None, ())
        found = search.run(Model(self._corrections, start) if start else Model((), scene))
        self._corrections = found.corrections
        if self._policy == "correct":
            scene = found.scene
            if self._free and changes_of(found.corrections) != before:
                scene = self._with_taps(trials, changes_of(found.corrections), scene)
        is_clear = scene.is_large and scene.fit.converged and not found.corrections
        self._cleared = Cleared(scene, search.ties, self._cleared) if is_clear else None
        dead = scene.wiring.dead_rows
        self._stale = dead[scene.wiring.alive(trials.values[None], dead)[0]]
        return scene, _marked(scene if scene is found.scene else None, search.ties)

    def _with_taps(self, trials: _Trials, changes: Changes, scene: Scene) -> Scene:
        """Let the method and the taps take turns.

        The rows that were rejected at first may be the very ones that show a tap, so a second
        attempt begins with a step for which they are back.
        """
        if not scene.fit.converged and (plain := scene.readmitted(cold=True)):
            scene, self._taps = self._settled(trials, changes, plain, moved=True) or (scene, None)
        elif scene.fit.converged:
            scene, self._taps = self._settled(trials, changes, scene) or (scene, None)
            plain = scene.readmitted() if scene.rejected.any() else None
            other = plain and self._settled(trials, changes, plain, moved=True)
            if other and other[0].cost < scene.cost:
                scene, self._taps = other
        return scene

    def _settled(
        self, trials: _Trials, changes: Changes, scene: Scene, moved: bool = False
    ) -> tuple[Scene, TapFit] | None:
        """Iterate from a scene. With `moved`, it is not the method's own, and must be left."""
        net = self.variants.of(self.states).net
        for number in range(_TAP_ROUNDS):
            taps = fit_taps(scene, net, self._free)
            if moved and not number and taps.within_noise:
                return None
            if taps.settled or number == _TAP_ROUNDS - 1:
                return scene, taps._replace(
                    position=np.array([one.position for one in taps.changers])
                )
            following_scene = trials.scene((*self.states, *taps.changes, *changes), warm=scene)
            if following_scene is None or not following_scene.fit.converged:
                return None
            scene = following_scene
        return None

    def _give_account(self, solution: Solution, ties: list[Finding]) -> None:
        findings = [finding for one in self._corrections for finding in one.findings]
        listed = {finding[:3]: finding for finding in reversed([*findings, *ties])}
        findings, mends = (
            [one for one in [*findings, *ties] if listed[one[:3]] is one],
            changes_of(()),
        )
        said = [warning(findings, self._policy == "correct" and bool(self._corrections))]
        if self._taps and solution.fit.converged:
            taps = self._taps.findings(self.variants.of(self.states).net)
            said.append(undetermined_warning(taps))
            findings, mends = findings + taps, self._taps.changes
            self._taps.widen(solution)
        mends += changes_of(self._corrections)
        uncorrected = self._policy == "report" and bool(self._corrections)
        self.account = self.lasting = Account(
            tuple(findings), mends, self.current.changes, uncorrected, tuple(ties)
        )
        if ties:
            self.lasting = replace(
                self.account, findings=tuple(f for f in findings if f not in ties)
            )
        for message in filter(None, said):
            (solution.notes.append if solution.fit.converged else warn)(message)


def _marked(scene: Scene | None, ties: Ties) -> list[Finding]:
    """Return the findings of some ties, and make suspects of their rows in the scene."""
    if scene is not None:
        mark_ties(scene, [candidate for candidate, _ in ties])
    return [finding for _, findings in ties for finding in findings]


class _Trials:
    """One frame, explained with several models. Only the chosen one's warnings are given."""

    def __init__(
        self, variants: Variants, solve: Solve, values: Floats, first: Prepared, solution: Solution
    ) -> None:
        self._variants, self._solve, self.values, self._near = variants, solve, values, first
        self.first = Scene(first.wiring, solution)
        self._done: dict[frozenset[Change], tuple[Prepared, Scene | None, list[str]]] = {
            frozenset(first.changes): (first, self.first, [])
        }

    def scene(
        self, changes: Changes, warm: Scene | None = None, freed: Sequence[int] = ()
    ) -> Scene | None:
        """Explain the frame with a variant of the net; None if that cannot be estimated.

        It may start from a `warm` scene, with the same rejected rows but for the `freed` ones.
        """
        with suppress(EstimationError):
            prepared = self._variants.of(changes, self._near)
            key, said = frozenset(prepared.changes), list[str]()
            if key not in self._done:
                self._done[key] = prepared, None, said
                prepared.problem.reset()
                prepared.method.reset()
                if warm and warm.fit.converged:
                    prepared.problem.state = carried(warm.problem, warm.fit.state, prepared.problem)
                    rejected = warm.rejected.copy()
                    rejected[list(freed)] = False
                    prepared.method.resume(rejected)
                with collected_warnings(said):
                    solution = self._solve(prepared.method, self.values)
                self._done[key] = prepared, Scene(prepared.wiring, solution), said
            return self._done[key][1]
        return None

    def chosen(self, scene: Scene) -> Prepared:
        """Return the model of a scene, and give its warnings."""
        prepared, _, said = next(one for one in self._done.values() if one[1] is scene)
        for message in said:
            warn(message)
        return prepared
