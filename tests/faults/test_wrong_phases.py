"""Smart meters that are reversed or recorded on the wrong phase, in one frame and over a series."""

import functools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_robust_se as rse
from phase_cases import (
    branch_rows,
    bus_rows,
    cigre,
    error,
    feeder,
    random_feeder,
    set_rows,
    smart_meters,
    solved,
)
from pp_robust_se.faults.residuals import examine
from pp_robust_se.faults.wiring.moves import Moves, choices
from pp_robust_se_cli import main

NEXT = {"a": "b", "b": "c", "c": "a"}
quiet = pytest.mark.filterwarnings("error::pp_robust_se.EstimationWarning")


def misrecord(net, meters, in_the_net_too=True):
    """Move some customers' meters on by one phase, and return the true phases of all rows."""
    rows, loads = net.measurement, net.asymmetric_load
    true = rows["phase"].copy()
    for meter in meters:
        right = true[3 * meter]
        rows.loc[3 * meter : 3 * meter + 2, "phase"] = NEXT[right]
        for name in ("p_{}_mw", "q_{}_mvar") if in_the_net_too else ():
            columns = [name.format(right), name.format(NEXT[right])]
            loads.loc[meter, columns] = loads.loc[meter, columns[::-1]].to_numpy()
    return true


def marked(net):
    return net.res_measurement_est.query("status != 'ok'")


@pytest.mark.parametrize("algorithm", ["lnr", "ltsr"])
@pytest.mark.parametrize("meter", [25, 28, 34])
@quiet
def test_a_reversed_meter_is_marked_and_does_no_harm(algorithm, meter):
    net = set_rows(net := feeder(), smart_meters(net), seed=meter)
    net.measurement.loc[[3 * meter + 1, 3 * meter + 2], "value"] *= -1
    assert pp.estimate(net, algorithm, model="3ph")
    row = net.res_measurement_est.loc[3 * meter + 1]
    assert (row.status, row.fault) == ("bad", "sign") and "used" in row.reason
    assert row.estimate == pytest.approx(-net.measurement.value[3 * meter + 1], rel=0.01)
    assert error(net) < 1e-3


@pytest.mark.parametrize("algorithm", ["lnr", "ltsr"])
@pytest.mark.parametrize("meters", [[25], [40], [12, 25, 33, 40, 51]])
@quiet
def test_one_frame_names_the_right_phases(algorithm, meters):
    net = set_rows(net := feeder(), smart_meters(net), seed=len(meters))
    true = misrecord(net, meters)
    assert pp.estimate(net, algorithm, model="3ph")
    found = marked(net)
    assert sorted(set(found.index // 3)) == meters and (found["fault"] == "phase").all()
    assert all(f"fits on phase {true[row]}" in found.reason[row] for row in found.index)
    assert error(net) < 1e-3
    powers = (net.res_bus_3ph_est - net.res_bus_3ph).filter(regex="^p_")
    assert powers.iloc[1:].abs().max().max() < 1e-4


@quiet
def test_wrong_phases_beside_other_faults():
    net = set_rows(net := feeder(), smart_meters(net), seed=1)
    misrecord(net, [28, 40])
    net.measurement.loc[76, "value"] *= -1
    net.measurement.loc[9, "value"] += 0.1
    assert pp.estimate(net, "ltsr", model="3ph")
    expected = {9: "gross", 76: "sign"} | dict.fromkeys([84, 85, 86, 120, 121, 122], "phase")
    assert marked(net)["fault"].to_dict() == expected
    assert error(net) < 1e-3


def test_the_net_may_have_the_customer_on_the_right_phase():
    net = set_rows(net := feeder(), smart_meters(net), seed=0)
    misrecord(net, [25], in_the_net_too=False)
    with pytest.warns(rse.EstimationWarning, match="disagree on the phase .* bus 522"):
        assert pp.estimate(net, "ltsr", model="3ph")
    assert marked(net)["fault"].to_dict() == dict.fromkeys([75, 76, 77], "phase")


@quiet
def test_two_phases_of_a_flow_meter_exchanged():
    net = cigre()
    rows = list(branch_rows(net, "trafo", 0, "lv", "abc", "pq", 0.005))
    rows += [row for bus in net.bus.index for row in bus_rows(net, bus, "abc", power_std=0.005)]
    set_rows(net, rows, seed=0).measurement.loc[:3, "phase"] = ["b", "b", "a", "a"]
    assert pp.estimate(net, "ltsr", model="3ph")
    assert marked(net)["fault"].to_dict() == dict.fromkeys(range(4), "phase")


def test_sound_frames_draw_no_blame_and_a_mended_meter_is_forgiven():
    net = set_rows(net := feeder(), smart_meters(net))
    rows, random = net.measurement, np.random.default_rng(0)
    frames = rows["value"].to_numpy() + rows["std_dev"].to_numpy() * random.normal(size=(30, 165))
    estimator, wrong = rse.Estimator(net, model="3ph"), frames[0].copy()
    wrong[120] = net.res_bus_3ph.at[rows.element[120], f"vm_{NEXT[rows.phase[120]]}_pu"]
    first = estimator.run(wrong)
    assert not any((estimator.run(values).fault == "phase").any() for values in frames)
    assert first.fault[120] == "phase" and abs(first.measurements["residual"][120]) < 3e-3


@pytest.mark.parametrize("seed", range(2))
def test_the_first_order_of_a_move_against_a_new_fit(seed):
    net = random_feeder(seed, meshes=seed)
    net.asymmetric_load["scaling"] = 0.1  # the first order is exact for small loads, well read
    rows = smart_meters(solved(net), v_std=1e-4, power_std=2e-7)
    rows += branch_rows(net, "trafo", 0, "lv", "abc", "pq", 5e-5)
    misrecord(set_rows(net, rows, seed), [5, 15])
    problem = rse.Estimator(net, "fast_wls", model="3ph")._problem
    frame = problem.frame(problem.meters.values)
    fit = problem.fit(frame)
    some = np.flatnonzero(choices(problem.layout).allowed & (np.arange(6) > 0))[-15:]
    effects = Moves(problem, examine(problem, fit)).effects(some)[0]
    for move, pull, size in zip(some, effects.pull, effects.overlap.diagonal(), strict=True):
        state = fit.state.copy()
        state[problem.layout.places.first_variable + move // 6, 0] = move % 6
        problem.solver.forget()
        change = problem.fit(frame, start=state).objective - fit.objective
        assert size - 2 * pull == pytest.approx(change, abs=0.05 * (size + abs(pull)) + 0.5)


@functools.cache
def _day():
    net = random_feeder(4)
    only = {"voltages": 0, "injections": 0, "flows": 0, "smart_meters": 1}
    rse.simulate_measurements(net, model="3ph", v_std_pu=4e-3, power_std_mw=2e-5, **only)
    factors = pd.DataFrame(np.random.default_rng(0).lognormal(-1, 0.8, (8, 20)))
    return net.measurement, rse.simulate_series(net, factors, scan_every=1, noise=False)


def day(seed=0):
    """Return a net, 48 noisy frames of 8 power flows, and the exact series."""
    net, (rows, exact) = random_feeder(4), _day()
    net.measurement = rows.copy()
    frames = pd.concat([exact.frames] * 6, ignore_index=True)
    noise = np.random.default_rng(seed).standard_normal(frames.shape)
    return net, frames + rows["std_dev"].to_numpy() * noise, exact


@quiet
def test_an_exact_series_and_its_workers():
    net, _, exact = day()
    estimator = rse.Estimator(net, model="3ph")
    series = estimator.run_series(exact.frames, n_jobs=2, keep="res_bus.unbalance_percent")
    assert series.vm_pu.columns.equals(exact.vm_pu.columns)
    assert series.vm_pu[39, "b"].to_numpy() == pytest.approx(exact.vm_pu[39, "b"], abs=1e-6)
    assert (series.va_degree - exact.va_degree).abs().max().max() < 1e-4
    assert series.tables["res_bus.unbalance_percent"].shape == (8, 40)


@pytest.mark.filterwarnings("ignore::pp_robust_se.EstimationWarning")
@pytest.mark.parametrize("algorithm", ["fast_wls", "ltsr"])
def test_a_series_finds_the_phases_that_its_frames_cannot(algorithm, tmp_path):
    net, frames, _ = day()
    true = misrecord(net, [6, 13, 18])
    series = rse.Estimator(net, algorithm, model="3ph").run_series(frames)
    meters = series.meters
    assert meters["phase"].equals(true)
    assert sorted(set(np.flatnonzero(meters["status"] != "ok") // 3)) == [6, 13, 18]
    assert meters.loc[18, ["fault", "reason"]].tolist() == ["phase", f"fits on phase {true[18]}"]
    assert meters["rejected"][[18, 39, 54]].min() < 0.9
    page = rse.write_report(series, net, tmp_path / "report.html").read_text("utf-8")
    assert page.count("Recorded at bus") == 3 and "Highest loading" in page


@pytest.mark.filterwarnings("ignore::pp_robust_se.EstimationWarning")
def test_a_voltmeter_with_an_offset_is_not_put_on_another_phase():
    net, frames, exact = day(1)
    bus, phase = net.measurement.loc[54, ["element", "phase"]]
    gaps = exact.vm_pu[bus].mean() - exact.vm_pu[bus, phase].mean()
    frames[54] += gaps[gaps.abs().idxmax()]
    meters = rse.Estimator(net, model="3ph").run_series(frames).meters
    assert meters["phase"].equals(net.measurement["phase"])
    assert meters["fault"][54] in ("bias", "scale")


def test_the_command_line(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pp.to_json(random_feeder(4), "net.json")
    simulate = "simulate net.json --smart-meters 1 --v-std 0.0005 --series day.csv --frames 3"
    assert main([*simulate.split(), "--out", "meters.csv"]) == 0
    rows = pd.read_csv("meters.csv")
    right = rows.at[54, "phase"]
    rows.loc[54:56, "phase"] = NEXT[right]
    rows.to_csv("meters.csv", index=False)
    for command in ("estimate net.json meters.csv", "track net.json meters.csv day.csv"):
        capsys.readouterr()
        assert main([*command.split(), "--model", "3ph", "--out", "out", "--plot", "p.png"]) == 0
        assert f"its on phase {right}" in capsys.readouterr().out
    assert pd.read_csv("out/res_bus_3ph_est.csv")["vm_c_pu"].between(0.9, 1.1).all()
    assert pd.read_csv("out/meter_findings.csv").at[54, "phase"] == right
    assert len(pd.read_csv("out/vm_pu.csv")["39_c"]) == 3


def balanced_feeder():
    net = pp.create_empty_network()
    source = {"s_sc_max_mva": 300, "rx_max": 0.1, "x0x_max": 1, "r0x0_max": 0.1}
    pp.create_ext_grid(net, pp.create_buses(net, 8, 20.0)[0], **source)
    zero = {"r0_ohm_per_km": 0.4, "x0_ohm_per_km": 1.1, "c0_nf_per_km": 5}
    for bus in range(8):
        pp.create_line_from_parameters(net, bus, (bus + 1) % 8, 2.5, 0.16, 0.12, 250, 0.4, **zero)
        pp.create_load(net, bus, 1.0, 0.3)
    pp.create_switch(net, 0, 7, "l", closed=False)
    rse.simulate_measurements(net, model="3ph", power_std_mw=0.05, v_std_pu=0.002, seed=0)
    return net


@pytest.mark.parametrize("seed", range(2))
def test_phases_that_are_alike_get_no_meter_moved(seed):
    net = balanced_feeder()
    frames = rse.simulate_series(net, [1.0] * 48, scan_every=1, seed=seed).frames
    assert set(rse.Estimator(net, model="3ph").run_series(frames).meters.fault) == {""}


def test_a_series_on_three_phases_may_switch():
    net, parts = balanced_feeder(), []
    for closed in (True, False):
        net.switch["closed"] = closed
        frames = rse.simulate_series(net, [1.0] * 4, scan_every=1, seed=int(closed)).frames
        parts.append(frames.assign(**{"switch.0.closed": float(closed)}))
    series = rse.Estimator(net, model="3ph").run_series(pd.concat(parts, ignore_index=True))
    assert set(series.meters.status) == {"ok"}
