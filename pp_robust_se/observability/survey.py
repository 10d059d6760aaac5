"""A net's metering plan, read as the estimator would read it, but without the values."""

from __future__ import annotations

import copy

import numpy as np
import pandas as pd

from pp_robust_se.errors import check_choice, warn
from pp_robust_se.grid.branches import Net
from pp_robust_se.grid.network import Network
from pp_robust_se.metering.injections import ZeroInjection
from pp_robust_se.metering.layout import Layout
from pp_robust_se.metering.phases.column import names_single_phases
from pp_robust_se.numerics.kernel import Mask
from pp_robust_se.observability.coverage import cover
from pp_robust_se.observability.plan import Plan

PLANNED = "suggested_"  # how the names of suggested rows begin; they count without a value


class Survey:
    """The rows that count, and what they cover.

    Attributes
    ----------
    table, layout, plan, coverage
    model : {"ac", "dc"}
        As given, or "dc" for a plan of nothing but P and angle rows.
    """

    def __init__(
        self,
        net: Net,
        zero_injection: ZeroInjection,
        model: str | None,
        network: Network | None = None,
    ) -> None:
        if model is not None:
            check_choice("model", model, ("ac", "dc"))
        self.table = net.measurement
        if names_single_phases(self.table):
            warn(
                "This analysis is balanced, and takes the rows of single phases for all three. An "
                'estimate with model="3ph" names the buses that they leave unobservable.'
            )
        rows = _counted(self.table)
        if "std_dev" in self.table:
            rows &= (self.table["std_dev"] != np.inf).to_numpy(bool, na_value=True)
        if not rows.all():  # a missing reading does not keep its bus from being a zero injection
            values = np.where(rows, 1.0, np.nan)
            std_dev = np.where(self.table["measurement_type"].isna(), np.nan, 1.0)
            net = with_table(net, self.table.assign(value=values, std_dev=std_dev))
        self.layout = Layout(net, zero_injection, positions_only=bool(rows.all()), network=network)
        meters = self.layout.meters
        rows &= meters.live & ~meters.at_open_end
        self.model = model or ("dc" if rows.any() and meters.in_dc_model[rows].all() else "ac")
        if self.model == "dc":
            rows &= meters.in_dc_model
        self.plan = Plan(self.layout)
        self.coverage = cover(self.plan, rows, angles_only=self.model == "dc")


def with_table(net: Net, table: pd.DataFrame) -> Net:
    """Return a net that shares everything with the given one, except ``measurement``."""
    other = copy.copy(net)
    other["measurement"] = table
    return other


def _counted(table: pd.DataFrame) -> Mask:
    """Mark the rows that have a value or are planned. Without any values, that is all of them."""
    if "value" not in table:
        return np.ones(len(table), dtype=bool)
    has_value = table["value"].notna().to_numpy()
    planned = np.zeros(len(table), dtype=bool)
    if "name" in table and not has_value.all():
        planned = np.array([str(name).startswith(PLANNED) for name in table["name"].tolist()])
    return has_value | planned | ~(has_value & ~planned).any()
