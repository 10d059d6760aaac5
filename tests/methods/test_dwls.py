"""What dwls finds: failed transformers, single rows, and nothing on sound data."""

import pickle

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import pp_robust_se as rse
from dwls import METERS, METHODS, OWN_NOISE, accused, random_faults, trial
from helpers import chain, mesh

pytestmark = pytest.mark.filterwarnings("error::pp_robust_se.EstimationWarning")
LINE = ("line", 2, "from")  # 320 MW and 90 Mvar


@pytest.fixture(scope="module")
def solved39():
    net = pn.case39()
    pp.runpp(net, numba=False)
    return pickle.dumps(net)


@pytest.fixture
def case39(solved39):
    return pickle.loads(solved39)


def read(net, faults=(), seed=0, **plan):
    return rse.simulate_measurements(
        net, meters=METERS, faults=faults, seed=seed, **OWN_NOISE, **plan
    )


def marked(net, status):
    return list(net.res_measurement_est.index[net.res_measurement_est["status"] == status])


@pytest.mark.parametrize("seed", range(2))
def test_case4gs_blames_the_vt_of_bus_2_alone(seed):
    net = pn.case4gs()
    touched = read(net, [("vt", 1, 0.2)], seed)
    assert pp.estimate(net, "dwls", meters=METERS)
    (found,) = net.res_instrument_est.query("status != 'ok'").itertuples()
    assert (found.kind, found.bus, found.status) == ("vt", 1, "bad")
    assert found.error_percent == pytest.approx(6.7, abs=2.0)
    rows = net.res_measurement_est
    assert (rows["status"] == "ok").all()
    assert list(rows.index[rows["reason"] != ""]) == list(touched)
    assert rows["reason"][1] == f"corrected: the VT at bus 1 reads {found.error_percent:.1f} % high"

    assert pp.estimate(net, "dwls", meters=METERS, identification="paper")
    assert marked(net, "bad") == [1]  # Table II
    assert accused(net) == {("vt", 1)}


def methods(*names):
    return {name: METHODS[name] for name in names}


# Most of lnr's error comes from a few frames in a hundred, so a ratio needs many frames.
@pytest.mark.parametrize(("kinds", "runs", "gain"), [(["vt"], 150, 4), (["vt", "ct"], 300, 3)])
def test_case39_angle_error(case39, kinds, runs, gain):
    found = trial(case39, runs, 3, kinds, methods("lnr", "dwls"), judge=False)
    assert found["lnr"][0] >= gain * found["dwls"][0]


def test_case39_names_the_faulty_vts(case39):
    _, right, wrong = trial(case39, 40, 3, ["vt"], methods("dwls"))["dwls"]
    assert right >= 0.95 * 120
    assert wrong <= 0.04 * (right + wrong)


def test_case39_without_faults_is_no_worse_than_wls(case39):
    found = trial(case39, 60, 0, [], methods("fast_wls", "dwls"), judge=False)
    assert found["dwls"][0] <= found["fast_wls"][0]


@pytest.mark.parametrize("currents", [0.0, 1.0])
@pytest.mark.parametrize(
    ("fault", "percent"),
    [
        (("vt", 15, -1.0, "ABC"), -100),  # dead
        (("vt", 30, -1.0, "ABC"), -100),
        (("vt", 15, -1.0), -33.3),  # one fuse blown
        (("vt", 15, 1.0, "ABC"), 100),
        (("ct", LINE, -2.0, "ABC"), -200),  # reversed
        (("ct", LINE, 0.2), 6.7),
    ],
)
def test_fault_of_any_size_is_measured(case39, fault, percent, currents):
    read(case39, [fault], 1, currents=currents)
    assert pp.estimate(case39, "dwls", meters=METERS)
    assert accused(case39) == {fault[:2]}
    (error,) = case39.res_instrument_est.query("status != 'ok'")["error_percent"]
    assert error == pytest.approx(percent, abs=4)
    assert (case39.res_measurement_est["status"] == "ok").all()
    assert abs(case39.res_bus_est.vm_pu - case39.res_bus.vm_pu).max() < 0.004


def test_phase_fault(case39):
    read(case39, [("angle", LINE, 5.0, "ABC")])
    assert pp.estimate(case39, "dwls", meters=METERS)
    assert accused(case39) == {("ct", LINE)}
    (error,) = case39.res_instrument_est.query("status == 'bad'")["phase_error_degree"]
    assert error == pytest.approx(5.0, abs=1.0)


@pytest.mark.parametrize("identification", ["signatures", "paper"])
def test_row_order_does_not_matter(case39, identification):
    read(
        case39, [("vt", 3, 0.2), ("vt", 15, -0.2), ("ct", LINE, 0.3)], currents=0.5, gross_errors=3
    )
    table, found = case39.measurement, []
    for seed in range(3):
        case39.measurement = table.sample(frac=1, random_state=seed)
        assert pp.estimate(case39, "dwls", meters=METERS, identification=identification)
        rows = case39.res_measurement_est.sort_index()
        found.append((case39.res_bus_est, rows, case39.res_instrument_est))
    assert {3, 15} <= set(case39.res_instrument_est.query("kind == 'vt' and status != 'ok'")["bus"])
    for tables in found[1:]:
        for one, other in zip(tables, found[0], strict=True):
            pd.testing.assert_frame_equal(one, other, atol=1e-5)


@pytest.mark.parametrize("identification", ["signatures", "paper"])
@pytest.mark.parametrize("row", [3, 45, 150])
def test_wild_reading_does_not_distort_the_covariance(case39, identification, row):
    read(case39, [("vt", 15, 0.2)], 1)
    estimator = rse.Estimator(case39, "dwls", meters=METERS, identification=identification)
    values = case39.measurement["value"]
    without = estimator.run(values.mask(values.index == row))
    result = estimator.run(values.mask(values.index == row, 1e4 * values))
    assert result.status[row] == "bad"
    assert result.va_degree == pytest.approx(without.va_degree, abs=2e-3)
    assert result.objective == pytest.approx(without.objective, rel=0.02)


@pytest.mark.parametrize("power_std_mw", [1e-3, 1.0, 30.0])
def test_defaults_are_exact_and_silent(case39, power_std_mw):
    rse.simulate_measurements(
        case39, noise=False, currents=0.3, pmus=[3], power_std_mw=power_std_mw
    )
    assert pp.estimate(case39, "dwls")
    pd.testing.assert_frame_equal(case39.res_bus_est, case39.res_bus, atol=1e-5)
    assert (case39.res_measurement_est["reason"] == "").all()
    assert (case39.res_instrument_est["status"] == "ok").all()


@pytest.mark.parametrize("meters", [None, METERS])
def test_single_errors_are_rejected_as_rows(case39, meters):
    for seed in range(10):
        plan = {"gross_errors": 2, "gross_sigma": (15, 40), "meters": meters, "seed": seed}
        spoiled = rse.simulate_measurements(case39, **plan)
        assert pp.estimate(case39, "dwls", meters=meters)
        assert marked(case39, "bad") == list(spoiled)
        assert not accused(case39)


def test_row_is_blamed_and_its_ct_suspected_where_they_look_alike():
    net = mesh()
    net.load.loc[1, ["p_mw", "q_mvar"]] = 60.0, 0.0
    read(net, [("ct", 3, 0.5)])
    assert pp.estimate(net, "dwls", meters=METERS)
    assert list(net.measurement["name"][marked(net, "bad")]) == ["p_bus_3"]
    (found,) = net.res_instrument_est.query("status != 'ok'").itertuples()
    assert (found.kind, found.element, found.status) == ("ct", 3, "suspect")
    assert found.error_percent == pytest.approx(50 / 3, abs=3)


def test_error_in_a_critical_set_is_only_suspected():
    net = chain()
    rse.simulate_measurements(net, noise=False, flows=0.0, power_std_mw=0.01)
    net.measurement.loc[net.measurement["name"] == "p_bus_2", "value"] += 0.3
    assert pp.estimate(net, "dwls")
    assert set(net.measurement["measurement_type"][marked(net, "suspect")]) == {"p"}
    assert len(marked(net, "suspect")) == 5
    assert not marked(net, "bad") and not accused(net)


def test_second_vt_at_a_bus_is_told_apart(case39):
    touched = read(case39, [("vt", 15, 0.3)], noise=False)
    spoiled = case39.measurement["value"].copy()
    read(case39, noise=False)
    table = case39.measurement
    table.loc[touched[:5], "value"], table.loc[touched[:5], "vt"] = spoiled[touched[:5]], "busbar 2"
    assert pp.estimate(case39, "dwls", meters=METERS)
    (found,) = case39.res_instrument_est.query("status != 'ok'").itertuples()
    assert (found.name, found.bus, found.error_percent) == ("busbar 2", 15, pytest.approx(10))


def test_duplicates_missing_rows_and_constraints(case39):
    read(case39, [("vt", 15, 0.2)], pmus=[15])
    table = pd.concat([case39.measurement, case39.measurement[:60]], ignore_index=True)
    table.loc[table["name"].str.endswith("line_0_to"), "value"] = np.nan
    case39.measurement = table
    assert pp.estimate(case39, "dwls", meters=METERS, zero_injection=[1, 4])
    assert accused(case39) == {("vt", 15)}
    (unused,) = case39.res_instrument_est.query("status == 'unused'").itertuples()
    assert (unused.element_type, unused.element, unused.side) == ("line", 0, "to")
    assert abs(case39.res_bus_est.loc[[1, 4], ["p_mw", "q_mvar"]].to_numpy()).max() < 1e-5


def test_dc_model_finds_a_vt_by_its_powers(case39):
    rse.simulate_measurements(
        case39, meters=METERS, faults=[("vt", 15, 1.0)], power_std_mw=5, seed=0
    )
    assert pp.estimate(case39, "dwls", meters=METERS, model="dc")
    assert ("vt", 15) in accused(case39)


def test_many_faults_on_a_large_grid():
    net, random = pn.case1354pegase(), np.random.default_rng(0)
    faults = random_faults(net, 40, ["vt"], random)
    rows = read(net, faults, random, gross_errors=150, gross_sigma=(15, 40))
    assert pp.estimate(net, "dwls", meters=METERS)
    planted = {fault[1] for fault in faults}
    vts = net.res_instrument_est.query("kind == 'vt'")
    assert set(vts.query("status == 'bad'")["bus"]) <= planted
    assert len(planted & set(vts.query("status != 'ok'")["bus"])) >= 38
    assert len(np.setdiff1d(marked(net, "bad"), rows)) <= 3


def test_table_survives_json_and_the_estimator_pickling(case39):
    read(case39, [("vt", 15, 0.2), ("ct", LINE, 0.3)])
    estimator = pickle.loads(pickle.dumps(rse.Estimator(case39, "dwls", meters=METERS)))
    estimator.run().write(case39)
    text = pp.to_json(case39)
    assert "pp_robust_se" not in text
    again = pp.from_json_string(text)
    pd.testing.assert_frame_equal(again.res_instrument_est, case39.res_instrument_est)
    assert accused(again) == {("vt", 15), ("ct", LINE)}
