"""The rows that arrive at PMU rate, as phasors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pp_robust_se.fitting.problem import Problem
from pp_robust_se.grid.branches import Net
from pp_robust_se.metering.meters import IA
from pp_robust_se.metering.phasors import pair_phasors
from pp_robust_se.numerics.kernel import Complexes, Floats, Mask

ACROSS, ALONG = range(2)  # a phasor's components, which its angle and its magnitude measure
WEAK_CURRENT = 5.0  # standard deviations: a smaller current has no useful angle
_DEAD_VOLTAGE = 0.1  # pu


class Sample(NamedTuple):
    """The channels' readings in one frame, as (channels, 2) in internal units."""

    value: Floats  # zero where there is none
    received: Mask


class Channels:
    """A channel is an angle row with its magnitude row, if it has one.

    Attributes
    ----------
    rows : (channels, 2)
        Positions in the table. A lone angle stands in both places.
    exists, std : (channels, 2)
    site, node, is_current : (channels,)
    pmu : (channels,)
        A position in `pmu_names`.
    scada : (rows,)
        The usable rows that belong to no channel.
    """

    def __init__(self, problem: Problem, net: Net) -> None:
        layout, meters = problem.layout, problem.meters
        usable = ~np.any([mask for mask, _ in problem.unusable], axis=0)
        phasors, partner = pair_phasors(net, layout), np.arange(len(meters))
        partner[phasors.angle] = phasors.magnitude
        angle = np.flatnonzero(meters.is_angle & usable)
        self.rows = np.column_stack([angle, partner[angle]])
        self.exists = np.column_stack([usable[angle], partner[angle] != angle])
        self.std = problem.weight[self.rows] ** -0.5
        self.site = (layout.rows.slot[angle] >> 1).astype(np.int64)
        self.node, self.is_current = meters.node[angle], meters.quantity[angle] == IA
        buses = problem.network.bus_labels[meters.bus[angle]]
        self.pmu, self.pmu_names = pd.factorize(_pmu_names(net.measurement.iloc[angle], buses))
        self.n_pmus = len(self.pmu_names)
        self.scada = usable.copy()
        self.scada[self.rows] = False

        voltages, n_nodes = np.flatnonzero(~self.is_current), problem.network.n_nodes
        shape = (len(angle), n_nodes)
        self._reads = layout.pattern[self.site][:, :n_nodes] + sparse.csr_array(
            (np.ones(len(voltages)), (voltages, self.node[voltages])), shape=shape
        )

    def __len__(self) -> int:
        return len(self.site)

    def sample(self, value: Floats, received: Mask) -> Sample:
        """Pick the channels out of a frame's rows."""
        received = received[self.rows] & self.exists
        return Sample(np.where(received, value[self.rows], 0.0), received)

    def predict(self, state: Floats) -> Complexes:
        """Return what each channel reads in a state."""
        angle, log_vm = state[: self._reads.shape[1]].T
        return self._reads @ np.exp(log_vm + 1j * angle)

    def dead(self, sample: Sample) -> Mask:
        """Mark the voltages that read next to nothing, although their bus is live."""
        low = sample.value[:, ALONG] < _DEAD_VOLTAGE
        return ~self.is_current & sample.received[:, ALONG] & low

    def silent(self, sample: Sample) -> Mask:
        """Mark the currents that read nothing but noise, rightly or not."""
        low = abs(sample.value[:, ALONG]) < 3 * self.std[:, ALONG]
        return self.is_current & sample.received[:, ALONG] & low

    def any_of_pmu(self, channels: Mask) -> Mask:
        """Mark the PMUs that have one of some channels."""
        return np.bincount(self.pmu[channels], minlength=self.n_pmus) > 0

    def row_mask(self, channels: Mask) -> Mask:
        """Mark the rows of some channels."""
        marked = np.zeros(len(self.scada), dtype=bool)
        marked[self.rows[channels]] = True
        return marked


def _pmu_names(rows: pd.DataFrame, buses: pd.Index) -> pd.Series:
    """Name each row's PMU by its `device`, else by its `channel`'s station, else by its bus."""
    names = pd.Series("the PMU at bus " + buses.astype(str), rows.index)
    for column in ("channel", "device"):
        if column in rows:
            given = rows[column].astype(object).where(rows[column].notna(), "").astype(str)
            given = given.str.replace("/.*", "", regex=True) if column == "channel" else given
            names = given.where(given != "", names.to_numpy())
    return names
