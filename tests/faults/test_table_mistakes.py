"""Known mistakes are named, whichever method meets them."""

import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import helpers as h
import pp_robust_se as rse


def scale(net, rows, factor, columns=("value",)):
    net.measurement.loc[rows, list(columns)] *= factor


def powers(net):
    return net.measurement.measurement_type.isin(["p", "q"])


def at_buses(net, buses):
    rows = net.measurement
    return powers(net) & (rows.element_type == "bus") & rows.element.isin(buses)


def in_kilovolts(net):
    rows = net.measurement.measurement_type == "v"
    kv = net.bus.vn_kv[net.measurement.element[rows]].to_numpy()
    scale(net, rows, kv[:, None], ["value", "std_dev"])


def with_shunts(net):
    net.measurement = net.measurement[~at_buses(net, net.bus.index)]
    h.injections(net, power=net.res_bus)


def with_snapshot(net):
    later = net.measurement.copy()
    later.loc[powers(net), "value"] *= 1.5
    net.measurement = pd.concat([net.measurement, later], ignore_index=True)


def in_amperes(net):
    scale(net, h.currents(net).measurement.measurement_type == "i", 1e3)


MISTAKES = {
    "all signs": (
        lambda net: scale(net, at_buses(net, net.bus.index), -1),
        "generation as positive",
    ),
    "generators' signs": (
        lambda net: scale(net, at_buses(net, [*net.gen.bus, *net.ext_grid.bus]), -1),
        "generation as positive",
    ),
    "generators' P alone": (
        lambda net: scale(
            net,
            at_buses(net, [*net.gen.bus, *net.ext_grid.bus])
            & (net.measurement.measurement_type == "p"),
            -1,
        ),
        "generation as positive",
    ),
    "kW": (lambda net: scale(net, powers(net), 1e3), "kW"),
    "kW with std_dev": (lambda net: scale(net, powers(net), 1e3, ["value", "std_dev"]), "kW"),
    "per unit": (lambda net: scale(net, powers(net), 0.01, ["value", "std_dev"]), "per unit"),
    "kV": (in_kilovolts, "kV"),
    "A": (in_amperes, "like A"),
    "shunts": (with_shunts, "bus_power_includes_shunts"),
    "snapshots": (with_snapshot, "snapshots"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
@pytest.mark.parametrize("algorithm", ["fast_wls", "lnr", "ltsr", "dwls"])
@pytest.mark.parametrize(("name", "with_flows"), [("case14", False), ("case118", True)])
def test_a_known_mistake_is_named(case, mistake, algorithm, name, with_flows):
    net = case(name)
    h.with_noise(h.fully_metered(net) if with_flows else h.injections(h.voltages(net, std=0.002)))
    make, words = MISTAKES[mistake]
    make(net)
    with pytest.warns(rse.EstimationWarning) as caught:
        pp.estimate(net, algorithm=algorithm)
    (message,) = [one for one in caught if one.category is rse.EstimationWarning]
    assert words in str(message.message)
    assert message.filename == __file__


@pytest.mark.parametrize("algorithm", ["fast_wls", "lnr", "ltsr"])
@pytest.mark.parametrize("name", ["case14", "case57", "create_cigre_network_mv"])
def test_noise_and_a_few_gross_errors_are_no_mistake_of_the_table(case, algorithm, name):
    net = case(name)
    for seed in range(6):
        std = 0.01 if "cigre" in name else 1.0
        rse.simulate_measurements(net, power_std_mw=std, gross_errors=seed, seed=seed)
        with warnings.catch_warnings():
            warnings.simplefilter("error", rse.EstimationWarning)
            if algorithm == "fast_wls" and seed:  # it keeps the errors, and must say so
                warnings.filterwarnings("ignore", "The readings fit the grid poorly")
            assert pp.estimate(net, algorithm=algorithm)


@pytest.mark.parametrize("algorithm", ["fast_wls", "lnr", "ltsr", "dwls"])
def test_far_end_flows_signed_along_the_branch_are_named(case, algorithm):
    net = h.with_noise(h.fully_metered(case("case14")))
    scale(net, net.measurement.side.isin(["to", "lv"]), -1)
    with pytest.warns(rse.EstimationWarning, match="into the branch"):
        pp.estimate(net, algorithm=algorithm)


def test_a_hopeless_fit_is_reported_even_without_a_known_cause():
    net = h.fully_metered(h.solved(h.mesh()), std=0.05)
    rows = net.measurement.index[powers(net)]
    net.measurement.loc[rows, "value"] = np.random.default_rng(0).normal(0, 20, len(rows))
    for algorithm in ("fast_wls", "ltsr"):
        with pytest.warns(rse.EstimationWarning, match="very poorly"):
            pp.estimate(net, algorithm=algorithm)


def test_ammeters_alone_leave_the_direction_open():
    net = h.solved(h.chain())
    h.currents(h.flows(h.voltages(net), which=[0, 1], std=0.01), sides=["from"])
    with pytest.warns(rse.EstimationWarning, match="buses 3 and 4.*direction"):
        pp.estimate(net, algorithm="fast_wls")
