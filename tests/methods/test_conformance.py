"""What every registered method must do. A new method is tested here without a new line."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.toolbox import nets_equal

import helpers as h
import pp_robust_se as rse
from pp_robust_se.methods import METHODS

pytestmark = pytest.mark.filterwarnings("ignore:direct_phasor uses only phasors")
each_method = pytest.mark.parametrize("algorithm", METHODS)


@pytest.fixture(scope="module")
def metered():
    """A mesh with a shunt and a 150-degree transformer, which SCADA and PMUs each see alone."""
    net = h.mesh()
    low = pp.create_bus(net, 20.0)
    pp.create_transformer(net, 3, low, "25 MVA 110/20 kV")
    pp.create_load(net, low, 9.0, 2.0)
    pp.create_shunt(net, 4, -3.0)
    h.fully_metered(h.solved(net))
    h.angles(h.voltages(net, std=0.001))
    return h.currents(net, sides=["from"], with_angle=True)


@pytest.fixture
def net(metered):
    return copy.deepcopy(metered)


def noisy_frames(net, count):
    rows = net.measurement
    noise = np.random.default_rng(5).standard_normal((count, len(rows))) * rows.std_dev.to_numpy()
    return pd.DataFrame(rows.value.to_numpy() + noise, columns=rows.index)


@each_method
def test_exact_readings_give_the_power_flow(net, algorithm, recwarn):
    assert pp.estimate(net, algorithm=algorithm) is True
    h.assert_recovered(net)
    h.assert_tables_equal(net)
    assert set(net.res_measurement_est.status) <= {"ok", "unused"}
    assert set(net.res_measurement_est.fault) == {""}
    doubts = [str(w.message) for w in recwarn if w.category is rse.EstimationWarning]
    assert [doubt for doubt in doubts if "uses only" not in doubt] == []


@each_method
def test_rows_without_a_value_or_a_weight_are_unused(net, algorithm):
    lost = [h.row_of(net, "p", "bus", 1), h.row_of(net, "va", "bus", 2)]
    off = [h.row_of(net, "q", "line", 3, "to"), h.row_of(net, "ia", "line", 4, "from")]
    net.measurement.loc[lost, "value"] = np.nan
    net.measurement.loc[off, ["value", "std_dev"]] = 55.0, np.inf
    assert pp.estimate(net, algorithm=algorithm)
    assert set(net.res_measurement_est.status[lost + off]) == {"unused"}
    assert "" not in set(net.res_measurement_est.reason[lost + off])
    h.assert_recovered(net)


@each_method
def test_only_the_estimates_tables_change(net, algorithm):
    h.spoil(h.with_noise(net), h.row_of(net, "va", "bus", 3), 8)
    before = copy.deepcopy(net)
    rse.Estimator(net, algorithm).run()
    assert set(net) == set(before) and nets_equal(net, before)
    pp.estimate(net, algorithm=algorithm)
    assert all(name.endswith("_est") for name in set(net) - set(before))
    for name, table in before.items():
        if isinstance(table, pd.DataFrame) and not name.endswith("_est"):
            pd.testing.assert_frame_equal(net[name], table, check_exact=True, obj=name)


@each_method
def test_a_pickled_estimator_goes_on_alike(net, algorithm):
    first, second = noisy_frames(net, 2).to_numpy()
    estimator = rse.Estimator(net, algorithm)
    estimator.run(first)
    twin = pickle.loads(pickle.dumps(estimator))
    ours, theirs = estimator.run(second), pickle.loads(pickle.dumps(twin.run(second)))
    np.testing.assert_allclose(h.complex_voltages(theirs), h.complex_voltages(ours), atol=1e-9)
    assert list(theirs.status) == list(ours.status)


@each_method
def test_a_series_equals_its_frames(net, algorithm):
    frames = noisy_frames(net, 12)
    frames.loc[3, h.row_of(net, "p", "line", 2, "from")] += 9.0
    frames.loc[5, h.row_of(net, "va", "bus", 1)] += 0.5
    frames.loc[7, h.row_of(net, "v", "bus", 4)] = np.nan
    series = rse.Estimator(net, algorithm).run_series(frames)
    estimator = rse.Estimator(net, algorithm)
    for instant, values in frames.iterrows():
        result = estimator.run(values)
        np.testing.assert_allclose(series.vm_pu.loc[instant], result.vm_pu, atol=1e-6)
        np.testing.assert_allclose(series.va_degree.loc[instant], result.va_degree, atol=1e-4)
        assert list(series.rejected.loc[instant]) == list(result.status == "bad"), instant
        assert list(series.suspect.loc[instant]) == list(result.status == "suspect"), instant


def changed(column, value):
    def change(net):
        net.measurement[column] = net.measurement[column].astype(object)
        net.measurement.loc[7, column] = value

    return change


def emptied(net):
    net.measurement = net.measurement.iloc[:0]


def blinded(net):
    h.wire(net, 5, pp.create_bus(net, 20.0), 1.0)
    net.measurement = net.measurement.drop([h.row_of(net, kind, "bus", 5) for kind in "pq"])


@each_method
@pytest.mark.parametrize(
    ("change", "options", "error", "words"),
    [
        (changed("std_dev", 0.0), {}, rse.MeasurementError, "std_dev must be positive.* row 7 "),
        (changed("value", "n/a"), {}, rse.MeasurementError, "not a number.* row 7 "),
        (changed("element", 99), {}, rse.MeasurementError, "not in net.bus.* row 7 "),
        (changed("measurement_type", "pf"), {}, rse.MeasurementError, "Unknown.* row 7 "),
        (emptied, {}, rse.MeasurementError, "is empty"),
        (blinded, {}, rse.UnobservableError, "bus 6"),
        (len, {"tolerence": 1e-3}, rse.EstimationError, "Did you mean 'tolerance'"),
        (len, {"zero_injection": [99]}, rse.EstimationError, "bus 99"),
    ],
    ids=["std_dev", "value", "element", "type", "empty", "unobservable", "option", "bus"],
)
def test_bad_input_gets_the_same_error(net, algorithm, change, options, error, words):
    net.res_bus_est = net.res_bus.copy()
    change(net)
    with pytest.raises(error, match=words):
        pp.estimate(net, algorithm=algorithm, **options)
    assert net.res_bus_est.empty


@each_method
def test_values_of_the_wrong_length_are_refused(net, algorithm):
    with pytest.raises(rse.MeasurementError, match=f"Expected {len(net.measurement)} values"):
        rse.Estimator(net, algorithm).run([1.0, 2.0])


def test_the_command_line_lists_every_method_without_loading_one():
    script = (
        "import sys, pp_robust_se_cli as cli; cli.main(['estimate', '--help']); "
        "assert not {'pp_robust_se', 'pandapower', 'numpy'} & set(sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert [name for name in METHODS if f" {name}:" not in done.stdout] == []
