"""The problem of a changed net, made with all that the change has left as it was."""

from __future__ import annotations

import numpy as np

from pp_robust_se.fitting.problem import Problem
from pp_robust_se.grid.branches import Net
from pp_robust_se.grid.network import Network
from pp_robust_se.grid.remodel import BRANCH_TABLES, network_of, remodelled
from pp_robust_se.grid.states import Differences
from pp_robust_se.metering.injections import Injections
from pp_robust_se.metering.layout import Layout
from pp_robust_se.numerics.kernel import Floats

_NUMBERS = (("measurement", "value"), ("measurement", "std_dev"))


def following(old: Problem, net: Net, changed: Differences | None) -> Problem:
    """Make the problem of `net`, which differs from that of `old` in the `changed` cells.

    Only the branches concerned are modelled again. If the nodes stay, and no branch or meter comes
    into play that had no place before, the sites, the ordering and the factor's pattern stay too.
    """
    options = old.options
    if changed is None or options.model == "3ph":
        return Problem(net, options)
    models = remodelled(old.network.models, net, changed)
    network = network_of(old.network, net, models, changed)
    layout = None if models is None else _with_same_sites(old, net, network, changed)
    if layout is not None:
        problem = Problem(net, options, layout, old.solver.system.twin())
        problem.state = old.state
        return problem
    zero, shunts = options.zero_injection, options.bus_power_includes_shunts
    return Problem(net, options, Layout(net, zero, shunts, network=network))


def carried(old: Problem, state: Floats, new: Problem) -> Floats | None:
    """Turn a state into one of a changed net; None if that has nodes of which it knows nothing."""
    before, after = old.network, new.network
    if before.ends.shape != after.ends.shape:
        return None
    source = np.full(after.n_nodes + 1, -1)
    known = before.active & after.active
    source[after.ends[known]] = before.ends[known]
    source[after.bus_node] = before.bus_node
    if (source[:-1] < 0).any():
        return None
    extras, size = state[before.n_nodes :], new.layout.n_variables - after.n_nodes
    return np.vstack([state[source[:-1]], extras if len(extras) == size else np.zeros((size, 2))])


def _with_same_sites(
    old: Problem, net: Net, network: Network, changed: Differences
) -> Layout | None:
    before = old.network
    moved = any(
        (key[0] == "measurement" and key not in _NUMBERS)
        or key[0] == "switch"
        or key[1].endswith("bus")
        for key in changed
    )
    same_nodes = all(
        np.array_equal(getattr(before, name), getattr(network, name))
        for name in ("bus_node", "ends", "slack_node", "steered", "bus_in_service")
    )
    if moved or not same_nodes or old.meters.forecasts is not None:
        return None
    meters = old.meters.following(net, network, changed)
    if meters is None:
        return None
    tables = {table for table, _ in changed} - {*BRANCH_TABLES, "measurement"}
    if tables - {"shunt"} or (np.isnan(meters.values) != np.isnan(old.meters.values)).any():
        injections = Injections(net, network, meters, old.options.zero_injection)
    else:
        injections = old.layout.injections.on(network, meters)
    recompose = bool(tables) or not np.array_equal(before.active, network.active)
    return old.layout.following(network, meters, injections, recompose)
