"""Rows of a measurement table, still without values."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_robust_se.errors import EstimationError, check_choice
from pp_robust_se.grid.branches import Net
from pp_robust_se.grid.network import SIDES, Network
from pp_robust_se.metering.injections import listed_buses
from pp_robust_se.numerics.kernel import Integers


class PmuStd(NamedTuple):
    """A PMU's standard deviations."""

    v_pu: float
    i_ka: float
    angle_degree: float


def meter_rows(
    types: list[str], table: str, elements: Integers, side: str | None, std_dev: float
) -> pd.DataFrame:
    """Build named rows without values: each of `types`, for one element after the other."""
    kind, element = np.tile(types, len(elements)).astype(object), np.repeat(elements, len(types))
    place = f"_{table}_" + np.asarray(element).astype(str).astype(object)
    columns = {
        "name": kind + place + (f"_{side}" if side else ""),
        "measurement_type": kind,
        "element_type": np.full(len(kind), table, dtype=object),
        "element": np.asarray(element, dtype=np.uint32),
        "value": np.full(len(kind), np.nan),
        "std_dev": np.full(len(kind), float(std_dev)),
        "side": np.full(len(kind), side, dtype=object),
    }
    return pd.DataFrame(columns)


def pmu_rows(
    net: Net,
    network: Network,
    buses: Iterable[Any],
    ends: Iterable[tuple[str, Any, str]],
    std: PmuStd,
) -> list[pd.DataFrame]:
    """Build the phasor rows of PMUs at whole buses and at single branch ends."""

    def phasors(table: str, elements: Any, side: str | None, device: Any) -> pd.DataFrame:
        types, size = (["v", "va"], std.v_pu) if table == "bus" else (["i", "ia"], std.i_ka)
        rows = meter_rows(types, table, elements, side, size)
        rows["std_dev"] = np.tile([size, std.angle_degree], len(elements))
        rows["device"] = np.repeat(np.asarray(device, dtype=object), 2)
        rows["name"] = rows["device"] + "_" + rows["name"]
        return rows

    at = np.unique(listed_buses(network, "pmus", buses))
    at = at[network.bus_node[at] >= 0]
    devices = "pmu" + network.bus_labels.astype(str).to_numpy(dtype=object)
    parts = [phasors("bus", network.bus_labels[at], None, devices[at])] if len(at) else []
    for table, sides in SIDES.items() if len(at) else ():
        for number, side in enumerate(sides):
            terminal = network.terminals(table, np.arange(len(net[table])), number)
            bus = network.terminal_bus[terminal]
            read = np.isin(bus, at) & network.active[terminal // 2] & ~network.open[terminal]
            parts.append(phasors(table, net[table].index[read], side, devices[bus[read]]))
    for table, element, side in ends:
        check_choice("table in pmu_ends", table, list(SIDES))
        check_choice("side in pmu_ends", side, SIDES[table])
        if element not in net[table].index:
            raise EstimationError(f"pmu_ends names {table} {element}, not found in net.{table}.")
        device = [f"pmu_{table}{element}_{side}"]
        parts.append(phasors("bus", [net[table].at[element, f"{side}_bus"]], None, device))
        parts.append(phasors(table, [element], side, device))
    return parts
