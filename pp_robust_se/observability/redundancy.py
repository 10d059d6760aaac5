"""The basis, the critical rows and the critical sets of a coverage, as positions in the table."""

from __future__ import annotations

import numpy as np

from pp_robust_se.numerics.kernel import Integers, Mask
from pp_robust_se.observability.coverage import Coverage
from pp_robust_se.observability.equations import Equations
from pp_robust_se.observability.plan import Plan


class Redundancy:
    """One exact elimination of the constraints, and then of the rows in the table's order.

    Attributes
    ----------
    used, basic, critical : (rows,)
        Rows that say nothing about the voltages are not used.
    set_of : (rows,)
        The number of each row's critical set, or -1. Sets are in the order of their first rows.
    equations : Equations
        The `n_constraints` constraints, then the used rows.
    independent : (equations,)
    """

    def __init__(self, plan: Plan, coverage: Coverage) -> None:
        self.used, self.equations = used_equations(plan, coverage)
        self.n_constraints = first = len(self.equations.site) - int(self.used.sum())
        echelon = plan.eliminate(self.equations, plan.ungrouped(coverage.references)).echelon
        keys = echelon.series_keys()[first:]
        self.independent = echelon.basic
        self.basic, self.critical = np.zeros((2, len(self.used)), dtype=bool)
        self.basic[self.used], self.critical[self.used] = echelon.basic[first:], keys == 0
        self.set_of = np.full(len(self.used), -1)
        self.set_of[self.used] = number_sets(keys)


def used_equations(plan: Plan, coverage: Coverage) -> tuple[Mask, Equations]:
    """Mark the rows that bear on the voltages, and list their equations after the constraints'."""
    layout = plan.layout
    partial = layout.injections.partial(coverage.rows, coverage.held[layout.parts])
    used = coverage.rows & ~partial
    constraints = (2 * layout.constraints.site[:, None] + np.arange(2))[coverage.binding]
    slot = np.concatenate([constraints, layout.rows.slot[used].astype(np.int64)])
    halves = plan.halves(plan.counts(used, coverage.binding) > 0)
    return used, Equations.of(slot, halves)


def number_sets(keys: Integers) -> Integers:
    """Number the non-zero keys that occur more than once, in order of appearance; else -1."""
    ordered = np.sort(keys)
    repeated = ordered[1:][(ordered[1:] == ordered[:-1]) & (ordered[1:] != 0)]
    members = np.flatnonzero(np.isin(keys, repeated))
    _, first, which = np.unique(keys[members], return_index=True, return_inverse=True)
    number = np.full(len(keys), -1)
    number[members] = np.argsort(np.argsort(first))[which]
    return number
