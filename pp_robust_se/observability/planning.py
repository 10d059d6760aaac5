"""Where to add meters."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_robust_se.errors import EstimationError, check_choice, listing
from pp_robust_se.grid.branches import Net
from pp_robust_se.metering.injections import ZeroInjection
from pp_robust_se.numerics.kernel import Floats, Integers, Mask
from pp_robust_se.observability.candidates import Candidates
from pp_robust_se.observability.equations import Elimination
from pp_robust_se.observability.modular import PRIME
from pp_robust_se.observability.redundancy import number_sets
from pp_robust_se.observability.survey import Survey, with_table

GOALS = ("observable", "no_critical", "no_critical_sets")  # each includes those before it
OBSERVABLE, NO_CRITICAL, NO_CRITICAL_SETS = range(3)
_ALIASES = {
    "observability": "observable",
    "no_critical_measurement": "no_critical",
    "no_critical_measurements": "no_critical",
    "no_critical_set": "no_critical_sets",
}
_MOST_ROUNDS = 50
_BATCH_CELLS = 30_000_000  # weak spots times candidates, in one round
_PRUNING_WORK = 500_000  # suggestions times equations


def suggest_measurements(
    net: Net,
    goal: str = "observable",
    *,
    zero_injection: ZeroInjection = "aux_bus",
    model: str | None = None,
) -> pd.DataFrame:
    """Propose a small set of new meters. The net is not changed.

    Parameters
    ----------
    net : pandapowerNet
        Its ``measurement`` table may be empty.
    goal : {"observable", "no_critical", "no_critical_sets"}
        The net is observable; it stays so after the loss of any one row; or of any two rows.
    zero_injection : str or list of buses
        As for ``pp.estimate``.
    model : {"ac", "dc"}, optional
        "dc" plans only for the angles, which is the default if all rows are P or angle readings.

    Returns
    -------
    pandas.DataFrame
        New rows for ``net.measurement``, with unused labels and NaN values; empty if the goal is
        met. Apply them with ``net.measurement = pd.concat([net.measurement, rows])``.

    Examples
    --------
    >>> import pandas as pd, pandapower.networks as pn, pp_robust_se as rse
    >>> net = pn.case9()
    >>> _ = rse.simulate_measurements(net, injections=0, ends="one")
    >>> rows = rse.suggest_measurements(net, "no_critical")
    >>> net.measurement = pd.concat([net.measurement, rows])
    >>> len(rse.critical_sets(net).critical)
    0
    """
    word = re.sub(r"[\s-]+", "_", goal.strip().lower()) if isinstance(goal, str) else repr(goal)
    word = _ALIASES.get(word, word)
    check_choice("goal", word if word in GOALS else goal, GOALS)
    if not isinstance(zero_injection, str) and np.iterable(zero_injection):
        zero_injection = list(zero_injection)  # it is read several times
    survey, table = Survey(net, zero_injection, model), net.measurement
    network, found = survey.layout.network, []
    # New meters can replace what was assumed, such as a second slack's angle, so look again.
    for _ in range(_MOST_ROUNDS):
        search = _Search(survey)
        chosen = search.run(GOALS.index(word))
        found.append(search.candidates.table(chosen))
        if not len(chosen):
            break
        table = pd.concat([table, found[-1]], ignore_index=True) if len(table) else found[-1]
        survey = Survey(with_table(net, table), zero_injection, survey.model, network)
    else:
        raise EstimationError(f"The goal {word!r} is not reached after {_MOST_ROUNDS} rounds.")
    if not survey.coverage.seen.all():
        buses = network.buses_at(survey.coverage.unseen)
        raise EstimationError(
            f"No power or voltage meter can determine {listing('bus', buses)}. Add PMUs there."
        )
    rows = pd.concat(found[:-1] or found, ignore_index=True)
    labels = pd.to_numeric(net.measurement.index.to_series(), errors="coerce")
    rows.index += int(labels.max()) + 1 if labels.notna().any() else 0
    return rows


class _Weaknesses(NamedTuple):
    """Losses of one or two equations. Each frees a state x with Hx = `change` in `rows`."""

    rows: Integers  # (losses, 2)
    change: Integers


class _Search:
    """Chooses among the candidates, with the references of the present plan."""

    def __init__(self, survey: Survey) -> None:
        self.candidates = Candidates(survey)
        self._edges, self._seen = survey.plan.edges, survey.coverage.seen
        self._group = survey.plan.ungrouped(survey.coverage.references)

    def run(self, goal: int) -> Integers:
        """Return the candidates that reach a goal. An unobservable plan only gets observable."""
        chosen = np.zeros(0, dtype=np.int64)
        if not self._seen.all():
            first = len(self.candidates.existing.site)
            return np.flatnonzero(self._with(slice(None)).echelon.basic[first:])
        if goal == OBSERVABLE:
            return chosen
        while len((weak := self._weaknesses(plan := self._with(chosen), goal)).rows):
            batch = max(_BATCH_CELLS // len(self.candidates.cost), 1)
            step = -(-len(weak.rows) // batch)
            mends = plan.noticing(self.candidates.equations, weak.rows[::step], weak.change[::step])
            cost = self.candidates.cost.copy()
            cost[chosen] = 2 * cost[-1]
            chosen = np.append(chosen, _cheap_cover(mends, cost))
        if len(chosen) * len(self.candidates.existing.site) <= _PRUNING_WORK:
            for i in reversed(range(len(chosen))):
                fewer = np.delete(chosen, i)
                if not len(self._weaknesses(self._with(fewer), goal).rows):
                    chosen = fewer
        return chosen

    def _with(self, chosen: Integers | slice) -> Elimination:
        candidates = self.candidates
        equations = candidates.existing.then(candidates.equations.take(chosen))
        return Elimination(candidates.sums, self._edges, equations, self._group)

    def _weaknesses(self, plan: Elimination, goal: int) -> _Weaknesses:
        """List the critical rows; if there are none, the neighbours within each critical set."""
        first, y = self.candidates.n_constraints, plan.echelon.dependency()
        critical = first + np.flatnonzero(y[first:] == 0)
        if len(critical) or goal == NO_CRITICAL:
            rows = np.column_stack([critical, critical])
            return _Weaknesses(rows, np.ones_like(rows))
        number = number_sets(plan.echelon.series_keys()[first:])
        order = np.argsort(number, kind="stable")
        pairs = np.column_stack([order[:-1], order[1:]])
        rows = first + pairs[(np.diff(number[order]) == 0) & (number[order[1:]] >= 0)]
        return _Weaknesses(rows, np.column_stack([y[rows[:, 1]], PRIME - y[rows[:, 0]]]))


def _cheap_cover(mends: Mask, cost: Floats) -> Integers:
    """Pick columns until every row has one, by most new rows for the cost; then drop spare ones."""
    gain, waiting, picked = mends.sum(axis=0), np.ones(len(mends), dtype=bool), []
    while gain.any():
        picked.append(int(np.argmax(gain / cost)))
        mended = waiting & mends[:, picked[-1]]
        gain -= mends[mended].sum(axis=0)
        waiting &= ~mended
    times, kept = mends[:, picked].sum(axis=1), []
    for column in picked:
        if (times[mends[:, column]] > 1).all():
            times -= mends[:, column]
        else:
            kept.append(column)
    return np.array(kept, dtype=np.int64)
