"""The net's split of a bus's power among its phases, assumed only where the readings need it."""

from __future__ import annotations

import numpy as np

from pp_robust_se.errors import listing
from pp_robust_se.metering.phases.layout import PhaseLayout
from pp_robust_se.observability.coverage import Coverage
from pp_robust_se.observability.plan import Plan


def release_shares(layout: PhaseLayout, plan: Plan, coverage: Coverage) -> None:
    """Switch off the optional constraints of the buses whose power is known without any."""
    if not len(layout.optional):
        return
    network = layout.network
    coverage.binding[layout.optional] = False
    levels, ends = coverage.levels(plan, coverage.rows), network.ends[network.active]
    touched = ends[(levels[ends[:, 0]] != levels[ends[:, 1]]).any(axis=1)]
    needed = np.isin(network.bus_node[3 * layout.optional_bus] // 3, touched // 3)
    coverage.binding[layout.optional[needed]] = True
    buses = network.balanced.bus_labels[np.unique(layout.optional_bus[needed & layout.guessed])]
    if len(buses):
        coverage.doubts.append(
            f"The readings give only the total power at {listing('bus', buses)}, so it is split "
            "among the phases as the net's values are. Read each phase if that split may be wrong."
        )
