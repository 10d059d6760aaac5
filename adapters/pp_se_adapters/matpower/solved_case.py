"""The way back: a net that came from a case, and its estimate, to PYPOWER's matrices."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pypower import idx_brch as branch_column
from pypower import idx_bus as bus_column
from pypower import idx_gen as gen_column

from pp_se_adapters.errors import EstimationError
from pp_se_adapters.matpower.network import UNRATED_KA

_FOREIGN = ("trafo3w", "impedance", "ward", "xward", "storage", "motor", "svc", "tcsc", "ssc")
_FLOWS = [branch_column.PF, branch_column.QF, branch_column.PT, branch_column.QT]


def solved_case(net: pandapowerNet) -> dict[str, Any]:
    """Return the case dict that `to_pypower` describes."""
    voltages = _estimate(net, "bus")
    _check_fits_a_case(net)
    ppc = {
        "version": "2",
        "baseMVA": float(net.sn_mva),
        "bus": _buses(net, voltages),
        "gen": _in_case_order(
            net, "gen_row", {k: _gens(net, k) for k in ("ext_grid", "gen", "sgen")}
        ),
        "branch": _in_case_order(
            net, "branch_row", {"line": _lines(net), "trafo": _trafos(net, voltages.vm_pu)}
        ),
        "success": True,
    }
    if net.bus.name.tolist() != net.bus.index.astype(str).tolist():
        ppc["bus_name"] = net.bus.name.tolist()
    return ppc


def _estimate(net: pandapowerNet, element: str) -> pd.DataFrame:
    name, index = f"res_{element}_est", net[element].index
    table = net.get(name, pd.DataFrame())
    key = {"bus": "vm_pu", "line": "p_from_mw", "trafo": "p_hv_mw"}[element]
    if key not in table or (net[element].in_service.any() and table[key].isna().all()):
        raise EstimationError(
            f"The net has no current estimate: net.{name} holds no values. Run pp.estimate(net) "
            "first, and check that it returns True."
        )
    if not index.isin(table.index).all():
        raise EstimationError(
            f"The net has no current estimate: net.{element} has rows that net.{name} lacks. "
            "Run pp.estimate(net) again."
        )
    return table.loc[index]


def _check_fits_a_case(net: pandapowerNet) -> None:
    found = [f"net.{name}" for name in _FOREIGN if name in net and net[name].in_service.any()]
    if (net.switch.closed == (net.switch.et == "b")).any():
        found.append("open branch switches or closed bus switches")
    if net.line.g_us_per_km.any() or net.trafo.pfe_kw.any() or net.trafo.i0_percent.any():
        found.append("line conductance or a magnetising branch")
    if found:
        raise EstimationError(f"A PYPOWER case has no place for {', or for '.join(found)}.")


def _in_case_order(net: pandapowerNet, column: str, parts: dict[str, np.ndarray]) -> np.ndarray:
    rows = np.concatenate([net[name][column].to_numpy(float) for name in parts])
    if not np.array_equal(np.sort(rows), np.arange(1, len(rows) + 1)):
        raise EstimationError(
            f"The column {column} of {', '.join(f'net.{name}' for name in parts)} must hold each "
            "number from 1 once. Switch elements off instead of dropping them, and give added "
            "ones the next numbers."
        )
    return np.concatenate(list(parts.values()))[np.argsort(rows)]


def _matrix(module: Any, rows: int, width: int, **columns: Any) -> np.ndarray:
    matrix = np.zeros((rows, width))
    for name, values in columns.items():
        matrix[:, getattr(module, name)] = values
    return matrix


def _shunt_power(net: pandapowerNet) -> pd.Series:
    """Each shunt's complex load in MVA at a voltage of 1 pu."""
    shunt = net.shunt
    ratio = net.bus.vn_kv.loc[shunt.bus].to_numpy() / shunt.vn_kv
    return (shunt.p_mw + 1j * shunt.q_mvar) * shunt.step * ratio**2


def _total(values: pd.Series, groups: pd.Series, index: pd.Index) -> np.ndarray:
    total = np.zeros(len(index), complex)
    positions = index.get_indexer(groups)
    np.add.at(total, positions[positions >= 0], values.to_numpy(complex)[positions >= 0])
    return total


def _buses(net: pandapowerNet, voltages: pd.DataFrame) -> np.ndarray:
    bus, load, shunt = net.bus, net.load, net.shunt
    demand = (load.p_mw + 1j * load.q_mvar) * load.scaling * load.in_service
    demand = _total(demand, load.bus, bus.index)
    own = shunt.in_service & shunt.charging_trafo.isna()
    shunts = _total(_shunt_power(net) * own, shunt.bus, bus.index)
    types = np.select(
        [
            ~bus.in_service | voltages.vm_pu.isna(),
            bus.index.isin(net.ext_grid.bus[net.ext_grid.in_service]),
            bus.index.isin(net.gen.bus),
        ],
        [bus_column.NONE, bus_column.REF, bus_column.PV],
        bus_column.PQ,
    )
    return _matrix(
        bus_column,
        len(bus),
        bus_column.VMIN + 1,
        BUS_I=bus.index,
        BUS_TYPE=types,
        PD=demand.real,
        QD=demand.imag,
        GS=shunts.real,
        BS=0.0 - shunts.imag,
        BUS_AREA=bus.area,
        VM=voltages.vm_pu.fillna(0.0),
        VA=voltages.va_degree.fillna(0.0),
        BASE_KV=bus.vn_kv.mask(bus.vn_kv_assumed.eq(True), 0.0),
        ZONE=pd.to_numeric(bus.zone, errors="coerce"),
        VMAX=bus.max_vm_pu.fillna(np.inf),
        VMIN=bus.min_vm_pu.fillna(0.0),
    )


def _gens(net: pandapowerNet, element: str) -> np.ndarray:
    table = net[element]
    scaling = table.get("scaling", 1.0)
    return _matrix(
        gen_column,
        len(table),
        gen_column.APF + 1,
        GEN_BUS=table.bus,
        PG=table.get("p_mw", 0.0) * scaling,
        QG=table.get("q_mvar", 0.0) * scaling,
        QMAX=table.max_q_mvar.fillna(np.inf),
        QMIN=table.min_q_mvar.fillna(-np.inf),
        VG=table.get("vm_pu", 1.0),
        MBASE=table.get("sn_mva", net.sn_mva),
        GEN_STATUS=table.in_service,
        PMAX=table.max_p_mw.fillna(np.inf),
        PMIN=table.min_p_mw.fillna(-np.inf),
    )


def _branches(table: pd.DataFrame, flows: np.ndarray, **columns: Any) -> np.ndarray:
    columns |= {"BR_STATUS": table.in_service, "ANGMIN": -360, "ANGMAX": 360}
    matrix = _matrix(branch_column, len(table), branch_column.QT + 1, **columns)
    matrix[:, _FLOWS] = np.where(table.in_service.to_numpy(bool)[:, None], np.nan_to_num(flows), 0)
    return matrix


def _lines(net: pandapowerNet) -> np.ndarray:
    line = net.line
    if line.empty:
        return np.empty((0, branch_column.QT + 1))
    kv = net.bus.vn_kv.loc[line.from_bus].to_numpy()
    base_ohm = kv**2 / net.sn_mva
    farad = line.c_nf_per_km * 1e-9 * line.length_km * line.parallel
    rated_ka = line.max_i_ka.where(line.max_i_ka < UNRATED_KA, 0.0) * line.parallel * line.df
    return _branches(
        line,
        _estimate(net, "line")[["p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"]].to_numpy(
            float
        ),
        F_BUS=line.from_bus,
        T_BUS=line.to_bus,
        BR_R=line.r_ohm_per_km * line.length_km / line.parallel / base_ohm,
        BR_X=line.x_ohm_per_km * line.length_km / line.parallel / base_ohm,
        BR_B=2 * np.pi * net.f_hz * farad * base_ohm,
        RATE_A=np.sqrt(3) * kv * rated_ka,
    )


def _trafos(net: pandapowerNet, vm_pu: pd.Series) -> np.ndarray:
    trafo, shunt = net.trafo, net.shunt
    if trafo.empty:
        return np.empty((0, branch_column.QT + 1))
    result, shunt_power = _estimate(net, "trafo"), _shunt_power(net)
    tap_change = ((trafo.tap_pos - trafo.tap_neutral) * trafo.tap_step_percent / 100).fillna(0.0)
    ends = {}
    for side in ("hv", "lv"):
        bus = trafo[f"{side}_bus"].to_numpy()
        own = shunt.charging_side == side
        owner = shunt.charging_trafo[own].astype(np.int64)
        charging = _total(shunt_power[own], owner, trafo.index).imag
        active = _total((shunt_power * shunt.in_service)[own], owner, trafo.index).imag
        rated_kv = trafo[f"vn_{side}_kv"] * (1 + tap_change * (trafo.tap_side == side))
        ends[side] = np.array(
            [
                bus,
                rated_kv / net.bus.vn_kv.loc[bus].to_numpy(),
                charging,
                result[f"p_{side}_mw"],
                result[f"q_{side}_mvar"] + active * vm_pu.loc[bus].to_numpy() ** 2,
            ],
            float,
        )
    from_is_hv = (trafo.from_side != "lv").to_numpy()
    from_bus, from_ratio, _, *from_flow = np.where(from_is_hv, ends["hv"], ends["lv"])
    to_bus, to_ratio, charging, *to_flow = np.where(from_is_hv, ends["lv"], ends["hv"])
    per_unit = to_ratio**2 * net.sn_mva / (100 * trafo.sn_mva * trafo.parallel)
    reactance = np.sign(trafo.vk_percent) * np.sqrt(trafo.vk_percent**2 - trafo.vkr_percent**2)
    return _branches(
        trafo,
        np.array([*from_flow, *to_flow]).T,
        F_BUS=from_bus,
        T_BUS=to_bus,
        BR_R=trafo.vkr_percent * per_unit,
        BR_X=reactance * per_unit,
        BR_B=0.0 - 2 * charging / net.sn_mva,
        RATE_A=trafo.sn_mva * trafo.parallel * trafo.df,
        TAP=from_ratio / to_ratio,
        SHIFT=np.where(from_is_hv, trafo.shift_degree, 0.0 - trafo.shift_degree),
    )
