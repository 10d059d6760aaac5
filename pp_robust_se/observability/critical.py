"""Critical measurements and critical sets, for users."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pp_robust_se.errors import listing
from pp_robust_se.grid.branches import Net
from pp_robust_se.metering.injections import ZeroInjection
from pp_robust_se.observability.redundancy import Redundancy
from pp_robust_se.observability.survey import Survey
from pp_robust_se.observability.tableau import GramFactor

_SETS_SHOWN = 10


class CriticalSets:
    """Which meters cannot be checked. All rows are labels of ``net.measurement``, in its order.

    Attributes
    ----------
    critical : list
        Rows that no other row checks: an error in one cannot be detected.
    sets : list of list
        Groups in which the loss of any row makes the others critical: an error can be detected,
        but not located. They are in the order of their first rows.
    types : list of int
        For each set, 1 if it holds a redundant row, and 2 if all its rows are basic.
    basis, redundant : list
        The rows that add to what the rows before them say, and those that do not.
    unused : list
        Rows that take no part: not received, dead, or only part of an injection.
    observable : bool
        If not, the analysis is of what the rows do determine.
    model : {"ac", "dc"}
        "dc" if only the P-angle problem was analysed.
    """

    def __init__(self, survey: Survey) -> None:
        self._plan, self._coverage = survey.plan, survey.coverage
        self._found = found = Redundancy(survey.plan, survey.coverage)
        self._labels = labels = survey.layout.meters.labels
        self.critical: list[Any] = labels[found.critical].tolist()
        self.basis: list[Any] = labels[found.basic].tolist()
        self.redundant: list[Any] = labels[found.used & ~found.basic].tolist()
        self.unused: list[Any] = labels[~found.used].tolist()
        self.observable, self.model = bool(survey.coverage.seen.all()), survey.model

        members = found.set_of >= 0
        self.sets: list[list[Any]] = [[] for _ in range(found.set_of.max(initial=-1) + 1)]
        for number, label in zip(found.set_of[members], labels[members].tolist(), strict=True):
            self.sets[number].append(label)
        spare = np.bincount(found.set_of[members & ~found.basic], minlength=len(self.sets))
        self.types: list[int] = (2 - spare).tolist()

    def __repr__(self) -> str:
        counts = f"{len(self.basis)} basic and {len(self.redundant)} redundant rows"
        notes = [
            f", {len(self.unused)} unused" * bool(self.unused),
            "; angles only" * (self.model == "dc"),
            "; the net is not observable" * (not self.observable),
        ]
        lines = [f"CriticalSets: {counts}{''.join(notes)}"]
        lines.append(f"  critical: {listing('row', self.critical)}")
        for number, (rows, kind) in enumerate(
            zip(self.sets[:_SETS_SHOWN], self.types, strict=False)
        ):
            lines.append(f"  set {number} (type {kind}): {listing('row', rows)}")
        if len(self.sets) > _SETS_SHOWN:
            lines.append(f"  and {len(self.sets) - _SETS_SHOWN} more sets")
        return "\n".join(lines if self.sets else [*lines, "  no critical set"])

    @cached_property
    def pivots(self) -> pd.Series:
        """The Gram matrix's pivots, by row: zero for the redundant ones. Computed on first use.

        Admittances are relative to the net's median one.
        """
        found = self._found
        pivots = np.zeros(len(self._labels))
        pivots[found.basic] = GramFactor(self._plan, self._coverage, found).pivots()
        return pd.Series(pivots, self._labels, name="pivot")[found.used]

    @cached_property
    def tableau(self) -> pd.DataFrame:
        """One equation for each redundant row, over `basis` and `redundant`. Computed on first use.

        As in the paper, bus powers count generation as positive.
        """
        alpha = GramFactor(self._plan, self._coverage, self._found).coefficients()
        table = np.hstack([alpha, 0.0 - np.eye(len(alpha))])
        return pd.DataFrame(table, index=self.redundant, columns=self.basis + self.redundant)


def critical_sets(
    net: Net, *, zero_injection: ZeroInjection = "aux_bus", model: str | None = None
) -> CriticalSets:
    """Find the meters whose errors cannot be detected, or cannot be told apart.

    Only the meters' positions matter. A row whose value is NaN counts as not received, unless the
    table has no values at all. The net is not changed.

    Parameters
    ----------
    net : pandapowerNet
    zero_injection : str or list of buses
        As for ``pp.estimate``. A zero injection cannot be lost, so it is in no set.
    model : {"ac", "dc"}, optional
        "dc" analyses only the P-angle problem, which is the default if the plan has nothing else.

    Returns
    -------
    CriticalSets

    References
    ----------
    Almeida, Asada and Garcia, "Identifying critical sets in state estimation using Gram matrix".

    Examples
    --------
    >>> import pandapower.networks as pn, pp_robust_se as rse
    >>> net = pn.case9()
    >>> _ = rse.simulate_measurements(net, injections=0, ends="one")
    >>> critical = net.measurement.loc[rse.critical_sets(net).critical]
    >>> critical.name.tolist()  # nothing else reads the generators' feeders
    ['p_line_0_from', 'p_line_3_from', 'p_line_6_from']
    """
    return CriticalSets(Survey(net, zero_injection, model))
