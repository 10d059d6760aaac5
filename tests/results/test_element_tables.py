"""The tables of loads and generators, and the standard deviations of flows."""

import numpy as np
import pandapower as pp
import pytest

import helpers as h
import pp_robust_se as rse

METHODS = ["fast_wls", "lnr", "ltsr", "dwls", "hybrid_wlav", "direct_phasor", "gram"]


def varied():
    net = h.mesh()
    low = pp.create_buses(net, 3, [20.0, 20.0, 10.0])
    pp.create_transformer(net, 2, low[0], "25 MVA 110/20 kV")
    pp.create_transformer3w(net, 4, low[1], low[2], "63/25/38 MVA 110/20/10 kV")
    pp.create_gen(net, low[0], 9.0, vm_pu=1.01)
    pp.create_sgen(net, low[1], 4.0, 1.0)
    pp.create_storage(net, low[2], 3.0, 10.0, q_mvar=0.5)
    pp.create_shunt(net, 3, -4.0)
    pp.create_load(net, 3, 7.0, in_service=False)
    pp.create_gen(net, 3, 7.0, in_service=False)
    return h.solved(net)


def with_pmus(net):
    plan = {"voltages": 0, "injections": 0, "flows": 0, "pmus": net.bus.index}
    rse.simulate_measurements(net, **plan, noise=False, pmu_i_std_ka=2e-4)
    return net


@pytest.mark.parametrize("algorithm", METHODS)
def test_every_method_gives_the_power_flows_tables(algorithm):
    net = with_pmus(varied())
    assert pp.estimate(net, algorithm=algorithm)
    for table in ("load", "sgen", "gen", "storage", "ext_grid"):
        found, expected = net[f"res_{table}_est"], net[f"res_{table}"]
        assert found.columns.equals(expected.columns) and found.index.equals(expected.index)
        assert np.allclose(found, expected, atol=1e-5)


def test_elements_that_share_a_bus_are_known_only_as_far_as_they_are_metered():
    net = h.mesh()
    pp.create_sgen(net, 1, 5.0, 1.0)
    pp.create_loads(net, [3, 3], [2.0, 1.0], 0.5)
    h.injections(h.voltages(h.solved(net)))
    h.add(net, [("p", "sgen", 0, None, 5.0, 0.1)])
    h.on_elements(net, "load", [3])
    pp.estimate(net, algorithm="fast_wls")
    expected = [[21, np.nan], [np.nan, np.nan], [16, 4], [2, 0.5], [np.nan, np.nan]]
    assert np.allclose(net.res_load_est, expected, atol=1e-5, equal_nan=True)
    assert np.allclose(net.res_sgen_est, [[5, np.nan]], atol=1e-5, equal_nan=True)


@pytest.mark.parametrize(
    ("algorithm", "options"),
    [
        ("fast_wls", {}),
        ("fast_wls", {"model": "dc"}),
        ("dwls", {}),
        ("direct_phasor", {}),
        ("direct_phasor", {"pseudo_measurements": True}),
    ],
)
def test_standard_deviations_are_those_of_the_readings_carried_through(algorithm, options):
    net = varied()
    pp.create_line_from_parameters(net, 1, pp.create_bus(net, 110.0), 1e-3, 0.1, 0.4, 0, 0.6)
    pp.create_load(net, 8, 6.0, 2.0)
    if algorithm == "direct_phasor":
        with_pmus(h.solved(net, tolerance_mva=1e-7))
    else:
        pp.set_user_pf_options(net, trafo_loading="power" if algorithm == "dwls" else "current")
        rse.simulate_measurements(net, noise=False, ends="one", power_std_mw=0.3)
        net.measurement["independent"] = True
    wanted = dict.fromkeys(h.SIDES, ("loading_percent", "loading_std_percent"))
    wanted |= dict.fromkeys(("load", "gen", "ext_grid"), ("p_mw", "p_std_mw"))
    pp.estimate(net, algorithm=algorithm, uncertainty=True, **options)
    stated = np.concatenate([net[f"res_{name}_est"][std] for name, (_, std) in wanted.items()])
    estimator = rse.Estimator(net, algorithm, tolerance=1e-10, **options)

    def outcome(values):
        estimator.run(values).write(net)
        return np.concatenate([net[f"res_{name}_est"][of] for name, (of, _) in wanted.items()])

    values, std_dev = net.measurement[["value", "std_dev"]].to_numpy(float).T
    centre = outcome(values)
    slopes = [(outcome(values + 1e-3 * step) - centre) / 1e-3 for step in np.diag(std_dev)]
    assert np.allclose(stated, np.linalg.norm(slopes, axis=0), rtol=0.03, atol=1e-6)
