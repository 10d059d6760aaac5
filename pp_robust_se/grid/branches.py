"""The pi models of a net's branches, from pandapower's private branch builder.

Admittances are in MVA at 1 pu (per unit on 1 MVA), so that nothing depends on ``net.sn_mva``.
"""

from __future__ import annotations

import copy
import warnings
from typing import Any, NamedTuple

import numpy as np
from pandapower.auxiliary import _init_runse_options
from pandapower.build_branch import _build_branch_ppc
from pandapower.pypower import idx_brch as columns
from pandapower.pypower.idx_bus import BASE_KV, bus_cols

from pp_robust_se.errors import EstimationError, listing
from pp_robust_se.numerics.kernel import Complexes, Floats, Integers, Mask

Net = Any  # a pandapowerNet

# The options of pp.set_user_pf_options that change the grid's model or its result tables.
_MODEL_OPTIONS = {
    "trafo_model": "t",
    "trafo_loading": "current",
    "trafo3w_losses": "hv",
    "switch_rx_ratio": 2,
    "consider_line_temperature": False,
    "neglect_open_switch_branches": False,
    "calculate_voltage_angles": True,
}
_AUTO_ANGLES_KV = 70.0  # calculate_voltage_angles="auto" is true if lines pass such a bus
# Larger series admittances, in MVA per kV, would drown their flows in rounding error. At this
# limit a branch's voltage drop is about 1e-9 pu.
_LARGEST_ADMITTANCE = 1e9


class PiModels(NamedTuple):
    """Every branch, in service or not. The ideal transformer sits at the first end."""

    ends: Integers  # (n, 2): position in net.bus; star points and xward sources follow the buses
    series: Complexes  # (n, 2): as seen from each end
    shunt: Complexes  # (n, 2)
    tap: Complexes
    in_service: Mask
    rows: dict[str, slice]  # by table; a trafo3w has all hv legs, then all mv, then all lv
    labels: dict[str, Any]  # by table: the element behind each of those rows


def model_options(net: Net) -> dict[str, Any]:
    """Return the power-flow options that the estimate must share with ``pp.runpp``."""
    chosen = net.get("user_pf_options") or {}
    options = {name: chosen.get(name, default) for name, default in _MODEL_OPTIONS.items()}
    if options["calculate_voltage_angles"] == "auto":
        high = net.bus.index[net.bus["vn_kv"].to_numpy(float) > _AUTO_ANGLES_KV]
        passed = high.isin(net.line["from_bus"]) & high.isin(net.line["to_bus"])
        # pandapower tests the positions for truth, so the first bus alone does not count.
        options["calculate_voltage_angles"] = passed.any() and (high != net.bus.index[0]).any()
    return options


def unfollowed_options(net: Net, dc: bool) -> list[str]:
    """Describe the power-flow options that change the model, but not that of the estimate."""
    chosen, found = net.get("user_pf_options") or {}, []
    if chosen.get("tdpf") and not dc:
        found.append(
            "net.user_pf_options sets tdpf, but the estimate does not let a line's resistance "
            "follow its current. Put the temperatures in net.line.temperature_degree_celsius, and "
            "set consider_line_temperature instead."
        )
    for name, usual in (("ac", True), ("mode", "pf")):
        if chosen.get(name, usual) != usual and not dc:
            found.append(
                f"net.user_pf_options sets {name}={chosen[name]!r}, but the model here is that of "
                'the AC power flow. For a DC estimate, pass model="dc".'
            )
    return found


def bus_positions(net: Net, table: str, column: str, rows: Mask | slice = slice(None)) -> Integers:
    """Find the buses that a column names, as positions in ``net.bus``."""
    if not len(net[table]):
        return np.zeros(0, dtype=np.int64)
    positions = net.bus.index.get_indexer(net[table][column].to_numpy()[rows])
    if (positions < 0).any():
        where = listing("row", net[table].index[rows][positions < 0])
        raise EstimationError(f"{column} is not a bus of net.bus in {where} of net.{table}.")
    return positions.astype(np.int64)


def pi_models(net: Net, base_kv: Floats, impedance_switches: Mask) -> PiModels:
    """Have pandapower model the branches. `base_kv` covers buses, star points and xward sources."""
    branch, lookup = _branch_matrix(net, base_kv, impedance_switches)
    rows = {table: slice(int(first), int(end)) for table, (first, end) in lookup.items()}
    labels = {table: net[table].index.to_numpy() for table in rows}
    if "trafo3w" in rows:
        labels["trafo3w"] = np.tile(labels["trafo3w"], 3)
    if "switch" in rows:
        labels["switch"] = labels["switch"][impedance_switches]

    def both_ends(real: str, imaginary: str) -> Complexes:
        first, extra = (
            branch[:, getattr(columns, real + end)]
            + 1j * branch[:, getattr(columns, imaginary + end)]
            for end in ("", "_ASYM")
        )
        return np.column_stack([first, first + extra])

    ends = branch[:, [columns.F_BUS, columns.T_BUS]].astype(np.int64)
    ratio = np.where(branch[:, columns.TAP] == 0, 1.0, branch[:, columns.TAP])
    with np.errstate(all="ignore"):
        impedance = both_ends("BR_R", "BR_X") / net.sn_mva
        least = 1 / (_LARGEST_ADMITTANCE * base_kv[ends[:, :1]])
        series = np.reciprocal(np.where(abs(impedance) < least, 1j * least, impedance))
        shunt = both_ends("BR_G", "BR_B") * (net.sn_mva / 2)
        shunt[:, 0] /= ratio**2
        tap = ratio * np.exp(1j * np.radians(branch[:, columns.SHIFT]))
    in_service = branch[:, columns.BR_STATUS] > 0
    broken = ~np.isfinite(series.sum(axis=1) + shunt.sum(axis=1) + tap)
    for table, span in rows.items():
        if (broken & in_service)[span].any():
            where = listing("row", np.unique(labels[table][(broken & in_service)[span]]))
            raise EstimationError(
                f"The electrical parameters are missing or impossible in {where} of net.{table}. "
                "Correct them, or take the element out of service."
            )
    series[broken], shunt[broken], tap[broken] = 1.0, 0.0, 1.0
    return PiModels(ends, series, shunt, tap, in_service, rows, labels)


def _branch_matrix(
    net: Net, base_kv: Floats, impedance_switches: Mask
) -> tuple[Floats, dict[str, tuple[int, int]]]:
    """Run pandapower's branch builder on a stand-in whose buses are numbered by position."""
    stand_in = copy.copy(net)
    stand_in["bus"] = net.bus.set_axis(range(len(net.bus)))
    for table, names in {
        "line": ["from_bus", "to_bus"],
        "impedance": ["from_bus", "to_bus"],
        "trafo": ["hv_bus", "lv_bus"],
        "trafo3w": ["hv_bus", "mv_bus", "lv_bus"],
        "xward": ["bus"],
        "switch": ["bus", "element"],
    }.items():
        rows = impedance_switches if table == "switch" else slice(None)
        if len(net[table]):
            stand_in[table] = net[table][rows].copy()
            for name in names:
                stand_in[table][name] = bus_positions(net, table, name, rows)
    stars = len(net.bus) + np.arange(len(net.trafo3w))
    sources = len(net.bus) + len(stars) + np.arange(len(net.xward))
    lookups: dict[str, Any] = {
        "bus": np.arange(len(base_kv)),
        "aux": {"trafo3w": stars, "xward": sources},
    }
    stand_in["_pd2ppc_lookups"] = lookups
    stand_in["_is_elements"] = {"xward": net.xward["in_service"].to_numpy(dtype=bool)}
    stand_in["_impedance_bb_switches"] = impedance_switches[impedance_switches]
    _init_runse_options(stand_in, v_start="flat", delta_start="flat", calculate_voltage_angles=True)
    stand_in["_options"].update(model_options(net))
    ppc = {"bus": np.zeros((len(base_kv), bus_cols)), "baseMVA": net.sn_mva}
    ppc["bus"][:, BASE_KV] = base_kv
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", DeprecationWarning)
            _build_branch_ppc(stand_in, ppc)
    except (UserWarning, FloatingPointError) as error:
        raise EstimationError(
            f"pandapower cannot model this net's branches ({error}).{_odd_transformers(net)}"
        ) from error
    return ppc["branch"].real, lookups["branch"]


def _odd_transformers(net: Net) -> str:
    vk, vkr = net.trafo["vk_percent"].abs(), net.trafo["vkr_percent"].abs()
    odd = net.trafo.index[~((vk > 0) & (vk >= vkr) & (net.trafo["sn_mva"] > 0))]
    return (
        f" Check vk_percent and sn_mva in {listing('row', odd)} of net.trafo." if len(odd) else ""
    )
