"""``net.measurement`` as checked arrays: what each row measures, and where."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pp_robust_se.errors import MeasurementError, listing, suggestion
from pp_robust_se.grid.branches import Net, bus_positions
from pp_robust_se.grid.network import SIDES, Network
from pp_robust_se.numerics.kernel import Floats, Integers, Mask

# A quantity's code is 2 * kind of site + component.
QUANTITIES = ("va", "v", "p", "q", "ia", "i")
VA, V, P, Q, IA, I = range(6)  # noqa: E741
# The sign that turns a meter's reading into power drawn from the bus.
ELEMENT_SIGNS = {"load": 1, "sgen": -1, "gen": -1, "ext_grid": -1, "shunt": 1, "ward": 1}
ELEMENT_SIGNS |= {"xward": 1, "storage": 1, "motor": 1}
TABLES = ("bus", *SIDES, *ELEMENT_SIGNS)


class Meters:
    """The rows of ``net.measurement``, in its order. Internal units are MVA, pu and radians.

    Attributes
    ----------
    labels : pandas.Index
    quantity, table
        Positions in `QUANTITIES` and `TABLES`.
    position
        Of the element in its table.
    terminal
        For a meter on a branch, else -1.
    bus, node
        Where the meter is: position in ``net.bus``, and node of the network.
    live
        False on dead buses and on elements that are out of service.
    at_open_end
        Currents behind an open switch, which say nothing.
    is_angle, in_dc_model
    scale
        Internal units per unit of the row.
    values, std_dev
        As in the table. With ``positions_only`` they are ones, whatever the table holds.
    blank
        The rows with neither, which must stay "not received".
    """

    def __init__(self, net: Net, network: Network, *, positions_only: bool = False) -> None:
        rows = net.measurement
        self.labels = rows.index.copy()
        if not len(rows) and not positions_only:
            raise MeasurementError(
                "net.measurement is empty. Add readings with pp.create_measurement, "
                "rse.read_measurements or rse.simulate_measurements."
            )
        self.quantity = self._codes(rows, "measurement_type", QUANTITIES)
        self.table = self._codes(rows, "element_type", TABLES)
        on_branch = (self.table >= 1) & (self.table <= len(SIDES))
        self.refuse((self.quantity <= V) & (self.table != 0), "v and va can only be at a bus")
        self.refuse((self.quantity >= IA) & ~on_branch, "i and ia can only be on a branch")

        self.position, self.terminal, self.bus, self.node = np.full((4, len(rows)), -1)
        self.live = np.ones(len(rows), dtype=bool)
        element = self._numbers(rows, "element")
        for code in np.flatnonzero(np.bincount(self.table)):
            self._place(net, network, TABLES[code], np.flatnonzero(self.table == code), element)
        self.live &= self.node >= 0

        self.at_open_end = (self.quantity >= IA) & np.append(network.open, False)[self.terminal]
        self.in_dc_model = (self.quantity == P) | (self.quantity == VA)
        self.is_angle = (self.quantity == VA) | (self.quantity == IA)
        self.scale = np.where(self.is_angle, np.pi / 180, 1.0)
        currents = self.quantity == I
        self.scale[currents] = np.sqrt(3) * network.terminal_kv[self.terminal[currents]]
        self.values, self.std_dev = np.ones((2, len(rows)))
        self.blank = np.zeros(0, dtype=np.int64)
        if not positions_only:
            self.values = self.checked(self._numbers(rows, "value"))
            self.std_dev = self._numbers(rows, "std_dev")
            self.blank = np.flatnonzero(np.isnan(self.values) & np.isnan(self.std_dev))
            self.std_dev[self.blank] = 1.0
            self._check_std_dev()

    def __len__(self) -> int:
        return len(self.labels)

    def refuse(self, rows: Mask | Integers, fault: str, advice: str = "") -> None:
        """Raise a `MeasurementError` if any rows are marked or listed."""
        labels = self.labels[rows] if rows.dtype != bool or rows.any() else ()
        if len(labels):
            where = listing("row", labels)
            raise MeasurementError(f"{fault}: see {where} of net.measurement.{advice}", labels)

    def checked(self, values: Floats) -> Floats:
        """Return readings, unless one is infinite or has no std_dev."""
        self.refuse(self.blank[~np.isnan(values[self.blank])], "A reading has no std_dev")
        self.refuse(np.isinf(values), "A reading is infinite", " Use NaN for a missing reading.")
        return values

    def _check_std_dev(self) -> None:
        wrong = ~((self.std_dev > 1e-100) & (self.std_dev < 1e100))
        if wrong.any():
            self.refuse(
                wrong,
                f"std_dev must be positive and finite, but is {self.std_dev[wrong][0]:g}",
                "\nFor a bus with exactly no injection, pass zero_injection=[bus] instead."
                * bool((self.std_dev == 0).any()),
            )

    def _column(self, rows: pd.DataFrame, name: str) -> Any:
        if name not in rows:
            raise MeasurementError(f"net.measurement has no column {name!r}.", self.labels)
        return rows[name]

    def _numbers(self, rows: pd.DataFrame, name: str) -> Floats:
        column = self._column(rows, name)
        if column.dtype.kind not in "fiu":
            numbers = pd.to_numeric(column, errors="coerce")
            self.refuse((numbers.isna() & column.notna()).to_numpy(), f"{name} is not a number")
            column = numbers
        return np.array(column.to_numpy(dtype=float, na_value=np.nan))

    def _codes(self, rows: pd.DataFrame, name: str, choices: tuple[str, ...]) -> Integers:
        codes, words = pd.factorize(self._column(rows, name).to_numpy())
        known = [choices.index(word) if word in choices else -1 for word in words]
        found = np.array([*known, -1])[codes]
        if (found < 0).any():
            word = rows[name].to_numpy()[found < 0][0]
            self.refuse(found < 0, f"Unknown {name} {word!r}", " " + suggestion(word, choices))
        return found

    def _place(
        self, net: Net, network: Network, table: str, rows: Integers, element: Floats
    ) -> None:
        position = _positions(net[table].index, element[rows])
        self.refuse(rows[position < 0], f"The measured {table} is not in net.{table}")
        self.position[rows] = position
        if table in SIDES:
            terminal = network.terminals(
                table, position, self._sides(net, network, table, rows, position)
            )
            self.terminal[rows], self.bus[rows] = terminal, network.terminal_bus[terminal]
            self.node[rows] = network.ends.ravel()[terminal]
            self.live[rows] = network.active[terminal // 2]
            return
        self.bus[rows] = position if table == "bus" else bus_positions(net, table, "bus")[position]
        self.node[rows] = network.bus_node[self.bus[rows]]
        self.live[rows] = net[table]["in_service"].to_numpy(bool)[position]

    def _sides(
        self, net: Net, network: Network, table: str, rows: Integers, position: Integers
    ) -> Integers:
        names = SIDES[table]
        codes, words = pd.factorize(self._column(net.measurement, "side").to_numpy()[rows])
        side = np.array([*(names.index(w) if w in names else -1 for w in words), -1])[codes]
        rest = side < 0
        if rest.any():
            label = np.append(pd.to_numeric(words, errors="coerce"), np.nan)[codes[rest]]
            bus = _positions(network.bus_labels, label)
            side[rest] = network.side_at(table, position[rest], bus)
            self.refuse(
                rows[side < 0],
                f"side must be {' or '.join(map(repr, names))}, or a bus at which the {table} ends",
            )
        return side


def _positions(index: pd.Index, labels: Floats) -> Integers:
    """Look up labels that are held as floats; -1 where there is no such label."""
    whole = np.where(abs(labels) < 2.0**62, labels, 0.5).astype(np.int64)
    if not index.is_unique:
        index = index.where(~index.duplicated(keep=False), -1 - np.arange(len(index)))
    return np.where(whole == labels, index.get_indexer(whole), -1)
