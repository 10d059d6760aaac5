"""Which instrument transformers feed which rows of ``net.measurement``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_robust_se.errors import EstimationError
from pp_robust_se.grid.branches import Net
from pp_robust_se.grid.network import Network
from pp_robust_se.metering.meter_model import MeterModel, Setting
from pp_robust_se.metering.meters import ENDS, TABLES, I, Meters, P, Q, V
from pp_robust_se.numerics.kernel import Floats, Integers, Mask

RATIO, PHASE = range(2)  # an instrument's two errors; only a CT has the second
_BUS_KEY = int | np.integer


class Instruments:
    """The three-phase sets of voltage and current transformers; the VTs come first.

    A *link* joins a row to an instrument that feeds it. Angle rows have none.

    Attributes
    ----------
    row, instrument : (links,)
    is_vt : (instruments,)
    first_row : (instruments,)
        A row that shows where the instrument is.
    places : pandas.DataFrame
        `kind`, `bus`, the terminal as `element_type`, `element` and `side`, and `name`.
    """

    def __init__(self, net: Net, network: Network, meters: Meters) -> None:
        quantity, table = meters.quantity, net.measurement
        fed = ~_independent(table, meters) & (meters.bus >= 0)
        is_power = (quantity == P) | (quantity == Q)
        terminal = (meters.table << 36) + 4 * meters.position + meters.side

        vt_rows = np.flatnonzero(fed & (is_power | (quantity == V)))
        ct_rows = np.flatnonzero(fed & (is_power | (quantity == I)))
        vt, vt_first, vt_names = _group(table, "vt", vt_rows, meters.bus)
        ct, ct_first, ct_names = _group(table, "ct", ct_rows, terminal)
        self.row, self.instrument = np.append(vt_rows, ct_rows), np.append(vt, ct + len(vt_first))
        self.first_row = first = np.append(vt_first, ct_first)
        self.is_vt = np.arange(len(first)) < len(vt_first)
        self._turn = np.array([0.0, 0.0, -1.0, 1.0, 0.0, 0.0])[quantity[self.row]]
        self._turn[: len(vt_rows)] = 0.0

        code = np.where(self.is_vt, 0, meters.table[first])
        position = np.where(self.is_vt, meters.bus[first], meters.position[first])
        element, side_name = np.zeros(len(first), dtype=np.int64), np.full(len(first), None)
        for number in np.flatnonzero(np.bincount(code)).tolist():
            name, here = TABLES[number], code == number
            element[here] = net[name].index.to_numpy()[position[here]]
            if name in ENDS:
                side_name[here] = np.array(ENDS[name], dtype=object)[meters.side[first[here]]]
        columns = {
            "kind": np.array(["ct", "vt"], dtype=object)[self.is_vt.astype(int)],
            "bus": network.bus_labels.to_numpy()[meters.bus[first]],
            "element_type": np.array(TABLES, dtype=object)[code],
            "element": element,
            "side": side_name,
            "name": np.append(vt_names, ct_names),
        }
        self.places = pd.DataFrame(columns)

    def __len__(self) -> int:
        return len(self.is_vt)

    def phase_std(self, model: MeterModel, net: Net) -> Floats:
        """Return the standard deviations in one phase, (instruments, 2): relative, and radians."""
        std = np.zeros((len(self), 2))
        for name, kind, error, unit in (
            ("vt_std", "vt", RATIO, 1.0),
            ("ct_std", "ct", RATIO, 1.0),
            ("angle_std_degree", "ct", PHASE, np.pi / 180),
        ):
            for which, value in self._settings(name, kind, getattr(model, name), net):
                std[which, error] = value * unit
        return std

    def _settings(
        self, name: str, kind: str, setting: Setting, net: Net
    ) -> list[tuple[Any, float]]:
        """List the instruments that each value is for, from the widest key to the narrowest."""
        values = dict(setting) if isinstance(setting, Mapping) else {"default": setting}
        found: list[tuple[Any, float]] = [(self.is_vt == (kind == "vt"), values.pop("default"))]
        lookup = self.lookup(kind) if values else {}
        for key in sorted(values, key=lambda k: isinstance(k, tuple) + 2 * isinstance(k, str)):
            if plain_key(key) in lookup:
                found.append((lookup[plain_key(key)], values[key]))
            elif not _exists(net, kind, plain_key(key)):
                what = "bus" if kind == "vt" else "bus, no terminal like ('line', 3, 'from')"
                raise EstimationError(
                    f"{name} names {key!r}, which is no {what} of this net, and no name in the "
                    f"{kind!r} column of net.measurement."
                )
        return found

    def lookup(self, kind: str) -> dict[Any, list[int]]:
        """Map buses, terminals and names to the instruments of one `kind` that they stand for."""
        found: dict[Any, list[int]] = {}
        places = self.places[self.is_vt == (kind == "vt")]
        for number, _, bus, *terminal, name in places.itertuples(name=None):
            for key in (bus, plain_key(tuple(terminal)), name):
                found.setdefault(key, []).append(number)
        found.pop("", None)
        return found

    def describe(self, numbers: Integers) -> list[str]:
        """Name some instruments in a sentence."""
        words = []
        for kind, bus, table, element, _, name in self.places.iloc[numbers].to_numpy():
            place = f"at bus {bus}"
            if table != "bus":
                place = f"of {table} {element}" + f" {place}" * (table in ENDS)
            words.append(f"the {kind.upper()} {repr(name) if name else place}")
        return words

    def signatures(self, value: Floats, partner: Floats) -> Floats:
        """Return how each link's row changes per unit of ratio and phase error, (links, 2).

        `value` is what each link's row should read, and `partner` the Q to its P or the P to its Q.
        """
        return np.column_stack([value, self._turn * partner])


def plain_key(key: Any) -> Any:
    """Drop the empty side from a terminal that has none."""
    if isinstance(key, tuple) and len(key) == 3 and not isinstance(key[2], str):
        return key[:2] if pd.isna(key[2]) else key
    return key


def _exists(net: Net, kind: str, key: Any) -> bool:
    """Tell whether a key names a place in the net, although nothing is metered there."""
    if isinstance(key, _BUS_KEY):
        return key in net.bus.index
    if kind == "vt" or not isinstance(key, tuple) or len(key) < 2 or key[0] not in TABLES:
        return False
    sides = [(side,) for side in ENDS[key[0]]] if key[0] in ENDS else [()]
    return key[0] in net and key[1] in net[key[0]].index and key[2:] in sides


def _independent(table: pd.DataFrame, meters: Meters) -> Mask:
    if "independent" not in table:
        return np.zeros(len(table), dtype=bool)
    codes, marks = pd.factorize(table["independent"].to_numpy())
    words = {"true": 1, "1": 1, "1.0": 1, "false": 0, "0": 0, "0.0": 0, "": 0}
    mark = np.array([*(words.get(str(mark).lower(), -1) for mark in marks), 0])[codes]
    meters.refuse(mark < 0, "independent must be True, False or empty")
    return mark == 1


def _group(
    table: pd.DataFrame, column: str, rows: Integers, place: Integers
) -> tuple[Integers, Integers, Any]:
    """Group rows by their name in `column`, or else by place, whatever their order.

    Returns each row's group, and each group's first row and name.
    """
    by_place = np.argsort(place[rows], kind="stable")
    key, names = place[rows], np.full(len(rows), "", dtype=object)
    if column in table:
        given = table[column].iloc[rows]
        named = (given.notna() & (given.astype(object) != "")).to_numpy(bool)
        names[named] = [str(name).removesuffix(".0") for name in given[named]]
        key[named] = (1 << 50) + pd.factorize(names[named], sort=True)[0]
    _, first, group = np.unique(key[by_place], return_index=True, return_inverse=True)
    of_row = np.empty_like(group)
    of_row[by_place] = group
    return of_row, rows[by_place[first]], names[by_place[first]]
