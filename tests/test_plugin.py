"""The ways in through pandapower, and what a failure leaves behind."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.estimation import StateEstimation
from pandapower.estimation.state_estimation import estimate as stock_estimate

import helpers as h
import pp_robust_se as rse


@pytest.fixture
def net():
    return h.fully_metered(h.solved(h.mesh()))


def estimate_tables(net):
    return {key: table for key, table in net.items() if key.endswith("_est")}


@pytest.mark.parametrize(
    "call",
    [
        lambda net: pp.estimate(net, algorithm="ltsr", init="slack", seed=3),
        lambda net: pp.estimate(net, "ltsr", "results", 1e-8, 20, "no_inj_bus", None),
        lambda net: stock_estimate(net, algorithm="ltsr", tolerance=1e-8, threshold=5),
        lambda net: stock_estimate(net, "lnr", init="slack", zero_injection=[2]),
        lambda net: stock_estimate(net, "lnr", init="results"),
        lambda net: StateEstimation(net, algorithm="ltsr").estimate(),
        lambda net: StateEstimation(net).estimate(algorithm="ltsr"),
        lambda net: StateEstimation(net, 1e-8, 9, "lnr").estimate(np.ones(5), np.zeros(5), "auto"),
    ],
)
def test_every_way_in_rejects_a_gross_error(net, call):
    h.spoil(net, 20, 30)
    assert call(net) is True
    assert h.having(net, "bad") == [20]
    h.assert_tables_equal(net)
    assert list(net.res_measurement_est.columns) == [
        "estimate",
        "residual",
        "normalized_residual",
        "status",
        "reason",
        "critical",
        "critical_set",
        "fault",
    ]
    assert net.res_measurement_est.residual[20] == pytest.approx(30 * 0.3)
    assert list(net.res_measurement_est.reason != "") == list(net.measurement.index == 20)


def test_an_earlier_import_is_served_and_saved_nets_open_without_the_package(net, tmp_path):
    pp.to_json(net, str(tmp_path / "before.json"))
    pp.estimate(net, algorithm="gram", uncertainty=True)
    pp.to_json(net, str(tmp_path / "after.json"))
    script = """
import sys
import pandapower as pp
from pandapower.estimation import estimate
assert set(pp.from_json("after.json").res_measurement_est.status) == {"ok"}
assert "pp_robust_se" not in sys.modules
net = pp.from_json("before.json")
import pp_robust_se
assert estimate(net, algorithm="fast_wls") is True
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


def test_result_tables_survive_json(net):
    h.spoil(net, 20, 30)
    pp.estimate(net, algorithm="ltsr", uncertainty=True)
    again = pp.from_json_string(pp.to_json(net))
    for name in ("res_bus_est", "res_line_est", "res_measurement_est"):
        pd.testing.assert_frame_equal(again[name], net[name])


def test_stock_algorithms_are_passed_through(net):
    other = copy.deepcopy(h.with_noise(net))
    ours, theirs = pp.estimate(net), stock_estimate(other)
    assert type(ours) is type(theirs)
    assert "res_measurement_est" not in net
    pd.testing.assert_frame_equal(net.res_bus_est, other.res_bus_est)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"algorithm": "ltrs"}, "Did you mean 'ltsr'"),
        ({"algorithm": "LTSR"}, "Did you mean 'ltsr'"),
        ({"algorithm": "ltsr", "treshold": 4}, "Did you mean 'threshold'"),
        ({"algorithm": "fast_wls", "max_iterations": 4}, "Did you mean 'maximum_iterations'"),
        ({"algorithm": "lnr", "init": "result"}, "Did you mean 'results'"),
        ({"algorithm": "lnr", "zero_injection": "no_inj"}, "Did you mean 'no_inj_bus'"),
        ({"algorithm": "lnr", "zero_injection": [77]}, "bus 77"),
        ({"algorithm": "lnr", "fuse_buses_with_bb_switch": [77]}, "bus 77"),
        ({"algorithm": "lnr", "tolerance": -1}, "tolerance must be a number above 0"),
        ({"algorithm": "lnr", "uncertainty": "yes"}, "True or False"),
        ({"algorithm": "ltsr", "samples": 2.5}, "whole number"),
    ],
)
def test_a_wrong_option_is_explained_and_leaves_no_stale_result(net, options, words):
    pp.estimate(net, algorithm="fast_wls")
    with pytest.raises(rse.EstimationError, match=words):
        pp.estimate(net, **options)
    assert all(table.empty for table in estimate_tables(net).values())


def test_a_misspelt_algorithm_is_explained_by_pandapowers_own_function(net):
    with pytest.raises(UserWarning, match="Did you mean 'ltsr'"):
        pp.estimation.estimate(net, algorithm="ltrs")
    with pytest.raises(UserWarning, match="Did you mean 'ltsr'"):
        StateEstimation(net, algorithm="ltrs")


@pytest.mark.parametrize("algorithm", ["fast_wls", "lnr", "ltsr", "gram", "dwls"])
def test_no_convergence_returns_false_and_empties_the_tables(net, algorithm):
    pp.estimate(net, algorithm="fast_wls")
    assert pp.estimate(net, algorithm=algorithm, maximum_iterations=1, tolerance=1e-12) is False
    assert all(table.empty for table in estimate_tables(net).values())


def test_an_unobservable_net_names_its_buses_and_branches():
    net = h.flows(h.voltages(h.solved(h.chain())), which=[0, 1, 2])
    with pytest.raises(rse.UnobservableError, match="bus 4") as caught:
        pp.estimate(net, algorithm="ltsr")
    again = pickle.loads(pickle.dumps(caught.value))
    assert (again.buses, again.branches) == ([4], [("line", 3)])
    assert isinstance(again, UserWarning)
    assert "buses=[4]" in repr(again)


def test_an_estimator_leaves_the_net_alone_and_its_results_stay_valid(net):
    estimator = rse.Estimator(net, "ltsr")
    first = estimator.run()
    values = net.measurement.value.to_numpy(copy=True)
    values[:5] += 0.004
    values[9] = np.nan
    second = estimator.run(values)
    values[:] = 0.0
    assert all(table.empty for table in estimate_tables(net).values())
    np.testing.assert_allclose(first.vm_pu, net.res_bus.vm_pu, atol=1e-9)
    assert second.vm_pu[0] > first.vm_pu[0]
    assert (second.status[9], second.measurements.reason[9]) == ("unused", "not received")
    assert "5 buses" in repr(second)
    first.write(net)
    h.assert_tables_equal(net)
    pp.create_bus(net, 110.0)
    with pytest.raises(rse.EstimationError, match="new Estimator"):
        first.write(net)


def test_a_run_starts_from_the_last_state_until_reset(net):
    estimator = rse.Estimator(net, "fast_wls")
    cold = estimator.run().iterations
    assert estimator.run().iterations == 1 < cold
    estimator.reset()
    assert estimator.run().iterations == cold
    assert rse.Estimator(net, "fast_wls", init="results").run().iterations == 1


def test_values_are_checked(net):
    estimator = rse.Estimator(net, "fast_wls")
    with pytest.raises(rse.MeasurementError, match="Expected 39 values"):
        estimator.run([1.0, 2.0])
    with pytest.raises(rse.MeasurementError, match="infinite") as caught:
        estimator.run(np.where(np.arange(39) == 4, np.inf, 1.0))
    assert caught.value.rows == [4]
    shuffled = estimator.run(net.measurement.value[::-1])
    np.testing.assert_allclose(shuffled.vm_pu, net.res_bus.vm_pu, atol=1e-9)


def test_a_first_failure_leaves_an_empty_measurement_table(net):
    assert not pp.estimate(net, algorithm="ltsr", maximum_iterations=1, tolerance=1e-12)
    assert net.res_measurement_est.query("status != 'ok'").empty


def test_a_stock_estimate_leaves_no_old_verdicts(net):
    assert pp.estimate(net, algorithm="ltsr")
    stock_estimate(net)
    assert net.res_measurement_est.empty
    assert len(net.res_bus_est) == len(net.bus)


def test_a_row_may_lack_its_std_dev_until_it_has_a_value(net):
    values = net.measurement["value"].to_numpy(copy=True)
    net.measurement.loc[3, ["value", "std_dev"]] = np.nan
    estimator = rse.Estimator(net, "ltsr")
    assert estimator.run().status[3] == "unused"
    with pytest.raises(rse.MeasurementError, match="no std_dev") as caught:
        estimator.run(values)
    assert caught.value.rows == [3]


def test_a_state_estimation_object_keeps_the_outcome_and_its_own_algorithm():
    net = h.with_noise(h.fully_metered(h.solved(h.mesh())))
    estimation = StateEstimation(net)
    assert estimation.estimate(algorithm="ltsr") is True
    assert estimation.solver.successful and estimation.solver.iterations > 0
    ours = estimation.solver.obj_func
    assert estimation.estimate(zero_injection="aux_bus") and not len(net.res_measurement_est)
    assert ours == pytest.approx(rse.Estimator(net, "fast_wls").run().objective)


@pytest.mark.parametrize("algorithm", ["fast_wls", "ltsr", "dwls"])
def test_a_state_estimation_objects_bad_data_tests(algorithm):
    net = h.fully_metered(h.solved(h.mesh()))
    estimation = StateEstimation(net, algorithm=algorithm)
    assert estimation.perform_chi2_test() is False
    h.spoil(net, 20, 12)
    before = net.measurement.copy()
    assert estimation.perform_chi2_test(chi2_prob_false=0.01) and estimation.bad_data_present
    assert estimation.perform_rn_max_test() is True
    assert h.having(net, "bad") == [20] and net.measurement.equals(before)
    h.assert_recovered(net)
    assert estimation.perform_rn_max_test(None, None, True, 50.0) and not h.having(net, "bad")
