"""What the three-phase model assumes where the readings leave something open."""

from __future__ import annotations

from typing import cast

import numpy as np

from pp_robust_se.errors import listing
from pp_robust_se.metering.phases.layout import PhaseLayout
from pp_robust_se.numerics.sparse.gain import gather
from pp_robust_se.observability.coverage import Coverage, restrict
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


def skip_unseen(plan: Plan, coverage: Coverage) -> Coverage:
    """Like `restrict`, but let a source tie its phases even if one of its feeders is unseen."""
    layout = cast(PhaseLayout, plan.layout)
    network, ties = layout.network, np.flatnonzero(layout.site_node >= layout.network.n_phase_nodes)
    restrict(plan, coverage, ties)
    ties = ties[~coverage.unseen[layout.site_node[ties]]]
    node = layout.sites.variable[gather(layout.sites.start, ties)[0]]
    if len(node := node[coverage.unseen[node]]):
        coverage.pin(node, 0, network.no_load[node].imag)
        coverage.pin(node, 1, network.no_load[node].real)
        coverage.doubts.append(
            f"The unbalance that {listing('bus', network.buses_at(coverage.unseen), most=5)} cause "
            "at the source is unknown, and is taken to be none."
        )
    return coverage
