"""The constant admittances at a net's buses, element by element."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_robust_se.errors import EstimationError, listing
from pp_robust_se.grid.branches import Net, bus_positions
from pp_robust_se.numerics.kernel import Complexes, Integers


class Shunts(NamedTuple):
    """The rows of one table."""

    bus: Integers  # position in net.bus
    admittance: Complexes  # the conjugate of the MVA drawn at 1 pu; zero when out of service


def shunt_elements(net: Net, checked: bool = True) -> dict[str, Shunts]:
    """Return the shunts, and the impedance parts of wards and xwards."""
    found = {}
    for table in ("shunt", "ward", "xward"):
        rows, bus = net[table], bus_positions(net, table, "bus")
        if not len(rows):
            found[table] = Shunts(bus, np.zeros(0, dtype=complex))
            continue
        if table == "shunt":
            nominal, rated = net.bus["vn_kv"].to_numpy(float)[bus], rows["vn_kv"].to_numpy(float)
            drawn = _stepped_power(net) * np.where(np.isnan(rated), 1.0, nominal / rated) ** 2
        else:
            drawn = rows["pz_mw"].to_numpy(float) + 1j * rows["qz_mvar"].to_numpy(float)
        drawn = np.where(rows["in_service"].to_numpy(bool), drawn, 0.0)
        if checked and not np.isfinite(drawn).all():
            where = listing("row", rows.index[~np.isfinite(drawn)])
            raise EstimationError(f"The rated power is missing in {where} of net.{table}.")
        found[table] = Shunts(bus, drawn.conj())
    return found


def _stepped_power(net: Net) -> Complexes:
    shunt = net.shunt
    step = shunt["step"].to_numpy(float)
    power = (shunt["p_mw"].to_numpy(float) + 1j * shunt["q_mvar"].to_numpy(float)) * step
    if "step_dependency_table" in shunt and "shunt_characteristic_table" in net:
        tabled = shunt["step_dependency_table"].to_numpy(dtype=bool, na_value=False)
        if tabled.any():
            curves = net.shunt_characteristic_table.set_index(["id_characteristic", "step"])
            keys = zip(shunt["id_characteristic_table"][tabled], step[tabled], strict=True)
            points = curves.reindex(list(keys))
            power[tabled] = points["p_mw"].to_numpy(float) + 1j * points["q_mvar"].to_numpy(float)
    return power


def star_point_losses(net: Net) -> Complexes:
    """Return each trafo3w's magnetising admittance, for ``trafo3w_losses="star"``."""
    rows = net.trafo3w
    iron = rows["pfe_kw"].to_numpy(float) / 1e3
    apparent = rows["sn_hv_mva"].to_numpy(float) * rows["i0_percent"].to_numpy(float) / 100
    nominal = net.bus["vn_kv"].to_numpy(float)[bus_positions(net, "trafo3w", "hv_bus")]
    ratio = nominal / rows["vn_hv_kv"].to_numpy(float)
    return (iron - 1j * np.sqrt(np.maximum(apparent**2 - iron**2, 0.0))) * ratio**2


def charging_ends(net: Net) -> tuple[Integers, Integers, Integers]:
    """Find the shunts that stand for a transformer's charging, as `read_matpower` marks them.

    Returns their positions, their transformers' positions, and the end: 0 for hv, 1 for lv.
    """
    if "charging_trafo" not in net.shunt or "charging_side" not in net.shunt:
        none = np.zeros(0, dtype=np.int64)
        return none, none, none
    trafo = net.trafo.index.get_indexer(net.shunt["charging_trafo"].to_numpy(float))
    marked = np.flatnonzero(trafo >= 0)
    end = net.shunt["charging_side"].to_numpy(dtype=object, na_value=None)[marked] == "lv"
    return marked, trafo[marked], end.astype(np.int64)
