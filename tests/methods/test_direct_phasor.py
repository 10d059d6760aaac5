"""direct_phasor on awkward nets and frames."""

import functools
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_robust_se as rse
from helpers import (
    SIDES,
    angles,
    assert_recovered,
    assert_tables_equal,
    chain,
    currents,
    flows,
    having,
    mesh,
    row_of,
    solved,
    spoil,
    voltages,
    wire,
    with_noise,
)

pytestmark = pytest.mark.filterwarnings("error::pp_robust_se.EstimationWarning")


def with_pmus(net, buses=None, lines=None, sides=None):
    """Voltage phasors, and current phasors on lines and on all transformers."""
    angles(voltages(solved(net), buses), buses)
    currents(net, "line", lines, sides, with_angle=True)
    for table in list(SIDES)[1:]:
        if len(net[table]):
            currents(net, table, with_angle=True)
    return net


def phasor(net, table, element, side=None):
    kinds = ("v", "va") if table == "bus" else ("i", "ia")
    return [row_of(net, kind, table, element, side) for kind in kinds]


def estimate(net, **options):
    assert pp.estimate(net, "direct_phasor", **options)


def with_transformers():
    net = mesh()
    mv, lv, small = (pp.create_bus(net, kv) for kv in (20.0, 10.0, 0.4))
    pp.create_transformer3w(net, 3, mv, lv, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    net.trafo3w["shift_lv_degree"] = 150.0
    pp.create_transformer(net, mv, small, "0.63 MVA 20/0.4 kV", tap_pos=-1)
    pp.create_loads(net, [mv, lv, small], [5.0, 8.0, 0.3], [1.0, 2.0, 0.1])
    return net


def with_switches(z_ohm=0.0):
    net = mesh(sn_mva=37.0)
    bar, dead = pp.create_buses(net, 2, 110.0, index=[40, 17])
    pp.create_switch(net, 3, bar, "b", z_ohm=z_ohm)
    wire(net, bar, 4)
    pp.create_switch(net, 2, 1, "l", closed=False)
    wire(net, 1, dead, in_service=False)
    if z_ohm:
        pp.create_load(net, bar, 3.0, 1.0)
    return net


def with_short_line():
    net = mesh()
    near, nearer = pp.create_buses(net, 2, 110.0)
    wire(net, 3, near, 1e-3), wire(net, near, nearer, 1e-4), wire(net, nearer, 4)
    pp.create_load(net, nearer, 3.0, 1.0)
    return net


def with_equivalents():
    net = mesh()
    pp.create_xward(net, 3, 2.0, 1.0, 0.5, 0.3, 2.0, 20.0, 1.01)
    pp.create_ward(net, 4, 1.0, 0.5, 0.4, 0.2)
    pp.create_shunt(net, 2, -4.0)
    pp.create_impedance(net, 1, 4, 0.02, 0.1, 100.0)
    return net


def with_islands():
    net = mesh()
    a, b = pp.create_buses(net, 2, 110.0)
    pp.create_ext_grid(net, a, va_degree=-179.9)
    wire(net, a, b)
    pp.create_load(net, b, 20.0, 3.0)
    return net


NETS = {
    "mesh": mesh,
    "transformers": with_transformers,
    "switches": with_switches,
    "switch impedance": lambda: with_switches(0.01),
    "short line": with_short_line,
    "equivalents": with_equivalents,
    "islands": with_islands,
}


def solvable(name):
    return pickle.loads(_solvable(name))


@functools.cache
def _solvable(name):
    net = NETS[name]()
    if name == "short line":  # its power flow cannot meet the usual tolerance
        solved(net, tolerance_mva=1e-6)
        return pickle.dumps(currents(angles(voltages(net)), with_angle=True))
    return pickle.dumps(with_pmus(net))


@pytest.mark.parametrize("name", NETS)
def test_exact_readings_give_the_power_flows_tables(name):
    net = solvable(name)
    estimate(net, reject_bad_data=True, zero_injection="no_inj_bus")
    assert_recovered(net, 1e-9)
    assert_tables_equal(net)
    assert not having(net, "bad") + having(net, "suspect")
    net.measurement = net.measurement.sample(frac=1, random_state=1)
    estimate(net, pseudo_measurements=True)
    assert_recovered(net, 1e-9)


@pytest.mark.parametrize("name", NETS)
def test_with_circular_errors_state_and_uncertainty_are_those_of_wls(name):
    net = solvable(name)
    rows = net.measurement
    rows["std_dev"] = 1e-5
    for kind in ("v", "i"):
        size = rows.value[rows.measurement_type == kind].to_numpy()
        rows.loc[rows.measurement_type == kind + "a", "std_dev"] = np.degrees(
            1e-5 / np.maximum(size, 1e-5)
        )
    with_noise(net)
    options = {"uncertainty": True, "zero_injection": "no_inj_bus"}
    assert pp.estimate(net, "fast_wls", tolerance=1e-10, **options)
    expected = net.res_bus_est
    estimate(net, **options)
    for column, std in (("vm_pu", "vm_std_pu"), ("va_degree", "va_std_degree")):
        assert (abs(net.res_bus_est[column] - expected[column]) / expected[std]).max() < 0.05
        np.testing.assert_allclose(net.res_bus_est[std], expected[std], rtol=0.01)


@pytest.mark.parametrize("angle_std", [0.002, 0.5])
@pytest.mark.parametrize("blank", [False, True])
def test_uncertainty_and_false_alarms_hold_for_errors_that_are_not_circular(angle_std, blank):
    net = solvable("transformers")
    net.measurement.loc[net.measurement.measurement_type.isin(["va", "ia"]), "std_dev"] = angle_std
    exact, std = net.measurement[["value", "std_dev"]].to_numpy().T.copy()
    if blank:
        net.measurement["value"] = np.nan
    frames = exact + std * np.random.default_rng(0).standard_normal((600, len(std)))
    robust = rse.Estimator(net, "direct_phasor", reject_bad_data=True)
    results = [robust.run(values) for values in frames]
    assert sum((result.status != "ok").any() for result in results) <= 12
    plain = rse.Estimator(net, "direct_phasor")
    for values, result in zip(frames, results, strict=True):
        if (result.status == "ok").all():  # also after an alarm that came to nothing
            assert abs(result.vm_pu - plain.run(values).vm_pu).max() < 1e-12
    rse.Estimator(net, "direct_phasor", uncertainty=True).run(exact).write(net)
    for column, stated in (("vm_pu", "vm_std_pu"), ("va_degree", "va_std_degree")):
        found = np.std([getattr(result, column) for result in results], axis=0)
        np.testing.assert_allclose(found, net.res_bus_est[stated], rtol=0.1)


def test_currents_and_zero_injections_reach_buses_without_a_pmu():
    net = with_pmus(mesh(), buses=[0], lines=[0, 1, 4], sides=["from"])
    with pytest.raises(rse.UnobservableError, match="bus 3") as caught:
        estimate(net)
    assert caught.value.buses == [3]
    estimate(net, zero_injection=[2])
    assert_recovered(net, 1e-9)
    estimate(with_noise(net), zero_injection=[2])
    assert abs(net.res_bus_est.loc[2, ["p_mw", "q_mvar"]]).max() < 1e-8


def test_currents_alone_determine_nothing():
    net = currents(solved(mesh()), with_angle=True)
    for choice in ("raise", "skip"):
        with pytest.raises(rse.UnobservableError) as caught:
            estimate(net, unobservable=choice)
        assert caught.value.buses == [0, 1, 2, 3, 4]


def test_an_unseen_part_can_be_skipped():
    net = with_pmus(chain(), buses=[0], lines=[0, 1, 3])
    estimate(net, unobservable="skip", uncertainty=True, reject_bad_data=True)
    np.testing.assert_allclose(net.res_bus_est.vm_pu[:3], net.res_bus.vm_pu[:3], atol=1e-9)
    assert net.res_bus_est.vm_pu[3:].isna().all()
    assert having(net, "unused") == phasor(net, "line", 3, "from") + phasor(net, "line", 3, "to")


def test_an_xwards_set_point_does_not_stand_in_for_a_phasor():
    net = chain(3)
    pp.create_xward(net, 1, 0.0, 0.0, 0.1, 0.1, 2.0, 20.0, 1.01)
    with pytest.raises(rse.UnobservableError) as caught:
        estimate(with_pmus(net, buses=[0], lines=[0]), zero_injection=[1])
    assert caught.value.buses == [2]


def test_rounding_is_refined_away_when_sharp_currents_hang_on_one_rough_voltage():
    net = chain(8)
    with_pmus(net, buses=[0], sides=["from"])
    net.measurement["std_dev"] = [0.05, 3.0] + [1e-6, 1e-4] * 7
    estimate(net)
    assert_recovered(net, 1e-9)


def test_rows_that_are_no_phasors_are_unused_with_a_warning():
    net = with_pmus(mesh())
    count = len(net.measurement)
    voltages(flows(net, which=[0], sides=["from"]), [1])
    spoil(net, net.measurement.index[count:], 50)
    with pytest.warns(rse.EstimationWarning, match=f"rows {count}, {count + 1} and {count + 2}"):
        estimate(net)
    assert_recovered(net, 1e-9)
    assert having(net, "unused") == [count, count + 1, count + 2]
    assert set(net.res_measurement_est.reason[count:]) == {"not part of a phasor"}


def test_a_table_without_phasors_is_refused():
    with pytest.raises(rse.UnobservableError, match="needs phasors"):
        estimate(flows(voltages(solved(mesh()))))


def test_duplicates_are_weighed_and_keep_their_identity():
    net = solved(chain(2))
    for std in (0.001, 0.002):
        angles(voltages(net, std=std))
    net.measurement.loc[4, "value"] += 0.005
    estimate(net)
    np.testing.assert_allclose(net.res_bus_est.vm_pu - net.res_bus.vm_pu, [0.001, 0], atol=1e-12)
    np.testing.assert_allclose(net.res_measurement_est.residual[[0, 4]], [-0.001, 0.004])


def test_a_dropout_and_a_return_take_effect_within_their_frame():
    net = with_noise(with_pmus(mesh()))
    estimator, whole = (
        rse.Estimator(net, "direct_phasor"),
        net.measurement.value.to_numpy(copy=True),
    )
    first, (size, angle) = estimator.run(whole), phasor(net, "line", 2, "to")
    values = whole.copy()
    values[[*phasor(net, "bus", 1), angle]] = np.nan
    result = estimator.run(values)
    assert result.measurements.reason[size] == "the other half of its phasor was not received"
    assert (result.status == "unused").sum() == 4
    net.measurement = net.measurement.drop([*phasor(net, "bus", 1), size, angle])
    np.testing.assert_allclose(result.vm_pu, rse.Estimator(net, "direct_phasor").run().vm_pu, 1e-12)

    with pytest.raises(rse.UnobservableError):
        estimator.run(whole * np.nan)
    for again in (estimator, pickle.loads(pickle.dumps(estimator))):
        np.testing.assert_array_equal(again.run(whole).vm_pu, first.vm_pu)
    estimator.reset()
    np.testing.assert_array_equal(estimator.run(whole).vm_pu, first.vm_pu)


def test_a_result_outlives_later_frames_and_the_callers_buffer():
    net = with_pmus(mesh())
    estimator, values = rse.Estimator(net, "direct_phasor"), net.measurement.value.to_numpy().copy()
    result = estimator.run(values)
    values *= 0.5
    with pytest.warns(rse.EstimationWarning, match="poorly"):
        estimator.run(values)
    np.testing.assert_allclose(result.vm_pu, net.res_bus.vm_pu, atol=1e-10)
    assert abs(result.measurements.residual).max() < 1e-6


@pytest.mark.parametrize("angle", [0.0, 77.0, np.nan])
def test_a_zero_current_reaches_a_bus_whatever_its_angle(angle):
    net = mesh()
    spur = pp.create_bus(net, 110.0)
    line = wire(net, 4, spur)
    with_pmus(net, buses=[0], sides=["to"])
    net.measurement.loc[phasor(net, "line", line, "to"), "value"] = 0.0, angle
    estimate(net, reject_bad_data=True, uncertainty=True)
    assert_recovered(net, 1e-9)
    assert np.isfinite(net.res_bus_est.vm_std_pu).all()


@pytest.mark.parametrize("options", [{}, {"pseudo_measurements": True}])
@pytest.mark.parametrize("row", [0, 1])
def test_an_error_in_one_row_rejects_its_whole_phasor(row, options):
    net = with_pmus(mesh())
    rows = phasor(net, "bus", 3)
    spoil(net, rows[row], 100)
    with pytest.warns(rse.EstimationWarning, match="poorly"):
        estimate(net)
    assert not having(net, "bad")
    assert net.res_measurement_est.normalized_residual.isna().all()
    estimate(net, reject_bad_data=True, **options)
    assert having(net, "bad") == rows
    assert_recovered(net, 1e-9)


def test_zeroed_and_reversed_channels_are_rejected():
    net = with_pmus(mesh())
    zeroed, reversed_ = phasor(net, "bus", 1), phasor(net, "line", 4, "from")
    net.measurement.loc[zeroed, "value"] = 0.0
    net.measurement.loc[reversed_[1], "value"] += 180
    estimate(net, reject_bad_data=True)
    assert having(net, "bad") == zeroed + reversed_
    assert_recovered(net, 1e-9)


@pytest.mark.parametrize("sentinel", [-1.0, 9999.0, 3.4e38])
@pytest.mark.parametrize("place", [("bus", 1), ("line", 5, "to")])
def test_a_huge_error_takes_no_sound_phasor_with_it(sentinel, place):
    net = solvable("mesh")
    net.measurement.loc[phasor(net, *place)[0], "value"] = sentinel
    estimate(net, reject_bad_data=True)
    assert having(net, "ok") == list(net.measurement.index.drop(phasor(net, *place)))
    assert_recovered(net, 1e-9)


def test_a_critical_phasor_is_marked_and_a_critical_pair_is_suspect():
    net = with_pmus(chain(4), buses=[0, 1], lines=[0, 1])
    currents(net, which=[2], sides=["from"], with_angle=True)
    lone = phasor(net, "line", 2, "from")
    pair = phasor(net, "line", 1, "from") + phasor(net, "line", 1, "to")
    spoil(net, [lone[0], pair[0]], 30)
    estimate(net, reject_bad_data=True)
    table = net.res_measurement_est
    assert (having(net, "suspect"), having(net, "bad")) == (pair, [])
    assert list(table.index[table.critical]) == lone


def test_a_real_gain_holds_across_vector_groups_and_warns_at_a_phase_shifter():
    net = with_pmus(with_transformers())
    estimate(net, real_gain=True)
    assert_recovered(net, 1e-3)
    net = mesh()
    pp.create_transformer_from_parameters(
        net, 1, 4, 100.0, 110.0, 110.0, 0.3, 12.0, 0.0, 0.0, shift_degree=10.0
    )
    with pytest.warns(rse.EstimationWarning) as caught:
        estimate(with_pmus(net), real_gain=True)
    assert "far from real" in str(caught[0].message)


@pytest.mark.parametrize("name", ["transformers", "equivalents", "short line"])
@pytest.mark.parametrize(
    "options",
    [{}, {"reject_bad_data": True}, {"reject_bad_data": True, "pseudo_measurements": True}],
)
def test_many_frames_at_once_equal_one_at_a_time(name, options):
    net = solvable(name)
    exact, std = net.measurement[["value", "std_dev"]].to_numpy().T
    frames = exact + 0.5 * std * np.random.default_rng(0).standard_normal((9, len(std)))
    frames[:, phasor(net, "line", 0, "to")] = np.nan
    frames[2, 0], frames[4, 1], frames[6, 1] = np.nan, np.inf, 0.5
    estimator = rse.Estimator(net, "direct_phasor", **options)
    found = estimator._method.estimate_many(frames)
    assert list(np.flatnonzero(~found.solved)) == [2, 4, 6]
    for frame in np.flatnonzero(found.solved):
        state = estimator.run(frames[frame])._solution.fit.state
        np.testing.assert_allclose(found.state[frame], state, atol=1e-13)
    assert estimator._method.estimate_many(frames * np.nan) is None


def test_a_series_keeps_dropouts_rejections_and_failures_apart():
    net = solvable("mesh")
    frames = pd.DataFrame([net.measurement.value] * 6).reset_index(drop=True)
    frames.loc[1, phasor(net, "bus", 2)] = np.nan
    frames.loc[3, phasor(net, "bus", 4)[0]] = 0.0
    frames.loc[4] = np.nan
    series = rse.Estimator(net, "direct_phasor", reject_bad_data=True).run_series(frames)
    assert list(series.converged) == [True] * 4 + [False, True]
    np.testing.assert_allclose(series.vm_pu.drop(4), [net.res_bus.vm_pu] * 5, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"model": "dc"}, "no DC model"),
        ({"pseudo_measurements": "all"}, "pseudo_measurements must be"),
        ({"false_alarm_rate": 2}, "false_alarm_rate must be"),
        ({"real_gain": "yes"}, "real_gain must be"),
    ],
)
def test_wrong_options_are_named(options, words):
    with pytest.raises(rse.EstimationError, match=words):
        rse.Estimator(mesh(), "direct_phasor", **options)


@pytest.mark.parametrize("name", ["mesh", "transformers", "equivalents", "short line"])
def test_an_updated_factor_gives_what_a_new_one_does(name):
    net, random = solvable(name), np.random.default_rng(0)
    options = {"zero_injection": "auto", "unobservable": "skip"}
    updating, renewing = (rse.Estimator(net, "direct_phasor", **options) for _ in range(2))
    exact, std = net.measurement[["value", "std_dev"]].to_numpy().T
    for _ in range(12):
        values = exact + std * random.standard_normal(len(std))
        values[random.random(len(std)) < 0.15] = np.nan
        renewing.reset()
        found, expected = updating.run(values), renewing.run(values)
        np.testing.assert_allclose(found.vm_pu, expected.vm_pu, atol=1e-9)
        np.testing.assert_allclose(found.va_degree, expected.va_degree, atol=1e-7)
        assert found.degrees_of_freedom == expected.degrees_of_freedom
    assert updating._pipeline.method._gains[0]._updater is not None
