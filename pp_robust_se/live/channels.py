"""From the phasors of streams to the rows of ``net.measurement``, by its `channel` column."""

from __future__ import annotations

import difflib
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_robust_se.errors import MeasurementError, listing
from pp_robust_se.grid.branches import Net
from pp_robust_se.grid.network import Network
from pp_robust_se.metering.meters import IA, VA, I, Meters, V
from pp_robust_se.numerics.kernel import Complexes, Floats, Integers, Mask
from pp_se_adapters.c37118.configuration import Configuration, Label, currents, names

_POSITIVE_SEQUENCE = np.exp(2j * np.pi / 3 * np.arange(3)) / 3
_SEPARATORS = "|;,+"  # between the channels of phases A, B and C
_SECONDARY = 0.05  # pu
_CFG2_NAME = 16


class Wiring(NamedTuple):
    """How some phasors give some rows: each is a weighted sum of one channel, or of three."""

    rows: Integers
    channels: Integers  # (rows, 1 or 3)
    weights: Complexes  # of the same shape; they include the unit
    is_angle: Mask

    def values(self, phasors: Complexes) -> Floats:
        """Turn (..., phasors) in V and A into (..., rows) in the table's units."""
        mixed = (phasors.take(self.channels, axis=-1) * self.weights).sum(axis=-1)
        return np.where(self.is_angle, np.angle(mixed, deg=True), abs(mixed))


class ChannelMap:
    """The rows that name a channel.

    Attributes
    ----------
    size : int
        The rows of the table.
    rows : (mapped,)
        The positions of those with a channel.
    names : list of str
        What their `channel` says.
    unit : (mapped,)
        What turns their phasor, in V or A, into pu or kA, with the `factor` column.
    is_angle, is_current : (mapped,)
    """

    def __init__(self, net: Net) -> None:
        table = net.measurement
        column = table["channel"].dropna() if "channel" in table else ()
        if not any(str(name).strip() for name in column):
            raise MeasurementError(
                'No row of net.measurement names a channel. Put "STATION/CHANNEL" in a column '
                "`channel`, in both rows of a phasor. 'pp-robust-se live --list --source URL' "
                "prints a table to fill in."
            )
        network = Network(net)
        self._meters = meters = Meters(net, network, positions_only=True)
        texts = ["" if pd.isna(name) else str(name).strip() for name in table["channel"]]
        self.size, self.rows = len(table), np.flatnonzero([bool(text) for text in texts])
        self.names = [texts[row] for row in self.rows]
        quantity = meters.quantity[self.rows]
        wrong = ~np.isin(quantity, (V, VA, I, IA))
        meters.refuse(self.rows[wrong], "A channel is a phasor, so it gives only v, va, i or ia")
        self.is_angle, self.is_current = meters.is_angle[self.rows], quantity >= IA
        volts = 1e3 * network.bus_kv[meters.bus[self.rows]] / np.sqrt(3)  # line to neutral
        self.unit = np.where(self.is_current, 1e-3, 1 / volts) * self._factors(table)

    def _factors(self, table: pd.DataFrame) -> Floats:
        """A phasor has one factor, which may stand in either of its rows or in both."""
        if "factor" not in table:
            return np.ones(len(self.rows))
        meters, cells = self._meters, table["factor"].iloc[self.rows]
        factor = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
        wrong = cells.notna().to_numpy() & ~(np.isfinite(factor) & (factor != 0))
        meters.refuse(self.rows[wrong], "factor must be a number other than 0")
        keys = [np.array(self.names), meters.bus[self.rows], meters.terminal[self.rows]]
        own = pd.Series(np.where(factor == 1, np.nan, factor))
        of_magnitude = own.mask(self.is_angle).groupby(keys).transform("first")
        return of_magnitude.fillna(own.groupby(keys).transform("first")).fillna(1.0).to_numpy(float)

    def wire(
        self, streams: Sequence[Sequence[Label]], tell: Callable[[str], object] | None
    ) -> list[Wiring]:
        """Find the channels among each stream's phasors, and `tell` of those that are not there."""
        known: dict[str, set[Label]] = defaultdict(set)
        labels = [label for stream in streams for label in stream]
        for label in labels:
            known[label.short].add(label)
            known[label.full].add(label)
        for label in labels:  # CFG-2 cuts the long names of CFG-3
            station, channel = (part[:_CFG2_NAME].strip() for part in label[::2])
            if (cut := f"{station}/{channel}") != label.short:
                known[cut].add(label)
        found = {name: _find(name, known) for name in dict.fromkeys(self.names)}
        wanted = [found[name] for name in self.names]
        wirings = [self._wiring(stream, wanted) for stream in streams]
        if tell is not None:
            wired = np.isin(self.rows, np.concatenate([wiring.rows for wiring in wirings]))
            self._tell_of_missing(~wired, known, labels, tell)
        return wirings

    def _wiring(self, stream: Sequence[Label], wanted: list[list[Label]]) -> Wiring:
        place = {label: number for number, label in enumerate(stream)}
        at = [
            n for n, labels in enumerate(wanted) if labels and all(map(place.__contains__, labels))
        ]
        width = max((len(wanted[n]) for n in at), default=1)
        channels = np.zeros((len(at), width), dtype=np.int64)
        weights = np.zeros((len(at), width), dtype=complex)
        for row, n in enumerate(at):
            channels[row] = [place[label] for label in wanted[n]]
            weights[row] = _POSITIVE_SEQUENCE if len(wanted[n]) == 3 else 1 / width
        weights *= self.unit[at, None]
        return Wiring(self.rows[at], channels, weights, self.is_angle[at])

    def _tell_of_missing(
        self,
        missing: Mask,
        known: dict[str, set[Label]],
        labels: list[Label],
        tell: Callable[[str], object],
    ) -> None:
        if not missing.any():
            return
        absent = list(dict.fromkeys(np.array(self.names, dtype=object)[missing]))
        if twins := sorted(known.get(absent[0], ())):
            hint = f"Several PMUs have that name: write {' or '.join(t.full for t in twins[:3])}."
        else:
            offered = list(names(labels).values())
            close = difflib.get_close_matches(absent[0], offered, n=1) or offered[:1]
            hint = f"The nearest name is {close[0]!r}." if close else "They send no phasors."
        message = (
            f"The streams do not give {listing('channel', map(repr, absent), 5)}: see "
            f"{self._named(self.rows[missing])}. {hint}"
        )
        if missing.all():
            raise MeasurementError(message, self._meters.labels[self.rows])
        tell(message)

    def _named(self, rows: Integers) -> str:
        return f"{listing('row', self._meters.labels[rows])} of net.measurement"

    def doubts(self, wiring: Wiring, is_current: list[bool], values: Floats) -> list[str]:
        """Say what looks wrongly mapped, from the first values of a stream."""
        doubts, quantity = [], self._meters.quantity[wiring.rows]
        crossed = (np.array(is_current, bool)[wiring.channels] != (quantity >= IA)[:, None]).any(1)
        if crossed.any():
            doubts.append(
                "A channel that its PMU calls a current is read as a voltage, or the reverse: see "
                f"{self._named(wiring.rows[crossed])}."
            )
        if (low := (quantity == V) & (values > 0) & (values < _SECONDARY) & ~crossed).any():
            doubts.append(
                f"A voltage reads only {values[low][0]:.2g} pu: see "
                f"{self._named(wiring.rows[low])}. If the PMU sends secondary volts, put the "
                "VT's ratio in a column `factor`."
            )
        return doubts


def _find(name: str, known: dict[str, set[Label]]) -> list[Label]:
    """Return the one phasor that a name means, the three of its phases, or none."""

    def look_up(*spellings: str) -> list[Label]:
        labels = next((known[text] for text in spellings if text in known), set())
        return list(labels) if len(labels) == 1 else []

    if name in known:
        return look_up(name)
    for separator in _SEPARATORS:
        parts = [part.strip() for part in name.split(separator)]
        if len(parts) == 3 and (first := look_up(parts[0])):
            station = f"{first[0].station}#{first[0].idcode}"
            found = first + [x for part in parts[1:] for x in look_up(f"{station}/{part}", part)]
            if len(found) == 3:
                return found
    return []


def table_to_fill_in(configurations: Sequence[Configuration]) -> pd.DataFrame:
    """Return two rows for each phasor, with all but their place and standard deviation."""
    kinds = currents(configurations)
    rows: list[dict[str, Any]] = [
        {
            "name": f"{name} {kind}",
            "measurement_type": kind,
            "element_type": "" if kinds[label] else "bus",
            **dict.fromkeys(("element", "side", "value", "std_dev", "factor"), ""),
            "device": name.removesuffix(f"/{label.channel}"),
            "channel": name,
        }
        for label, name in names(kinds).items()
        for kind in (("i", "ia") if kinds[label] else ("v", "va"))
    ]
    return pd.DataFrame(rows)
