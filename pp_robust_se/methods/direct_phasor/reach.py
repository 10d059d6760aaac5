"""Which phasors a frame holds, and which nodes they determine."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_robust_se.errors import UnobservableError, listing
from pp_robust_se.fitting.problem import Problem
from pp_robust_se.methods.direct_phasor.model import PhasorModel
from pp_robust_se.numerics.kernel import Floats, Integers, Mask
from pp_robust_se.observability.coverage import Coverage, restrict

_REMEMBERED = 8


class Reach(NamedTuple):
    """All that follows from which rows were received."""

    coverage: Coverage
    weight: Floats  # per row of the table
    missing: Integers  # the rows that were not received
    reasons: list[tuple[Mask | Integers, str]]
    used: Mask  # per row of B
    held: Mask  # per node: not estimated
    idle: Floats  # a state, for the variables that phasors say nothing about


class Reaches:
    """Finds the reach of frames, and keeps the latest ones."""

    def __init__(self, problem: Problem, model: PhasorModel) -> None:
        self._problem, self._model = problem, model
        self._usable = ~np.any([rows for rows, _ in problem.unusable], axis=0)
        self._without_angle: dict[bytes, Integers] = {}
        self._known: dict[tuple[bytes, bytes], Reach] = {}

    def of(self, values: Floats, received: Mask) -> Reach:
        """Return a frame's reach. A current of exactly zero counts even without its angle."""
        model, pattern = self._model, np.packbits(received).tobytes()
        lone = self._without_angle.get(pattern)
        if lone is None:
            lone = np.flatnonzero(~received.take(model.phasors.angle) & ~model.is_voltage)
            self._without_angle = {pattern: lone}
        zero = lone[values[model.phasors.magnitude[lone]] == 0]
        key = pattern, zero.tobytes()
        found = self._known.pop(key) if key in self._known else self._find(received, zero)
        self._known[key] = found
        if len(self._known) > _REMEMBERED:
            del self._known[next(iter(self._known))]
        return found

    def _find(self, received: Mask, zero: Integers) -> Reach:
        problem, model = self._problem, self._model
        whole = received.take(model.phasors.angle) & received.take(model.phasors.magnitude)
        whole[zero] = True
        usable, paired = self._usable, model.to_rows(whole)
        coverage = self._cover(paired & usable)
        binding = coverage.binding[model.constraint, 0]
        used = np.append(coverage.rows.take(model.phasors.magnitude), binding)
        coverage.rows = coverage.rows & received
        halves = np.flatnonzero(~paired & received & usable)
        return Reach(
            coverage,
            problem.weight * coverage.rows,
            np.flatnonzero(~received),
            [(halves, "the other half of its phasor was not received")],
            used,
            model.source | coverage.unseen,
            problem.start.idle(coverage),
        )

    def _cover(self, rows: Mask) -> Coverage:
        """Find what phasors and zero injections determine, with no help from set points."""
        problem, model = self._problem, self._model
        layout, n_nodes = problem.layout, model.n_nodes
        held = np.zeros((layout.n_variables, 2), dtype=bool)
        held[np.flatnonzero(model.source)] = True
        if layout.n_variables > n_nodes:
            held[n_nodes:] = layout.injections.unread(rows)
        binding = np.zeros((len(layout.constraints.site), 2), dtype=bool)
        binding[model.constraint] = True
        coverage = Coverage(
            rows=rows,
            held=held,
            pinned=np.zeros(held.shape),
            binding=binding,
            floating=np.zeros(n_nodes, dtype=bool),
            seen=np.zeros((n_nodes, 2), dtype=bool),
        )
        coverage.seen = coverage.determined(problem.plan, rows)
        unseen = ~(coverage.seen[:, 0] & coverage.seen[:, 1])
        if unseen.any():
            if problem.options.unobservable == "raise":
                raise unobservable(problem, unseen)
            if not (~restrict(problem.plan, coverage).unseen & ~model.source).any():
                raise unobservable(problem, unseen, skippable=False)
        return coverage


def unobservable(problem: Problem, nodes: Mask, skippable: bool = True) -> UnobservableError:
    """Build the error for some undetermined nodes."""
    buses = problem.unobservable(nodes).buses
    skip = ', or pass unobservable="skip" to estimate the rest' if skippable else ""
    return UnobservableError(
        f"The phasors do not determine the voltage at {listing('bus', buses)}. Each bus needs a "
        "voltage phasor, or current phasors and zero injections that lead to one. Add PMUs "
        f"(rse.place_pmus says where), name the buses without load in zero_injection{skip}.",
        buses,
    )
