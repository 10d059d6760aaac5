"""``net.measurement`` as checked arrays: what each row measures, and where."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandas as pd

from pp_robust_se.errors import MeasurementError, listing, suggestion
from pp_robust_se.grid.branches import Net, bus_positions
from pp_robust_se.grid.facts import SHUNT_DEVICES
from pp_robust_se.grid.network import SIDES, SWITCHED, Network
from pp_robust_se.grid.states import Differences
from pp_robust_se.numerics.kernel import Floats, Integers, Mask

# A quantity's code is 2 * kind of site + component.
QUANTITIES = ("va", "v", "p", "q", "ia", "i")
VA, V, P, Q, IA, I = range(6)  # noqa: E741
# The sign that turns a meter's reading into power drawn from the bus.
ELEMENT_SIGNS = {"load": 1, "sgen": -1, "gen": -1, "ext_grid": -1, "shunt": 1, "ward": 1}
ELEMENT_SIGNS |= {"xward": 1, "storage": 1, "motor": 1}
ELEMENT_SIGNS |= {"asymmetric_load": 1, "asymmetric_sgen": -1} | dict.fromkeys(SHUNT_DEVICES, 1)
# The names of the sides of all that has some. Power is positive into each.
ENDS = SIDES | dict.fromkeys(("impedance", "tcsc", "dcline", "switch"), ("from", "to"))
_DC_SIDE = ("bus_dc", "line_dc", "load_dc", "source_dc")
TABLES = ("bus", *ENDS, *ELEMENT_SIGNS, *_DC_SIDE)
_OTHER_NAMES = {"angle": "va"}  # as pandapower's from_cim writes it
_NOT_USED = 1e100  # a std_dev this large counts as infinite


class Meters:
    """The rows of ``net.measurement``, in its order. Internal units are MVA, pu and radians.

    Attributes
    ----------
    labels, table_labels : pandas.Index
        Of all rows, and of the user's. The others follow them, and are the `forecasts`.
    forecasts : Forecasts or None
    quantity, table
        Positions in `QUANTITIES` and `TABLES`. A meter on a branch's switch is on that branch.
    position, side
        Of the element in its table, and of the side in `ENDS`; 0 where there is none.
    terminal
        For a meter on a branch, else -1.
    on_coupler
        On a closed switch between buses, without impedance.
    bus, node
        Where the meter is: position in ``net.bus``, and node of the network.
    net_bus
        The same as `bus`, except that it stays so when three phases number their buses anew.
    station
        Equal for the rows of one value in the column ``station``, or else of one bus.
    live
        False on dead buses, on elements that are out of service, and for the rows `set_aside`.
    set_aside : list of (mask, reason)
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
        std_dev = np.ones(len(rows))
        if not positions_only:
            std_dev = self._numbers(rows, "std_dev")
        elif "std_dev" in rows:
            std_dev = pd.to_numeric(rows["std_dev"], errors="coerce").to_numpy(
                float, na_value=np.nan
            )
        # from_cim leaves both empty where a reading is of something else, such as the frequency.
        foreign = np.isnan(std_dev)
        foreign[foreign] = pd.isna(self._column(rows, "measurement_type").to_numpy()[foreign])
        self.quantity = self._codes(rows, "measurement_type", QUANTITIES, foreign, P)
        self.table = self._codes(rows, "element_type", TABLES)
        on_dc_side = self.table >= len(TABLES) - len(_DC_SIDE)
        at_bus = self.table == 0
        self.refuse((self.quantity <= V) & ~at_bus & ~on_dc_side, "v and va can only be at a bus")
        self.refuse((self.quantity >= IA) & at_bus, "i and ia can only be on a branch or element")

        self.position, self.terminal, self.bus, self.node = np.full((4, len(rows)), -1)
        self.side = np.zeros(len(rows), dtype=np.int64)
        self.live, self.on_coupler = np.ones(len(rows), bool), np.zeros(len(rows), bool)
        element = self._numbers(rows, "element")
        codes = np.flatnonzero(np.bincount(self.table))
        for code, here in [(code, np.flatnonzero(self.table == code)) for code in codes]:
            self._place(net, network, TABLES[code], here, element)
        self.live &= self.node >= 0

        self.net_bus, self.station = self.bus, self.bus.copy()
        if "station" in rows:
            named = pd.factorize(rows["station"].where(rows["station"] != ""))[0]
            self.station = np.where(named >= 0, len(network.bus_node) + named, self.bus)
        self.forecasts = net.get("_forecasts")
        self.table_labels = self.labels if self.forecasts is None else self.forecasts.table_labels
        self.is_forecast = np.arange(len(rows)) >= len(self.table_labels)

        self.set_aside: list[tuple[Mask, str]] = []
        lone_angle = (self.quantity == IA) & (self.terminal < 0) & self.live
        self.put_aside(lone_angle, "a current's angle is used only on a branch")
        self.put_aside(on_dc_side, "the DC side of a converter is not estimated")
        self.put_aside(foreign, "has no measurement_type")
        self.put_aside(std_dev >= _NOT_USED, "std_dev is infinite")

        self.at_open_end = (self.quantity >= IA) & np.append(network.open, False)[self.terminal]
        self.in_dc_model = (self.quantity == P) | (self.quantity == VA)
        self.is_angle = (self.quantity == VA) | (self.quantity == IA)
        self.scale = np.where(self.is_angle, np.pi / 180, 1.0)
        currents = self.quantity == I
        self.scale[currents] = np.sqrt(3) * network.bus_kv[self.bus[currents]]
        self.values, self.std_dev = np.ones((2, len(rows)))
        self.blank = np.zeros(0, dtype=np.int64)
        if not positions_only:
            self.values = self.checked(self._numbers(rows, "value"))
            self.std_dev = np.where(foreign | (std_dev >= _NOT_USED), 1.0, std_dev)
            self.blank = np.flatnonzero(np.isnan(self.values) & np.isnan(self.std_dev))
            self.std_dev[self.blank] = 1.0
            self._check_std_dev()

    def __len__(self) -> int:
        return len(self.labels)

    def following(self, net: Net, network: Network, changed: Differences) -> Meters | None:
        """Return these rows for a net with the same nodes; None if they must be read anew."""
        new = copy.copy(self)
        new.live, new.set_aside = self.live.copy(), list(self.set_aside)
        aside = np.any([self.node < 0, *(rows for rows, _ in self.set_aside)], axis=0)
        for table, column in changed:
            if column == "in_service" and table in TABLES:
                rows = np.flatnonzero(self.table == TABLES.index(table))
                on = net[table][column].to_numpy(bool)[self.position[rows]]
                terminal = self.terminal[rows]
                new.live[rows] = np.where(terminal >= 0, network.active[terminal // 2], on)
            elif table == "measurement":
                places, numbers = changed[table, column], self._numbers(net.measurement, column)
                plain = (
                    np.isfinite(numbers[places])
                    if column == "value"
                    else numbers[places] < _NOT_USED
                )
                if not plain.all() or aside[places].any() or np.isin(places, self.blank).any():
                    return None
                name = "values" if column == "value" else column
                setattr(new, name, getattr(self, name).copy())
                getattr(new, name)[places] = numbers[places]
        new.live &= ~aside
        new._check_std_dev()
        return new

    def padded(self, values: Floats) -> Floats:
        """Append the net's own forecasts to values that are only those of the user's rows."""
        return values if len(values) == len(self) else np.append(values, self.values[len(values) :])

    def put_aside(self, rows: Mask, reason: str) -> None:
        """Keep some rows out of every estimate, and note why."""
        if rows.any():
            self.live &= ~rows
            self.set_aside.append((rows, reason))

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
        wrong = ~(self.std_dev > 1e-100)
        if wrong.any():
            self.refuse(
                wrong,
                f"std_dev must be positive, but is {self.std_dev[wrong][0]:g}",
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

    def _codes(
        self,
        rows: pd.DataFrame,
        name: str,
        choices: tuple[str, ...],
        exempt: Mask | bool = False,
        fallback: int = -1,
    ) -> Integers:
        codes, words = pd.factorize(self._column(rows, name).to_numpy())
        words = [_OTHER_NAMES.get(word, word) for word in words]
        known = [choices.index(word) if word in choices else -1 for word in words]
        found = np.where(exempt, fallback, np.array([*known, -1])[codes])
        if (found < 0).any():
            word = rows[name].to_numpy()[found < 0][0]
            self.refuse(found < 0, f"Unknown {name} {word!r}", " " + suggestion(word, choices))
        return found

    def _place(
        self, net: Net, network: Network, table: str, rows: Integers, element: Floats
    ) -> None:
        labels = net[table].index if table in net else pd.RangeIndex(0)
        self.position[rows] = position = _positions(labels, element[rows])
        self.refuse(rows[position < 0], f"The measured {table} is not in net.{table}")
        if table == "switch":
            self._on_switches(net, network, rows)
        elif table in ENDS:
            buses = [bus_positions(net, table, f"{side}_bus")[position] for side in ENDS[table]]
            self._choose_side(net, network, table, rows, np.array(buses))
            self.live[rows] = net[table]["in_service"].to_numpy(bool)[position]
            if table == "tcsc":
                rows = rows[~network.steered[position]]
            if table != "dcline":
                self._on_terminals(network, table, rows, self.position[rows])
        elif table not in _DC_SIDE:
            bus = position if table == "bus" else bus_positions(net, table, "bus")[position]
            self.bus[rows], self.node[rows] = bus, network.bus_node[bus]
            self.live[rows] = net[table]["in_service"].to_numpy(bool)[position]

    def _on_terminals(self, network: Network, table: str, rows: Integers, branch: Integers) -> None:
        self.terminal[rows] = terminal = network.terminals(table, branch, self.side[rows])
        self.node[rows] = network.ends.ravel()[terminal]
        self.live[rows] = network.active[terminal // 2]

    def _on_switches(self, net: Net, network: Network, rows: Integers) -> None:
        """A switch's "from" side is its `bus`, which is also meant where no side is given."""
        switch = self.position[rows]
        kind = net.switch["et"].to_numpy()[switch]
        far = net.switch["element"].to_numpy(float)[switch]
        near = bus_positions(net, "switch", "bus")[switch]
        buses = np.array([near, np.where(kind == "b", _positions(network.bus_labels, far), -1)])
        self._choose_side(net, network, "switch", rows, buses, empty=0)
        self.refuse(rows[self.bus[rows] < 0], "This switch has no bus on its 'to' side")
        self.live[rows] = self.on_coupler[rows] = network.coupler_ends[switch, 0] >= 0
        own = network.impedance_switches[switch]
        branch = np.cumsum(network.impedance_switches)[switch[own]] - 1
        self._on_terminals(network, "switch", rows[own], branch)
        for code, table in SWITCHED.items():
            here = rows[kind == code]
            side = position = _positions(net[table].index, far[kind == code])
            if (position >= 0).all():
                side = network.side_at(table, position, self.bus[here])
            self.refuse(here[side < 0], f"No such {table} ends at the measured switch")
            self.table[here], self.position[here], self.side[here] = (
                TABLES.index(table),
                position,
                side,
            )
            self._on_terminals(network, table, here, position)

    def _choose_side(
        self,
        net: Net,
        network: Network,
        table: str,
        rows: Integers,
        buses: Integers,
        empty: int = -1,
    ) -> None:
        """Set `side`, `bus` and `node` from the `buses`, (sides, rows), of the rows' elements."""
        names = ENDS[table]
        codes, words = pd.factorize(self._column(net.measurement, "side").to_numpy()[rows])
        known = dict(zip(names, range(len(names)), strict=True)) | {"": empty}
        side = np.array([*(known.get(word, -1) for word in words), empty])[codes]
        rest = side < 0
        if rest.any():
            label = np.append(pd.to_numeric(words, errors="coerce"), np.nan)[codes[rest]]
            there = (buses[:, rest] == _positions(network.bus_labels, label)) & (
                buses[:, rest] >= 0
            )
            side[rest] = np.where(there.any(axis=0), there.argmax(axis=0), -1)
            self.refuse(
                rows[side < 0],
                f"side must be {' or '.join(map(repr, names))}, or a bus at which the {table} ends",
            )
        self.side[rows], self.bus[rows] = side, buses[side, np.arange(len(rows))]
        self.node[rows] = network.bus_node[self.bus[rows]]


def _positions(index: pd.Index, labels: Floats) -> Integers:
    """Look up labels that are held as floats; -1 where there is no such label."""
    whole = np.where(abs(labels) < 2.0**62, labels, 0.5).astype(np.int64)
    if not index.is_unique:
        index = index.where(~index.duplicated(keep=False), -1 - np.arange(len(index)))
    return np.where(whole == labels, index.get_indexer(whole), -1)
