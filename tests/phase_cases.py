"""Unbalanced grids, and readings copied from the tables of ``pp.runpp_3ph``."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

COLUMNS = ["measurement_type", "element_type", "element", "side", "phase", "value", "std_dev"]
UNITS = {"p": "mw", "q": "mvar", "i": "ka"}


def solved(net):
    if tuple(map(int, pp.__version__.split(".")[:2])) < (3, 5):
        pytest.skip("older versions shift the negative sequence like the positive one")
    pp.runpp_3ph(net, numba=False, max_iteration=100)
    return net


@cache
def _feeder():
    return solved(pn.ieee_european_lv_asymmetric("on_peak_566"))


def feeder():
    return copy.deepcopy(_feeder())


def add_zero_sequence(net, vector_group="Dyn"):
    net.ext_grid[["s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"]] = 800.0, 0.1, 1.0, 0.1
    net.line["r0_ohm_per_km"], net.line["x0_ohm_per_km"] = (
        3 * net.line.r_ohm_per_km,
        3.5 * net.line.x_ohm_per_km,
    )
    net.line["c0_nf_per_km"] = 0.6 * net.line.c_nf_per_km
    net.trafo["vector_group"] = vector_group
    net.trafo["vk0_percent"], net.trafo["vkr0_percent"] = (
        net.trafo.vk_percent,
        net.trafo.vkr_percent,
    )
    net.trafo[["mag0_percent", "mag0_rx", "si0_hv_partial"]] = 100.0, 0.0, 0.9
    return net


def unbalance(net, seed=0, scaling=1.0):
    """Replace the loads by asymmetric ones."""
    random = np.random.default_rng(seed)
    for load in net.load.itertuples():
        share = scaling * load.scaling * random.dirichlet([8, 8, 8])
        powers = {f"p_{x}_mw": load.p_mw * part for x, part in zip("abc", share, strict=True)}
        powers |= {f"q_{x}_mvar": load.q_mvar * part for x, part in zip("abc", share, strict=True)}
        pp.create_asymmetric_load(net, load.bus, **powers)
    net.load = net.load.iloc[:0]
    net.sgen["type"] = "wye"
    return net


@cache
def _cigre(vector_group):
    net = add_zero_sequence(pn.create_cigre_network_mv(with_der="pv_wind"), vector_group)
    net.trafo["shift_degree"] = 0.0 if vector_group == "YNyn" else 150.0
    net.trafo[["pfe_kw", "i0_percent"]] = 14.0, 0.07
    net.trafo[["tap_side", "tap_changer_type"]] = "hv", "Ratio"
    net.trafo[["tap_neutral", "tap_pos", "tap_step_percent"]] = 0.0, -2.0, 1.5
    pp.create_shunt(net, 5, q_mvar=-0.3)
    return solved(unbalance(net, scaling=0.6))


def cigre(vector_group="Dyn"):
    return copy.deepcopy(_cigre(vector_group))


def bus_rows(net, bus, phases, kinds="vpq", v_std=1e-3, power_std=2e-5):
    """Rows at a bus; the phase None is the total."""
    result = net.res_bus_3ph.loc[bus]
    for phase in phases:
        for kind in kinds:
            name = "vm_{}_pu" if kind == "v" else f"{kind}_{{}}_{UNITS[kind]}"
            value = result[[name.format(x) for x in phase or "abc"]]
            value, std = (value.mean(), v_std) if kind == "v" else (value.sum(), power_std)
            yield kind, "bus", bus, None, phase, value, std


def branch_rows(net, table, element, side, phases, kinds="pq", std=2e-4):
    result = net[f"res_{table}_3ph"].loc[element]
    for phase in phases:
        for kind in kinds:
            value = result[[f"{kind}_{x}_{side}_{UNITS[kind]}" for x in phase or "abc"]]
            yield (
                kind,
                table,
                element,
                side,
                phase,
                value.mean() if kind == "i" else value.sum(),
                std,
            )


def set_rows(net, rows, seed=None):
    table = pd.DataFrame(list(rows), columns=COLUMNS)
    if seed is not None:
        table["value"] += table.std_dev * np.random.default_rng(seed).standard_normal(len(table))
    net.measurement = table.assign(name=None)
    return net


def own_phases(net):
    powers = net.asymmetric_load[["p_a_mw", "p_b_mw", "p_c_mw"]].to_numpy()
    return dict(zip(net.asymmetric_load.bus, np.array(list("abc"))[powers.argmax(1)], strict=True))


def smart_meters(net, **std):
    return [
        row for bus, x in own_phases(net).items() for row in bus_rows(net, bus, [str(x)], **std)
    ]


def phasors(table):
    vm, va = (table[[name.format(x) for x in "abc"]] for name in ("vm_{}_pu", "va_{}_degree"))
    return vm.to_numpy() * np.exp(1j * np.radians(va.to_numpy()))


def error(net):
    return np.nanmax(abs(phasors(net.res_bus_3ph_est) - phasors(net.res_bus_3ph)))


@cache
def _random_feeder(seed, meshes, size):
    random, net = np.random.default_rng(seed), pp.create_empty_network(sn_mva=0.1)
    pp.create_buses(net, size, [20.0] + [0.4] * (size - 1))
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_transformer(net, 0, 1, "0.4 MVA 20/0.4 kV")
    ends = [(bus - int(random.integers(1, min(bus, 4))), bus) for bus in range(2, size)]
    ends += [random.choice(np.arange(2, size), 2, replace=False) for _ in range(meshes)]
    lengths = 10 ** random.uniform(-2.5, -1, len(ends))
    pp.create_lines(net, *np.array(ends).T, lengths, "NAYY 4x50 SE")
    pp.create_shunt(net, int(random.integers(2, size)), q_mvar=-0.003)
    for bus in np.sort(random.choice(np.arange(2, size), size // 2, replace=False)):
        x, power = random.choice(list("abc")), random.uniform(5e-4, 4e-3)
        pp.create_asymmetric_load(net, bus, **{f"p_{x}_mw": power, f"q_{x}_mvar": 0.3 * power})
    return solved(add_zero_sequence(net))


def random_feeder(seed, meshes=0, size=40):
    """An LV feeder with single-phase customers at half of its buses."""
    return copy.deepcopy(_random_feeder(seed, meshes, size))
