"""Which rows of the measurement table form phasors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_robust_se.grid.branches import Net
from pp_robust_se.metering.layout import Layout
from pp_robust_se.metering.meters import I, V
from pp_robust_se.numerics.kernel import Integers
from pp_robust_se.numerics.sparse.gain import gather


class Phasors(NamedTuple):
    """Pairs of live rows, as positions in the table, in the order of the angle rows."""

    angle: Integers
    magnitude: Integers
    site: Integers


def pair_phasors(net: Net, layout: Layout) -> Phasors:
    """Give each angle row the magnitude row of its place with the same `device`, or the nearest.

    No row is used twice, and rows of different devices never pair.
    """
    meters, site = layout.meters, (layout.rows.slot >> 1).astype(np.int64)
    device = np.full(len(meters), -1)
    if "device" in net.measurement:
        names = net.measurement["device"]
        device = pd.factorize(names.where(names != ""))[0]
    angles = np.flatnonzero(meters.is_angle & meters.live)
    magnitudes = np.flatnonzero(np.isin(meters.quantity, (V, I)) & meters.live)
    magnitudes = magnitudes[np.argsort(site[magnitudes], kind="stable")]
    start = np.searchsorted(site[magnitudes], np.arange(layout.n_sites + 1))
    entry, owner = gather(start, site[angles])
    angle, magnitude = angles[owner], magnitudes[entry]

    named = (device[angle] >= 0) & (device[magnitude] >= 0)
    allowed = np.flatnonzero(~named | (device[angle] == device[magnitude]))
    order = allowed[np.lexsort((abs(angle - magnitude)[allowed], ~named[allowed]))]
    partner = np.full(len(meters), -1)
    taken: set[int] = set()
    for a, m in zip(angle[order].tolist(), magnitude[order].tolist(), strict=True):
        if a not in taken and m not in taken:
            taken.update((a, m))
            partner[a] = m
    paired = np.flatnonzero(partner >= 0)
    return Phasors(paired, partner[paired], site[paired])
