"""A net that changes: `update`, states in a series, and what only many instants show."""

import copy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import pp_robust_se as rse
from pp_robust_se_cli.entry import main
from random_nets import random_net

pytestmark = pytest.mark.filterwarnings("ignore::pp_robust_se.EstimationWarning")


def edit_at_random(net, rng):
    cells = [("switch", "closed"), ("trafo", "tap_pos"), ("trafo3w", "tap_pos"), ("shunt", "step")]
    cells += [(table, "in_service") for table in ("line", "line", "trafo", "load", "shunt", "bus")]
    cells += [("measurement", "std_dev"), ("measurement", "value"), ("line", "x_ohm_per_km")]
    cells = [cell for cell in cells if len(net[cell[0]])]
    table, column = cells[rng.integers(len(cells))]
    label = rng.choice(net[table].index)
    old = net[table].at[label, column]
    if column in ("closed", "in_service"):
        net[table].at[label, column] = not old
    else:
        net[table].at[label, column] = 1 - old if column in ("tap_pos", "step") else 1.01 * old


@pytest.mark.parametrize("seed", range(4))
def test_update_equals_a_new_estimator(seed):
    net, rng = random_net(seed), np.random.default_rng(seed)
    rse.simulate_measurements(net, seed=seed)
    options = {"unobservable": "skip", "zero_injection": ["aux_bus", "auto"][seed % 2]}
    estimator, compared = rse.Estimator(net, "fast_wls", **options), 0
    for _ in range(10):
        edit_at_random(net, rng)
        try:
            new = rse.Estimator(net, "fast_wls", **options).run()
        except rse.EstimationError:
            continue
        estimator.update(net)
        estimator.reset()
        result, compared = estimator.run(), compared + new.converged
        np.testing.assert_allclose(result.vm_pu, new.vm_pu, atol=1e-6)
        np.testing.assert_allclose(result.va_degree, new.va_degree, atol=1e-4)
        assert (result.status == new.status).all()
        assert result.degrees_of_freedom == new.degrees_of_freedom
    assert compared >= 3


def test_update_keeps_the_ordering_and_survives_a_broken_net():
    net = pn.case14()
    rse.simulate_measurements(net, seed=0)
    estimator = rse.Estimator(net, "fast_wls")
    before, pattern = estimator.run(), estimator._problem.solver.system.pattern
    net.line.at[3, "in_service"] = False
    assert (estimator.run().status == "ok").all()
    estimator.update(net)
    assert estimator._problem.solver.system.pattern is pattern
    assert (estimator.run().status == "unused").sum() == 4 and (before.status == "ok").all()
    net.line.at[3, "in_service"], net.measurement.loc[0, "std_dev"] = True, -1.0
    with pytest.raises(rse.MeasurementError, match="std_dev must be positive"):
        estimator.update(net)
    assert (estimator.run().status == "unused").sum() == 4
    net.measurement = net.measurement.iloc[1:]
    estimator.update(net)
    assert len(estimator.run().status) == len(net.measurement)


@pytest.fixture(scope="module")
def switching():
    """Twelve instants: line 3 opens at one end for four of them, and then a tap moves."""
    net = pn.case14()
    net.line.at[3, "c_nf_per_km"] *= 3
    pp.create_switch(net, net.line.from_bus[3], 3, "l")
    index, frames, truth = pd.date_range("2025-01-01", periods=12, freq="15min"), [], []
    for errors in ({}, {"switch.0.closed": 0}, {"trafo.0.tap_pos": 1}):
        rse.simulate_measurements(net, model_errors=errors, noise=False, power_std_mw=0.3)
        frames += [net.measurement.value] * 4
        truth += [net.res_bus.vm_pu] * 4
    return net, pd.DataFrame(frames, index=index), np.array(truth)


def test_a_series_lists_unknown_changes_with_their_times(switching):
    net, frames, truth = switching
    chunks = [frames[:6], frames[6:]]
    series = rse.Estimator(net).run_series(chunks, keep="res_line.p_from_mw")
    found = series.model[["element_type", "element", "estimated", "since", "until", "instants"]]
    times = frames.index
    assert found.to_numpy().tolist() == [
        ["line", 3, 0, times[4], times[7], 4],
        ["trafo", 0, 1, times[8], times[11], 4],
    ]
    assert abs(series.vm_pu - truth).max(axis=None) < 1e-6 and set(series.meters.status) == {"ok"}
    assert (
        (abs(series.tables["res_line.p_from_mw"][3]) < 1e-6) == [0, *[0] * 3, *[1] * 4, *[0] * 4]
    ).all()


def test_a_tie_with_a_meter_is_listed_only_if_it_lasts(switching):
    net, frames, _ = switching
    row = net.measurement.query("measurement_type == 'q' and element_type == 'bus'").index[8]
    for instants, expected in (([5], []), ([4, 5, 6], [["shunt", "suspect", 3]])):
        values = pd.DataFrame([frames.iloc[0].to_numpy()] * 16)
        values.loc[instants, row] -= 19 * 1.056**2  # what the shunt at that bus sends
        series = rse.Estimator(net).run_series(values)
        assert series.suspect.loc[instants, row].all()
        assert series.model[["element_type", "status", "instants"]].to_numpy().tolist() == expected


def test_estimated_taps_of_a_series_come_as_stretches(switching):
    net, frames, _ = switching
    series = rse.Estimator(net, "fast_wls", estimate_taps=[0]).run_series(frames.iloc[[0, 1, 8, 9]])
    assert series.model.estimated.tolist() == pytest.approx([-1, 1], abs=0.01)
    assert series.model.instants.tolist() == [2, 2]


@pytest.mark.parametrize("parallel", [False, True])
def test_a_series_carries_its_states(switching, parallel):
    net, frames, truth = switching
    frames = frames.assign(**{"switch.0.closed": np.nan, "trafo.0.tap_pos": np.nan})
    frames.iloc[4, -2], frames.iloc[8, -2:] = 0, 1
    estimator = rse.Estimator(net, "fast_wls")
    with ThreadPoolExecutor(2) as pool:
        series = estimator.run_series([frames[:5], frames[5:]], executor=pool if parallel else None)
    assert abs(series.vm_pu - truth).max(axis=None) < 1e-6 and series.model.empty
    assert estimator.run(frames.iloc[0, :-2].to_numpy()).objective < 1e-6  # the net's states again


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("switch.7.closed", 1, "net.switch has no row 7"),
        ("line.0.tap_pos", 1, "a column 'tap_pos'"),
        ("switch.0.closed", 2, "must hold 1 or 0"),
    ],
)
def test_bad_columns_of_states(switching, name, value, words):
    with pytest.raises(rse.EstimationError, match=words):
        rse.Estimator(switching[0], "fast_wls").run_series(switching[1].assign(**{name: value}))


def test_states_come_from_a_file_and_findings_go_to_one(switching, tmp_path, capsys, monkeypatch):
    net, frames, _ = switching
    monkeypatch.chdir(tmp_path)
    pp.to_json(net, "net.json")
    main(["simulate", "net.json", "--out", "m.csv", "--model-error", "open=1"])
    main(["estimate", "net.json", "m.csv", "--out", "one", "--plot", "grid.png"])
    found = pd.read_csv("one/res_model_est.csv")
    said = capsys.readouterr().out
    assert f"line {found.element[0]} has in_service 0" in said and "Errors of the model: 1" in said
    net = copy.deepcopy(net)
    net.measurement["name"] = [f"m{row}" for row in net.measurement.index]
    table = frames.set_axis(net.measurement.name, axis=1)
    table["switch.0.closed"] = ["closed"] * 4 + ["open"] * 4 + ["closed"] * 4
    table.to_csv("series.csv", index_label="time")
    series = rse.Estimator(net).run_series(rse.read_series("series.csv", net))
    assert series.model.element_type.tolist() == ["trafo"]


@pytest.mark.parametrize("cell", [None, ("x_ohm_per_km", 1.3), ("r_ohm_per_km", 0.5)])
def test_a_day_names_a_wrong_impedance_and_no_faulty_meter(cell):
    net, rng = pn.case14(), np.random.default_rng(0)
    rse.simulate_measurements(net, plan="field", noise=False, seed=0)
    exact = rse.simulate_series(net, [0.7, 0.85, 1.0], scan_every=1, noise=False).frames.to_numpy()
    std_dev = net.measurement.std_dev.to_numpy()
    values = np.repeat(exact, 16, axis=0) + std_dev * rng.normal(size=(48, len(std_dev)))
    rows = net.measurement.query("element_type == 'trafo' and measurement_type == 'p'").index
    values[:, rows[0]] *= 1.2
    values[5, 3] += 30 * std_dev[3]
    true = net.line.loc[1].copy()
    if cell:
        net.line.at[1, cell[0]] *= cell[1]
    found = rse.Estimator(net, zero_injection="auto").run_series(pd.DataFrame(values)).model
    found = found[found.parameter.str.contains("ohm|vk")]
    assert found[["element", "parameter"]].to_numpy().tolist() == ([[1, cell[0]]] if cell else [])
    if cell:
        assert found.estimated.iloc[0] == pytest.approx(true[cell[0]], rel=0.05)


@pytest.mark.parametrize("kind", ["closed", "outage"])
def test_simulate_plants_errors_and_leaves_the_net_alone(kind):
    net = pn.case33bw()
    lines = net.line.copy()
    rse.simulate_measurements(net, model_errors={kind: 1}, power_std_mw=0.002, seed=1)
    pd.testing.assert_frame_equal(net.line, lines)
    pp.estimate(net, algorithm="ltsr")
    assert net.res_model_est.element.tolist() == net.planted_model.element.tolist()
    assert net.res_bus_est.vm_pu.isna().equals(net.res_bus.vm_pu.isna())
    assert "wrong in the model (1)" in rse.plot.grid(net).get_legend_handles_labels()[1]
    with pytest.raises(rse.EstimationError, match="no place left"):
        rse.simulate_measurements(net, model_errors={"tap": 1})
