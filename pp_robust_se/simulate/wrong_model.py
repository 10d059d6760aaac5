"""A grid that differs from its net: in a switch, a tap, a shunt or a reactance."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_robust_se.errors import EstimationError, suggestion
from pp_robust_se.grid.branches import Net
from pp_robust_se.grid.network import Network
from pp_robust_se.grid.states import (
    FLAGS,
    Change,
    apply_changes,
    check_cells,
    value_of,
    with_changes,
)
from pp_robust_se.grid.taps import tap_changers
from pp_robust_se.simulate.exact import solved_voltages

_TRIES = 200


class Reality(NamedTuple):
    """What the meters are in."""

    net: Net
    widest: Net  # with all that is closed in either: where there are meters
    changes: list[Change]

    def record(self, net: Net) -> None:
        """Give the user's net the true results, and the table ``planted_model``."""
        for name in (name for name in self.net if name.startswith("res_")):
            net[name] = self.net[name]
        rows = [(*one[:3], value_of(net, *one[:3]), one.value) for one in self.changes]
        columns = ["element_type", "element", "parameter", "modelled", "true"]
        net["planted_model"] = pd.DataFrame(rows, columns=columns)
        net["converged"] = False  # these are not the results of the net as it stands


def reality(net: Net, errors: Mapping[str, float], random: np.random.Generator) -> Reality:
    """Make the errors that `simulate_measurements` is asked for in a copy of a net."""
    if not isinstance(errors, Mapping):
        raise EstimationError(f'model_errors must be a dict such as {{"tap": 1}}, not {errors!r}.')
    changes = [_named(key, value) for key, value in errors.items() if key not in _KINDS]
    check_cells(net, changes)
    real = copy.deepcopy(net)
    apply_changes(real, changes)
    for kind, count in ((key, value) for key, value in errors.items() if key in _KINDS):
        if not isinstance(count, Integral) or int(count) < 0:
            raise EstimationError(f"model_errors needs a count for {kind!r}, but has {count!r}.")
        for _ in range(int(count)):
            changes.append(_drawn(real, kind, {change[:2] for change in changes}, random))
            apply_changes(real, changes[-1:])
    real["converged"] = False
    closed = [one._replace(value=1.0) for one in changes if one.parameter in FLAGS]
    return Reality(real, with_changes(net, closed), changes)


def _named(key: str, value: float) -> Change:
    table, _, rest = str(key).partition(".")
    element, _, parameter = rest.partition(".")
    if not element.isdecimal():
        raise EstimationError(
            f"Unknown model error {key!r}. {suggestion(key, list(_KINDS))} Or name a cell of the "
            'net, as in "line.3.in_service".'
        )
    if not isinstance(value, Real | np.bool_) or not np.isfinite(value):
        raise EstimationError(f"model_errors needs a number for {key!r}, but has {value!r}.")
    return Change(table, int(element), parameter, float(value))


def _drawn(
    net: Net, kind: str, taken: set[tuple[str, object]], random: np.random.Generator
) -> Change:
    """Draw a change that has an effect, and that darkens buses only if it is an outage."""
    network = Network(net)
    solved_voltages(net, network)
    choices = [one for one in _KINDS[kind](net, network) if one[:2] not in taken]
    for place in random.permutation(len(choices))[:_TRIES]:
        other = Network(with_changes(net, [choices[place]]))
        darkens = ((other.bus_node < 0) & (network.bus_node >= 0)).any()
        if darkens == (kind == "outage") and (kind != "coupler" or other.n_nodes > network.n_nodes):
            return choices[place]
    raise EstimationError(f"The net has no place left for a model error of the kind {kind!r}.")


def _loaded_lines(net: Net) -> list[int]:
    flow = net.res_line["p_from_mw"].abs()
    return flow.index[(flow >= flow.median()) & (flow > 0)].tolist()


def _open(net: Net, network: Network) -> Iterator[Change]:
    return (Change("line", line, "in_service", 0.0) for line in _loaded_lines(net))


def _outage(net: Net, network: Network) -> Iterator[Change]:
    flow = net.res_line["p_from_mw"].abs()
    return (Change("line", line, "in_service", 0.0) for line in flow.index[flow > 0].tolist())


def _closed(net: Net, network: Network) -> Iterator[Change]:
    for table, column in (("line", "in_service"), ("trafo", "in_service"), ("switch", "closed")):
        for label in net[table].index[~net[table][column].astype(bool)].tolist():
            yield Change(table, label, column, 1.0)


def _coupler(net: Net, network: Network) -> Iterator[Change]:
    labels = net.switch.index[network.coupler_ends[:, 0] >= 0].tolist()
    return (Change("switch", label, "closed", 0.0) for label in labels)


def _tap(net: Net, network: Network) -> Iterator[Change]:
    for one in tap_changers(net, network):
        for position in (one.position + move for move in (-3, -2, 2, 3)):
            if one.low <= position <= one.high:
                yield Change(one.table, one.label, "tap_pos", position)


def _shunt(net: Net, network: Network) -> Iterator[Change]:
    steps = net.shunt["step"][net.shunt["in_service"].astype(bool)]
    return (Change("shunt", label, "step", abs(step - 1.0)) for label, step in steps.items())


def _reactance(net: Net, network: Network) -> Iterator[Change]:
    for line in _loaded_lines(net):
        yield Change("line", line, "x_ohm_per_km", 1.3 * net.line.at[line, "x_ohm_per_km"])


_KINDS: dict[str, Callable[[Net, Network], Iterator[Change]]] = {
    "open": _open,
    "closed": _closed,
    "coupler": _coupler,
    "outage": _outage,
    "tap": _tap,
    "shunt": _shunt,
    "reactance": _reactance,
}
