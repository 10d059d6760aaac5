"""The sequence admittances of a net's branches and sources, as ``pp.runpp_3ph`` has them.

Admittances are in MVA per phase at 1 pu, and the sequences are zero, positive, negative.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import _init_runse_options
from pandapower.pd2ppc_zero import _add_trafo_sc_impedance_zero
from pandapower.pypower import idx_brch, idx_bus

from pp_robust_se.errors import EstimationError, listing
from pp_robust_se.grid.branches import Net, bus_positions
from pp_robust_se.grid.facts import SHUNT_DEVICES
from pp_robust_se.grid.network import Network, sum_by
from pp_robust_se.numerics.kernel import Complexes, Floats, Mask, wrap

_VECTOR_GROUPS = {"dyn": "Dyn", "ynyn": "YNyn", "yzn": "Yzn"}
_TRAFO_COLUMNS = ("vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial")
_UNSUPPORTED = ("trafo3w", "xward", "dcline", "tcsc", *SHUNT_DEVICES)
_VOLTAGE_FACTOR = 1.1  # at which an ext_grid has its short-circuit power
_LEAST_OHMS = 1e-9  # per kV, as in the positive sequence


def refuse_unsupported(net: Net) -> None:
    """Raise if an element is in service for which there is no three-phase model."""
    for table in (*_UNSUPPORTED, "gen"):
        rows = net.get(table)
        if rows is None or not len(rows):
            continue
        on = rows["in_service"].to_numpy(bool)
        if table == "gen":
            on = on & rows["slack"].to_numpy(bool)
        if on.any():
            what = "slack gen: use an ext_grid" if table == "gen" else table
            raise EstimationError(
                f'model="3ph" cannot model a {what}. One is in service in '
                f"{listing('row', rows.index[on])} of net.{table}."
            )


def branch_sequences(net: Net, network: Network) -> Complexes:
    """Return `Network.terminal_admittance` for each sequence: (3, terminals, 2)."""
    positive = network.terminal_admittance.reshape(-1, 2, 2) / 3
    zero, negative = positive.copy(), positive.copy()
    back = np.exp(-2j * np.angle(network.tap))
    negative[:, :, 1] *= np.column_stack([back, back.conj()])
    for table, model in (("line", _lines), ("trafo", _trafos), ("impedance", _impedances)):
        span = network.rows.get(table, slice(0, 0))
        if (on := network.active[span]).any():
            kv = network.terminal_kv.reshape(-1, 2)[span][on]
            with np.errstate(all="ignore"):
                found = model(net, on, kv)
            if (broken := ~np.isfinite(found).all(axis=(1, 2))).any():
                where = listing("row", net[table].index[on][broken])
                raise EstimationError(
                    f"The zero-sequence data are impossible in {where} of net.{table}."
                )
            zero[span][on] = found
    return np.stack([zero, positive, negative]).reshape(3, -1, 2)


def source_sequences(net: Net, network: Network) -> Complexes:
    """Return the admittance behind each node's ext_grids, (3, nodes)."""
    node = network.bus_node[bus_positions(net, "ext_grid", "bus")]
    on = net.ext_grid["in_service"].to_numpy(bool) & (node >= 0)
    names = ("s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max")
    power, rx, x0x, r0x0 = _data(net, "ext_grid", names, on)
    if (wrong := ~((power > 0) & (x0x > 0))).any():
        where = listing("row", net.ext_grid.index[on][wrong])
        raise EstimationError(
            f"s_sc_max_mva and x0x_max must be positive, but are not in {where} of net.ext_grid."
        )
    reactance = 3 * _VOLTAGE_FACTOR / power / np.hypot(rx, 1)
    impedance = reactance * np.array([x0x * (r0x0 + 1j), rx + 1j, rx + 1j])
    return np.array([sum_by(node[on], 1 / one, network.n_nodes) for one in impedance])


def _data(net: Net, table: str, names: Sequence[str], on: Mask) -> Floats:
    """Read some columns, (names, rows), which must be filled in the marked rows."""
    rows = net[table].reindex(columns=names)[on].apply(pd.to_numeric, errors="coerce")
    data = rows.to_numpy(float, na_value=np.nan)
    if (missing := ~np.isfinite(data)).any():
        columns = listing("column", np.array(names)[missing.any(axis=0)])
        where = listing("row", rows.index[missing.any(axis=1)])
        raise EstimationError(
            f'model="3ph" needs zero-sequence data, as pp.runpp_3ph does: fill the {columns} in '
            f"{where} of net.{table}."
        )
    return data.T


def _pi(series: Complexes, shunt: Complexes, tap: Complexes | float = 1.0) -> Complexes:
    """Turn the admittances at both ends, (n, 2), into those of the terminals, (n, 2, 2)."""
    ratio = np.column_stack([np.broadcast_to(tap, len(series)), np.ones(len(series))])
    own = (series + shunt) / abs(ratio) ** 2
    return np.stack([own, -series / (ratio.conj() * ratio[:, ::-1])], axis=2)


def _lines(net: Net, on: Mask, kv: Floats) -> Complexes:
    r, x, c = _data(net, "line", ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"), on)
    length, parallel = net.line[["length_km", "parallel"]].to_numpy(float)[on].T
    ohms, base = (r + 1j * x) * length / parallel, kv[:, :1] ** 2 / 3
    least = _LEAST_OHMS * kv[:, 0]
    ohms = np.where(abs(ohms) < least, 1j * least, ohms)
    charging = 1j * np.pi * net.f_hz * c * 1e-9 * length * parallel
    return _pi(np.tile(base / ohms[:, None], 2), base * charging[:, None])


def _impedances(net: Net, on: Mask, kv: Floats) -> Complexes:
    r_from, r_to, x_from, x_to = _data(
        net, "impedance", ("rft0_pu", "rtf0_pu", "xft0_pu", "xtf0_pu"), on
    )
    shunts = net.impedance.reindex(columns=["gf0_pu", "gt0_pu", "bf0_pu", "bt0_pu"])[on]
    g, b = np.split(np.nan_to_num(shunts.to_numpy(float, na_value=np.nan)), 2, axis=1)
    base = net.impedance["sn_mva"].to_numpy(float)[on, None] / 3
    series = base / np.column_stack([r_from + 1j * x_from, r_to + 1j * x_to])
    return _pi(series, base * (g + 1j * b))


def _vector_groups(trafos: pd.DataFrame) -> pd.Series:
    """Return the vector groups without their clock numbers, which must agree with the shift."""
    words = trafos.reindex(columns=["vector_group"])["vector_group"].astype(object).fillna("")
    parts = words.astype(str).str.strip().str.lower().str.extract(r"^(\D*)(\d*)$")
    groups, clock = parts[0].map(_VECTOR_GROUPS), pd.to_numeric(parts[1], errors="coerce")
    if groups.isna().any():
        found = ", ".join(sorted({repr(word) if word else "none" for word in words[groups.isna()]}))
        raise EstimationError(
            'model="3ph" models the vector groups Dyn, YNyn and Yzn, as pp.runpp_3ph does, but '
            f"vector_group is {found} in {listing('row', trafos.index[groups.isna()])} of "
            "net.trafo."
        )
    if (odd := abs(wrap(np.radians(30 * clock - trafos["shift_degree"]))) > 1e-3).any():
        raise EstimationError(
            "shift_degree is not 30 times the number in vector_group in "
            f"{listing('row', trafos.index[odd])} of net.trafo."
        )
    return groups


def _trafos(net: Net, on: Mask, kv: Floats) -> Complexes:
    """Run pandapower's builder on a stand-in in which each transformer has two buses of its own."""
    trafos = net.trafo[on].copy()
    trafos["vector_group"] = _vector_groups(trafos)
    trafos[list(_TRAFO_COLUMNS)] = _data(net, "trafo", _TRAFO_COLUMNS, on).T
    count = len(trafos)
    trafos["hv_bus"], trafos["lv_bus"] = np.arange(2 * count).reshape(-1, 2).T
    stand_in = copy.copy(net)
    stand_in["trafo"] = trafos.reset_index(drop=True)
    stand_in["_pd2ppc_lookups"] = {"bus": np.arange(2 * count), "branch": {"trafo": (0, count)}}
    _init_runse_options(stand_in, v_start="flat", delta_start="flat", calculate_voltage_angles=True)
    stand_in["_options"].update(mode="pf_3ph", trafo_model="t")
    branch = np.zeros((count, idx_brch.branch_cols), dtype=complex)
    bus = np.zeros((2 * count, idx_bus.bus_cols))
    bus[:, idx_bus.BASE_KV], branch[:, idx_brch.TAP] = kv.ravel(), 1.0
    ppc: dict[str, Any] = {"bus": bus, "branch": branch, "baseMVA": net.sn_mva}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _add_trafo_sc_impedance_zero(stand_in, ppc)

    def column(real: str, imaginary: str) -> Complexes:
        return branch[:, getattr(idx_brch, real)] + 1j * branch[:, getattr(idx_brch, imaginary)]

    series = np.where(branch[:, idx_brch.BR_STATUS] != 0, net.sn_mva / column("BR_R", "BR_X"), 0.0)
    shunt = column("BR_G", "BR_B")[:, None] + np.outer(column("BR_G_ASYM", "BR_B_ASYM"), [0, 1])
    tap = branch[:, idx_brch.TAP].real * np.exp(1j * np.radians(branch[:, idx_brch.SHIFT].real))
    found = _pi(np.column_stack([series, series]), shunt * net.sn_mva / 2, tap)
    # Older versions of pandapower keep the path to earth at the buses.
    found[:, :, 0] += (bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]).reshape(-1, 2)
    return found
