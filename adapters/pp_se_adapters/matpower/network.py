"""A checked case to a pandapower net with the same admittance matrix and power flow."""

from __future__ import annotations

import copy
import dataclasses
import functools
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pypower.idx_brch import BR_B, BR_R, BR_X, F_BUS, RATE_A, SHIFT, T_BUS, TAP
from pypower.idx_bus import (
    BASE_KV,
    BS,
    BUS_AREA,
    BUS_I,
    BUS_TYPE,
    GS,
    NONE,
    PD,
    PQ,
    PV,
    QD,
    REF,
    VA,
    VM,
    VMAX,
    VMIN,
    ZONE,
)
from pypower.idx_gen import GEN_BUS, MBASE, PG, PMAX, PMIN, QG, QMAX, QMIN, VG
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pp_se_adapters.errors import EstimationError
from pp_se_adapters.matpower.case import DC, Case, CaseError, require
from pp_se_adapters.text import some, warn

UNRATED_KA = 99999.0  # pandapower's own value for a line without a limit


def build_net(case: Case, *, name: str, f_hz: float, default_kv: float) -> pp.pandapowerNet:
    """Return the net of a case, or raise `CaseError`."""
    for option, value in (("f_hz", f_hz), ("default_kv", default_kv)):
        if not 0 < value < np.inf:
            raise EstimationError(f"{option} must be a positive number, but is {value}.")
    case = _with_set_points(case)
    types, setpoints = _voltage_control(case)
    net = copy.deepcopy(_empty_net())
    net.update(name=name, f_hz=f_hz, sn_mva=case.base_mva)
    with np.errstate(all="ignore"):
        kv = _base_voltages(case, default_kv)
        _add_buses(net, case, kv)
        _add_generators(net, case, types, setpoints)
        _add_branches(net, case, kv)
        _add_dclines(net, case, setpoints)
        _allow_for_rounding(net, case)
    _warn_of_dead_islands(case, types)
    return net


@functools.cache
def _empty_net() -> pp.pandapowerNet:
    """Creating one takes many times as long as copying it."""
    return pp.create_empty_network()


def _fill(net: pp.pandapowerNet, table: str, rows: np.ndarray, **columns: Any) -> None:
    """Append the chosen `rows` of whole columns, in the dtypes of this pandapower's table.

    A column that is not given is empty, or False.
    """
    old = net[table]
    index = pd.RangeIndex(len(old), len(old) + np.count_nonzero(rows))
    data = {}
    for name in dict.fromkeys([*old.columns, *columns]):
        dtype = old[name].dtype if name in old else None
        value: Any = columns.get(name, False if dtype == np.dtype(bool) else None)
        if isinstance(value, np.ndarray):
            value = value[rows]
        elif value is None and dtype is not None and dtype.kind in "iuf":
            value, dtype = np.nan, float if dtype.kind == "f" else "Int64"
        else:
            value = np.full(len(index), value, object if isinstance(value, str) else None)
        if dtype is None:
            dtype = object if np.asarray(value).dtype.kind in "OU" else None
        data[name] = pd.Series(value, index, dtype)
    new = pd.DataFrame(data)
    new.index = pd.Index(index.to_numpy())
    if old.empty:
        net[table] = new
    elif not new.empty:
        net[table] = pd.concat([old, new])


def _limit(values: np.ndarray) -> np.ndarray:
    """pandapower writes "no limit" as NaN."""
    return np.where(np.isfinite(values), values, np.nan)


def _components(case: Case, branches: np.ndarray) -> np.ndarray:
    """Label each bus with its island under the chosen branches."""
    ends = tuple(case.bus_rows(case.branch[branches, end]) for end in (F_BUS, T_BUS))
    graph = coo_array((np.ones(len(ends[0])), ends), shape=(len(case.bus),) * 2)
    return connected_components(graph.tocsr(), directed=False)[1]


def _has_no_tap(branch: np.ndarray) -> np.ndarray:
    return np.isin(branch[:, TAP], (0, 1)) & (branch[:, SHIFT] == 0)


def _base_voltages(case: Case, default_kv: float) -> np.ndarray:
    """A bus without baseKV takes that of the buses it has lines to, or else the default."""
    kv = case.bus[:, BASE_KV]
    if kv.all():
        return kv
    level = _components(case, _has_no_tap(case.branch))
    known = np.zeros(len(kv))
    np.maximum.at(known, level, kv)
    return np.where(kv > 0, kv, np.where(known[level] > 0, known[level], default_kv))


def _with_set_points(case: Case) -> Case:
    """Replace a VG of 0, which pypowsybl writes for a generator that holds no voltage."""
    unset, rows = case.gen[:, VG] == 0, case.bus_rows(case.gen[:, GEN_BUS])
    if not unset.any():
        return case
    voltages = np.where(case.bus[:, VM] > 0, case.bus[:, VM], 1.0)
    others = case.gen_on & ~unset
    voltages[rows[others]] = case.gen[others, VG]
    gen = case.gen.copy()
    gen[unset, VG] = voltages[rows[unset]]
    matters = unset & case.gen_on & (case.bus[rows, BUS_TYPE] != PQ) & ~np.isin(rows, rows[others])
    if matters.any():
        listed = some([str(row + 1) for row in np.flatnonzero(matters)], 10)
        warn(f"VG is 0 in row {listed} of gen. The bus's VM is taken as the set point.")
    return dataclasses.replace(case, gen=gen)


def _voltage_control(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Return each bus's type as MATPOWER solves it, and its set point (NaN if it has none)."""
    dc = case.dcline[case.dcline_on]
    gen = case.gen[case.gen_on]
    dc_rows = case.bus_rows(np.r_[dc[:, DC["F_BUS"]], dc[:, DC["T_BUS"]]])
    rows = np.r_[case.bus_rows(gen[:, GEN_BUS]), dc_rows]
    voltages = np.r_[gen[:, VG], dc[:, DC["VF"]], dc[:, DC["VT"]]]
    controlled, last = np.unique(rows[::-1], return_index=True)
    setpoints = np.full(len(case.bus), np.nan)
    setpoints[controlled] = voltages[::-1][last]

    types = case.bus[:, BUS_TYPE].copy()
    types[dc_rows] = np.where(types[dc_rows] == REF, REF, PV)
    types[np.isnan(setpoints) & (types != NONE)] = PQ
    setpoints[types == PQ] = np.nan
    if not (types == REF).any():
        if not (types == PV).any():
            raise CaseError(
                "the case has no reference: no bus of type 2 or 3 has a generator in service.",
                "gen",
            )
        types[np.argmax(types == PV)] = REF
    gen_rows = case.bus_rows(case.gen[:, GEN_BUS])
    is_usable = ~(setpoints[gen_rows] <= 0) | (case.gen[:, VG] > 0) | ~case.gen_on
    require(is_usable, "gen", case.gen, "VG", "be positive")
    rule = "not make the end of a DC line a reference bus without a generator"
    has_generator = np.isin(case.bus[:, BUS_I], gen[:, GEN_BUS])
    require(has_generator | (types != REF), "bus", case.bus, "BUS_TYPE", rule)
    return types, setpoints


def _add_buses(net: pp.pandapowerNet, case: Case, kv: np.ndarray) -> None:
    bus = case.bus
    numbers = bus[:, BUS_I].astype(np.int64)
    in_service = bus[:, BUS_TYPE] != NONE
    _fill(
        net,
        "bus",
        np.ones(len(bus), bool),
        name=case.names["bus"] if "bus" in case.names else numbers.astype(str),
        vn_kv=kv,
        type="b",
        zone=bus[:, ZONE],
        in_service=in_service,
        min_vm_pu=_limit(bus[:, VMIN]),
        max_vm_pu=_limit(bus[:, VMAX]),
        area=bus[:, BUS_AREA],
        vn_kv_assumed=bus[:, BASE_KV] == 0,
    )
    net.bus.index = pd.Index(numbers)
    net.res_bus = pd.DataFrame(
        {"vm_pu": bus[:, VM], "va_degree": bus[:, VA], "p_mw": np.nan, "q_mvar": np.nan},
        index=net.bus.index.copy(),
    )
    _fill(
        net,
        "load",
        (bus[:, PD] != 0) | (bus[:, QD] != 0),
        bus=numbers,
        p_mw=bus[:, PD],
        q_mvar=bus[:, QD],
        scaling=1.0,
        in_service=in_service,
        type="wye",
        **{column: 0.0 for column in net.load if column.startswith("const_")},
    )
    _fill(
        net,
        "shunt",
        (bus[:, GS] != 0) | (bus[:, BS] != 0),
        bus=numbers,
        p_mw=bus[:, GS],
        q_mvar=0.0 - bus[:, BS],
        vn_kv=kv,
        step=1,
        max_step=1,
        in_service=in_service,
        charging_trafo=np.nan,
        charging_side=None,
    )


def _add_generators(
    net: pp.pandapowerNet, case: Case, types: np.ndarray, setpoints: np.ndarray
) -> None:
    gen, on = case.gen, case.gen_on
    rows = case.bus_rows(gen[:, GEN_BUS])
    candidates = np.flatnonzero(on & (types[rows] == REF))
    is_slack = np.zeros(len(gen), bool)
    is_slack[candidates[np.unique(rows[candidates], return_index=True)[1]]] = True
    is_fixed = (case.bus[rows, BUS_TYPE] == PQ) & (types[rows] == PQ)
    vm_pu = np.where(np.isnan(setpoints[rows]), gen[:, VG], setpoints[rows])
    common = {
        "name": case.names.get("gen"),
        "bus": gen[:, GEN_BUS].astype(np.int64),
        "in_service": on,
        "min_p_mw": _limit(gen[:, PMIN]),
        "max_p_mw": _limit(gen[:, PMAX]),
        "min_q_mvar": _limit(gen[:, QMIN]),
        "max_q_mvar": _limit(gen[:, QMAX]),
        "gen_row": np.arange(1, len(gen) + 1),
    }
    machine = {"p_mw": gen[:, PG], "sn_mva": _limit(gen[:, MBASE]), "scaling": 1.0, **common}
    va_degree = case.bus[rows, VA]
    _fill(net, "ext_grid", is_slack, vm_pu=vm_pu, va_degree=va_degree, slack_weight=1.0, **common)
    _fill(net, "gen", ~is_slack & ~is_fixed, vm_pu=vm_pu, slack_weight=0.0, **machine)
    _fill(net, "sgen", is_fixed, q_mvar=gen[:, QG], type="wye", current_source=True, **machine)


def _add_branches(net: pp.pandapowerNet, case: Case, kv: np.ndarray) -> None:
    branch = case.branch
    from_bus, to_bus = branch[:, [F_BUS, T_BUS]].astype(np.int64).T
    from_kv, to_kv = kv[case.bus_rows(from_bus)], kv[case.bus_rows(to_bus)]
    r, x, b, rating = branch[:, [BR_R, BR_X, BR_B, RATE_A]].T
    is_rated = np.isfinite(rating) & (rating > 0)
    is_line = _has_no_tap(branch) & (from_kv == to_kv)
    in_service = case.branch_on
    common = {
        "name": case.names.get("branch"),
        "in_service": in_service,
        "parallel": 1,
        "df": 1.0,
        "branch_row": np.arange(1, len(branch) + 1),
    }
    base_ohm = from_kv**2 / case.base_mva
    _fill(
        net,
        "line",
        is_line,
        from_bus=from_bus,
        to_bus=to_bus,
        length_km=1.0,
        r_ohm_per_km=r * base_ohm,
        x_ohm_per_km=x * base_ohm,
        c_nf_per_km=b / base_ohm / (2 * np.pi * net.f_hz) * 1e9,
        g_us_per_km=0.0,
        max_i_ka=np.where(is_rated, rating / (np.sqrt(3) * from_kv), UNRATED_KA),
        type="ol",
        **common,
    )

    tap = np.where(branch[:, TAP] == 0, 1.0, np.abs(branch[:, TAP]))
    shift = branch[:, SHIFT] + np.where(branch[:, TAP] < 0, 180.0, 0.0)
    from_is_hv = from_kv >= to_kv
    from_side, to_side = np.where(from_is_hv, "hv", "lv"), np.where(from_is_hv, "lv", "hv")
    sn_mva = np.where(is_rated, rating, case.base_mva)
    percent = 100 * sn_mva / case.base_mva
    _fill(
        net,
        "trafo",
        ~is_line,
        hv_bus=np.where(from_is_hv, from_bus, to_bus),
        lv_bus=np.where(from_is_hv, to_bus, from_bus),
        sn_mva=sn_mva,
        vn_hv_kv=np.maximum(from_kv, to_kv),
        vn_lv_kv=np.minimum(from_kv, to_kv),
        vk_percent=np.where(x < 0, -1, 1) * np.hypot(r, x) * percent,
        vkr_percent=r * percent,
        pfe_kw=0.0,
        i0_percent=0.0,
        shift_degree=np.where(from_is_hv, shift, 0.0 - shift),
        tap_side=from_side,
        tap_neutral=0.0,
        tap_min=-1.0,
        tap_max=1.0,
        tap_pos=np.sign(tap - 1),
        tap_step_percent=100 * np.abs(tap - 1),
        tap_step_degree=0.0,
        tap_changer_type="Ratio",
        from_side=from_side,
        **common,
    )
    for bus, side, vn_kv, susceptance in (
        (from_bus, from_side, from_kv, b / (2 * tap**2)),
        (to_bus, to_side, to_kv, b / 2),
    ):
        _fill(
            net,
            "shunt",
            ~is_line & (b != 0),
            bus=bus,
            p_mw=0.0,
            q_mvar=-susceptance * case.base_mva,
            vn_kv=vn_kv,
            step=1,
            max_step=1,
            in_service=in_service,
            charging_trafo=np.cumsum(~is_line) - 1.0,
            charging_side=side,
        )


def _add_dclines(net: pp.pandapowerNet, case: Case, setpoints: np.ndarray) -> None:
    """A line that runs backwards is turned round: pandapower's losses would differ otherwise."""
    if not len(case.dcline):
        return
    dc = {name: case.dcline[:, column] for name, column in DC.items() if column <= DC["LOSS1"]}
    sent = dc["PF"]
    received = sent - dc["LOSS0"] - dc["LOSS1"] * sent
    turned = (sent <= 0) & (received < 0)
    possible = (sent > 0) | turned | ((sent == 0) & (received == 0)) | ~case.dcline_on
    require(possible, "dcline", case.dcline, "LOSS0", "not make the line a source of power")
    for bus, voltage in (("F_BUS", "VF"), ("T_BUS", "VT")):
        setpoint = setpoints[case.bus_rows(dc[bus])]
        dc[voltage] = np.where(np.isnan(setpoint), dc[voltage], setpoint)

    def end(own: str, other: str) -> np.ndarray:
        return _limit(np.where(turned, dc[other], dc[own]))

    _fill(
        net,
        "dcline",
        np.ones(len(sent), bool),
        name=case.names.get("dcline"),
        from_bus=end("F_BUS", "T_BUS").astype(np.int64),
        to_bus=end("T_BUS", "F_BUS").astype(np.int64),
        p_mw=np.where(turned, -received, sent),
        loss_percent=np.where(turned, 0.0, 100 * dc["LOSS1"]),
        loss_mw=np.where(turned, sent - received, dc["LOSS0"]),
        vm_from_pu=end("VF", "VT"),
        vm_to_pu=end("VT", "VF"),
        max_p_mw=np.abs(end("PMAX", "PMIN")),
        min_q_from_mvar=end("QMINF", "QMINT"),
        max_q_from_mvar=end("QMAXF", "QMAXT"),
        min_q_to_mvar=end("QMINT", "QMINF"),
        max_q_to_mvar=end("QMAXT", "QMAXF"),
        in_service=case.dcline_on,
        dcline_row=np.arange(1, len(sent) + 1),
    )


def _allow_for_rounding(net: pp.pandapowerNet, case: Case) -> None:
    """Let a power flow stop where a near-zero impedance puts the default tolerance out of reach."""
    branch = case.branch[case.branch_on]
    smallest = np.hypot(branch[:, BR_R], branch[:, BR_X]).min(initial=np.inf)
    rounding = 2 * np.finfo(float).eps / smallest
    if 1e-8 < rounding <= 1e-5:
        net.user_pf_options["tolerance_mva"] = float(10 ** np.ceil(np.log10(rounding)))


def _warn_of_dead_islands(case: Case, types: np.ndarray) -> None:
    island = _components(case, case.branch_on)
    dead = case.bus[~np.isin(island, island[types == REF]) & (types != NONE), BUS_I]
    if len(dead):
        numbers = ", ".join(f"{number:.0f}" for number in dead[:10])
        warn(
            f"No branch in service links {len(dead)} of the buses to a reference bus, so a power "
            f"flow leaves them without voltage: {numbers}{', ...' if len(dead) > 10 else '.'}"
        )
