"""Three-phase estimates of exact readings against ``pp.runpp_3ph``."""

import pickle

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import pp_robust_se as rse
from phase_cases import (
    add_zero_sequence,
    branch_rows,
    bus_rows,
    cigre,
    error,
    feeder,
    phasors,
    random_feeder,
    set_rows,
    smart_meters,
    solved,
    unbalance,
)

pytestmark = pytest.mark.filterwarnings("error::pp_robust_se.EstimationWarning")


def read_buses(net, buses=None, std=0.01):
    buses = net.res_bus_3ph.dropna().index if buses is None else buses
    return [row for bus in buses for row in bus_rows(net, bus, "abc", power_std=std)]


def assert_same_tables(net, tolerance):
    for name in ("bus", "line", "trafo"):
        ours, theirs = net[f"res_{name}_3ph_est"], net[f"res_{name}_3ph"]
        if len(theirs):
            shared = [column for column in theirs if column in ours]
            assert (
                len(shared) >= len(theirs.columns) - 6
            )  # older versions spell the losses p_a_l_mw
            assert ours.index.equals(net[name].index)
            difference = (ours[shared] - theirs[shared]).abs().max()
            assert (difference < tolerance).all(), difference


@pytest.mark.parametrize("algorithm", ["fast_wls", "lnr", "ltsr"])
def test_smart_meters_on_their_own_phases_give_the_european_feeder(algorithm):
    net = set_rows(net := feeder(), smart_meters(net))
    before = net.measurement.copy()
    assert pp.estimate(net, algorithm, model="3ph")
    assert error(net) < 1e-5
    assert_same_tables(net, 0.02)
    assert (net.res_measurement_est["status"] == "ok").all()
    assert net.res_bus_est.empty
    pd.testing.assert_frame_equal(net.measurement, before)


@pytest.mark.parametrize("vector_group", ["Dyn", "YNyn", "Yzn"])
def test_each_vector_group(vector_group):
    net = set_rows(net := cigre(vector_group), read_buses(net))
    assert pp.estimate(net, "ltsr", model="3ph")
    assert error(net) < 1e-8
    assert_same_tables(net, 1e-5)


def test_oberrhein_with_two_sources_open_switches_and_unmetered_joints():
    net = solved(unbalance(add_zero_sequence(pn.mv_oberrhein())))
    set_rows(net, read_buses(net, sorted({*net.asymmetric_load.bus, *net.sgen.bus}), std=0.002))
    assert pp.estimate(net, "ltsr", model="3ph")
    assert error(net) < 1e-6


@pytest.mark.parametrize("seed", range(6))
def test_random_feeders_with_meshes_dead_ends_and_shunts(seed):
    net = random_feeder(seed, meshes=seed % 3)
    random, rows = np.random.default_rng(seed), smart_meters(net)
    for line in random.choice(net.line.index, 3, replace=False):
        rows += branch_rows(net, "line", line, "to", ["b", None], "pqi", 1e-4)
    rows += bus_rows(net, int(random.integers(1, len(net.bus))), [None], "v")
    assert pp.estimate(set_rows(net, rows), "ltsr", model="3ph")
    assert error(net) < 1e-6
    assert_same_tables(net, 1e-3)
    assert net.res_measurement_est["residual"].abs().max() < 1e-6


def test_a_second_source_in_the_same_island_keeps_its_angle():
    net = random_feeder(1)
    pp.create_ext_grid(net, len(net.bus) - 1, vm_pu=1.0, va_degree=-150.3)
    add_zero_sequence(net)
    net.ext_grid.loc[1, "s_sc_max_mva"] = 2.0
    customers = net.asymmetric_load
    customers.drop(customers.index[customers.bus == len(net.bus) - 1], inplace=True)
    set_rows(solved(net), smart_meters(net))
    assert pp.estimate(net, "fast_wls", model="3ph")
    assert error(net) < 1e-6


def test_dead_buses_fused_buses_and_an_impedance():
    net = cigre()
    side, far, dead = pp.create_buses(net, 3, 20.0)
    pp.create_switch(net, 8, side, "b")
    pp.create_asymmetric_load(net, side, p_b_mw=0.1, q_b_mvar=0.02)
    zero = {"rft0_pu": 0.03, "xft0_pu": 0.06, "gf0_pu": 0.0, "bf0_pu": 0.0}
    pp.create_impedance(net, 10, far, 0.01, 0.02, 5.0, **zero)
    pp.create_asymmetric_load(net, far, p_a_mw=0.2, p_c_mw=0.05)
    net.line.loc[12, "in_service"], net.line.loc[12, "r0_ohm_per_km"] = False, 1.0
    solved(net)
    net.line.loc[12, "r0_ohm_per_km"] = np.nan  # needs no data
    assert pp.estimate(set_rows(net, read_buses(net)), "ltsr", model="3ph")
    assert error(net) < 1e-7
    assert net.res_bus_3ph_est.loc[dead].filter(regex="^v").isna().all()
    assert net.res_bus_3ph_est.at[side, "p_b_mw"] == pytest.approx(0.1, abs=1e-6)


def test_a_result_and_a_start_from_results():
    net = set_rows(net := cigre(), read_buses(net))
    estimator = pickle.loads(pickle.dumps(rse.Estimator(net, model="3ph", init="results")))
    result = estimator.run()
    assert result.vm_pu.shape == (15, 3) and "15 buses" in repr(result) + repr(estimator)
    assert result.vm_pu == pytest.approx(abs(phasors(net.res_bus_3ph)), abs=1e-8)
    result.write(net)
    assert pp.from_json_string(pp.to_json(net))["res_bus_3ph_est"].shape == (15, 13)


def test_uncertainty_matches_the_scatter_also_at_reduced_buses():
    net = set_rows(net := random_feeder(2), smart_meters(net, power_std=2e-4))
    estimator = rse.Estimator(net, "fast_wls", model="3ph")
    rows, random = net.measurement, np.random.default_rng(0)
    noise = rows["std_dev"].to_numpy() * random.standard_normal((200, len(rows)))
    frames = pd.DataFrame(rows["value"].to_numpy() + noise)
    series = estimator.run_series(frames, keep="res_line.loading_percent")
    pp.estimate(net, "fast_wls", model="3ph", uncertainty=True)
    for found, name in ((series.vm_pu, "vm_._std"), (series.va_degree, "va_._std")):
        stated = net.res_bus_3ph_est.filter(regex=name).to_numpy()
        assert found.std().to_numpy().reshape(-1, 3)[1:] == pytest.approx(stated[1:], rel=0.2)
    lines = net.res_line_3ph_est
    clear = lines["loading_percent"] > 10 * lines["loading_std_percent"].clip(1e-2)
    ratio = series.tables["res_line.loading_percent"].std() / lines["loading_std_percent"]
    assert clear.sum() > 5 and ratio[clear].between(0.7, 1.2).all()


@pytest.mark.parametrize(
    ("table", "column", "value", "words"),
    [
        ("line", "x0_ohm_per_km", np.nan, "column x0_ohm_per_km in row 1 of net.line"),
        ("trafo", "mag0_rx", None, "column mag0_rx in row 1 of net.trafo"),
        ("trafo", "vector_group", "YNd", "is 'YNd' in row 1 of net.trafo"),
        ("trafo", "vector_group", "Yy", "is 'Yy' in row 1 of net.trafo"),
        ("trafo", "vector_group", None, "is none in row 1 of net.trafo"),
        ("trafo", "vector_group", "Dyn11", "shift_degree is not .* row 1 of net.trafo"),
        ("trafo", "vk0_percent", 0.01, "impossible in row 1 of net.trafo"),
        ("ext_grid", "x0x_max", np.nan, "column x0x_max in row 0 of net.ext_grid"),
        ("ext_grid", "s_sc_max_mva", 0.0, "positive, but are not in row 0 of net.ext_grid"),
    ],
)
def test_missing_data_and_unknown_transformers_are_named(table, column, value, words):
    net = set_rows(net := cigre(), read_buses(net))
    net[table].loc[int(table != "ext_grid"), column] = value
    with pytest.raises(rse.EstimationError, match=words):
        pp.estimate(net, "ltsr", model="3ph")


def test_what_has_no_three_phase_model_is_refused():
    net = set_rows(net := cigre(), read_buses(net))
    with pytest.raises(rse.EstimationError, match="needs fast_wls, lnr or ltsr"):
        pp.estimate(net, "dwls", model="3ph")
    net.trafo["vector_group"] = "Dyn5"
    assert pp.estimate(net, "fast_wls", model="3ph") and error(net) < 1e-8
    pp.create_transformer3w(net, 0, 1, pp.create_bus(net, 10.0), "63/25/38 MVA 110/20/10 kV")
    with pytest.raises(rse.EstimationError, match=r"row 0 of net\.trafo3w"):
        pp.estimate(net, "ltsr", model="3ph")
    assert net.res_bus_3ph_est.empty
    net.trafo3w["in_service"] = False
    del net.line["c0_nf_per_km"]
    with pytest.raises(rse.EstimationError, match=r"c0_nf_per_km in rows 0, 1, .* of net\.line"):
        pp.estimate(net, "ltsr", model="3ph")
