"""On which phases the elements draw power, and in which shares."""

from __future__ import annotations

import copy

import numpy as np
import pandas as pd

from pp_robust_se.errors import listing, warn
from pp_robust_se.grid.branches import Net, bus_positions
from pp_robust_se.grid.phases.network import PHASE_ANGLES, PHASES, unfolded
from pp_robust_se.metering.injections import ELEMENTS, LINKS, Injections
from pp_robust_se.metering.meters import TABLES, Meters, V
from pp_robust_se.metering.phases.column import TOTAL
from pp_robust_se.numerics.kernel import Complexes, Floats, Integers, Mask

_ASYMMETRIC = ("asymmetric_load", "asymmetric_sgen")
# Of the power between phases a and b, a delivers this share.
_LEADING = 1 / (1 - np.exp(1j * PHASE_ANGLES[1]))


def asymmetric_power(rows: pd.DataFrame) -> Complexes:
    """Return the unscaled MVA, (rows, 3), on each phase of asymmetric loads or generators."""
    active, reactive = (
        np.nan_to_num(rows[[name.format(phase) for phase in PHASES]].to_numpy(float))
        for name in ("p_{}_mw", "q_{}_mvar")
    )
    power = active + 1j * reactive
    delta = rows["type"].to_numpy(dtype=object, na_value=None) == "delta"
    power[delta] = _LEADING * power[delta] + (1 - _LEADING) * np.roll(power[delta], 1, axis=1)
    return power


class Connections:
    """The phases of a net's elements.

    An asymmetric element is on the phases where the net gives it power or a meter reads it. If each
    of the two names just one, the meter's counts. All other elements are on all three.

    Attributes
    ----------
    net : pandapowerNet
        A stand-in with a row for each phase of each bus and element.
    busy, read, nominal : (buses, 3)
        The phases that may draw power, those whose own power a meter reads, and the net's MVA.
    symmetric : (buses,)
        Without an asymmetric element.
    listed_on : (buses,)
        The phase that the net names for a customer whose meter names another, or -1.
    """

    def __init__(self, net: Net, meters: Meters, phase: Integers, injections: Injections) -> None:
        n_buses = len(net.bus)
        self._meters, self._phase = meters, phase
        self._draws = meters.live & (meters.quantity > V) & (meters.terminal < 0)
        self._draws &= ~meters.on_coupler
        self.read = self._phases_read(self._draws, meters.bus, n_buses)
        self.nominal = np.zeros((n_buses, 3), dtype=complex)
        self.symmetric, self.listed_on = np.ones(n_buses, dtype=bool), np.full(n_buses, -1)
        self.net = copy.copy(net)
        self.net["bus"] = pd.DataFrame(index=pd.RangeIndex(3 * n_buses))
        for table in LINKS:
            self.net[table] = None

        tables = [table for table in ELEMENTS if len(net.get(table, ()))]
        bus = {table: bus_positions(net, table, "bus") for table in tables}
        on = {table: net[table]["in_service"].to_numpy(bool) for table in tables}
        count = sum(np.bincount(bus[name][on[name]], minlength=n_buses) for name in tables)
        at_bus = self._phases_read(self._draws & (meters.table == 0), meters.bus, n_buses)
        self.busy = at_bus | (np.asarray(count) == 0)[:, None]
        for table in tables:
            rows, here = net[table], bus[table]
            phases = rows.take(np.repeat(np.arange(len(rows)), 3)).reset_index(drop=True)
            phases["bus"] = unfolded(here).ravel()
            scaling = np.nan_to_num(rows["scaling"].to_numpy(float)) if "scaling" in rows else 1.0
            sign, active, reactive = ELEMENTS[table]
            connected = np.ones((len(rows), 3), dtype=bool)
            if table in _ASYMMETRIC:
                alone = on[table] & (np.asarray(count)[here] == 1)
                power, connected = self._asymmetric(table, rows, here, at_bus[here], alone)
                self.symmetric[here[on[table]]] = False
                phases[active + reactive] = 0.0
                phases[active[0]], phases[reactive[0]] = power.real.ravel(), power.imag.ravel()
            else:
                total = rows[active].sum(axis=1) + 1j * rows[reactive].sum(axis=1)
                power = np.outer(total.to_numpy(complex), np.full(3, 1 / 3))
                phases[active + reactive] = phases[active + reactive].astype(float) / 3
            connected &= on[table][:, None]
            phases["in_service"] = connected.ravel()
            self.net[table] = phases
            np.logical_or.at(self.busy, here, connected)
            np.add.at(self.nominal, here, sign * power * connected * np.reshape(scaling, (-1, 1)))
        self.busy[~np.isin(np.arange(n_buses), injections.bus)] = False
        if (self.listed_on >= 0).any():
            warn(
                f"The net and the meters disagree on the phase of the single-phase customers at "
                f"{listing('bus', net.bus.index[self.listed_on >= 0])}. The meters' phase is "
                "taken, unless lnr or ltsr finds that the readings contradict it."
            )

    def _phases_read(self, rows: Mask, group: Integers, size: int) -> Mask:
        read, rows = np.zeros((size, 3), dtype=bool), rows & (self._phase != TOTAL)
        read[group[rows], self._phase[rows]] = True
        return read

    def _asymmetric(
        self, table: str, rows: pd.DataFrame, bus: Integers, at_bus: Mask, alone: Mask
    ) -> tuple[Complexes, Mask]:
        """Return the elements' power and their phases, both (rows, 3)."""
        meters, power = self._meters, asymmetric_power(rows)
        own_rows = self._draws & (meters.table == TABLES.index(table))
        read = self._phases_read(own_rows, meters.position, len(rows)) | (at_bus & alone[:, None])
        listed = power != 0
        moved = (read.sum(axis=1) == 1) & (listed.sum(axis=1) == 1) & (read != listed).any(axis=1)
        self.listed_on[bus[moved]] = listed[moved].argmax(axis=1)
        power[moved] = power[moved].sum(axis=1, keepdims=True) * read[moved]
        connected = read | (power != 0)
        connected[~connected.any(axis=1)] = True
        return power, connected

    def shares(self, open_split: Mask) -> tuple[Integers, Integers, Floats]:
        """Tie the phases of some buses to each one's strongest, in the ratios of the net's values.

        Returns the tied phases, 3 * bus + phase, their strongest, and the ratios of P and of Q.
        """
        strongest = (abs(self.nominal) + self.busy * 1e-30).argmax(axis=1)
        bus, phase = np.nonzero(self.busy & open_split[:, None])
        bus, phase = bus[phase != strongest[bus]], phase[phase != strongest[bus]]
        own, base = self.nominal[bus, phase], self.nominal[bus, strongest[bus]]
        parts = np.column_stack([base.real, base.imag])
        with np.errstate(all="ignore"):
            ratio = np.column_stack([own.real, own.imag]) / parts
            ratio = np.where(
                abs(parts) > 1e-3 * abs(base)[:, None], ratio, (own / base).real[:, None]
            )
        ratio[self.symmetric[bus] | (base == 0)] = 1.0
        return 3 * bus + phase, 3 * bus + strongest[bus], ratio
