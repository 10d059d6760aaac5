"""The faults of real meters: screened, explained, named, and owned up to."""

import warnings

import numpy as np
import pandapower as pp
import pytest

import helpers as h
import pp_robust_se as rse
from field_faults import FAULTS, Field, summary
from pp_robust_se.methods import METHODS

pytestmark = pytest.mark.filterwarnings("error::pp_robust_se.EstimationWarning")


def metered(case, name="case14", **plan):
    net = case(name)
    rse.simulate_measurements(net, **({"seed": 1, "power_std_mw": 0.3} | plan))
    return net, net.measurement.reset_index().set_index("name")["index"]


@pytest.mark.parametrize("name", ["case118", "mv_oberrhein"])
def test_ltsr_is_right_on_thin_metering_and_names_the_kinds(case, name):
    field = Field(case(name), seed=3)
    estimator = field.estimator()
    for fault in FAULTS:
        found = summary(field.trials(estimator, fault, 5, seed=3))
        assert not found["failed"] + found["silent"], fault
        assert found["wrong"] <= 1, fault
        assert not found["warned"] if fault == "none" else found["named"] >= 0.75, fault


P, Q = "p_line_1_from", "q_line_1_from"
SPOILS = {
    "reversed": ("sign", "opposite sign", [P, Q], lambda z: -z),
    "kW": ("scale", "1000 times too high", [P, Q], lambda z: 1e3 * z),
    "a tenth": ("scale", "10 times too low", [P], lambda z: z / 10),
    "phase volts": ("scale", "1.732 times too low", ["v_bus_3"], lambda z: z / 3**0.5),
    "dead": ("zero", "reads zero", [P], lambda z: 0 * z),
    "P for Q": ("swapped", "exchanged with row", [P, Q], lambda z: z[::-1]),
    "two tags": ("swapped", "exchanged with row", [P, "p_line_10_to"], lambda z: z[::-1]),
    "marker": ("implausible", "nothing in the grid", [P], lambda z: -9999.0),
    "overflow": ("implausible", "nothing in the grid", ["v_bus_3"], lambda z: 3.4e38),
    "off": ("gross", "disagrees", [P], lambda z: z + 9),
}


@pytest.mark.parametrize("algorithm", ["ltsr", "lnr", "hybrid_wlav"])
@pytest.mark.parametrize("spoil", SPOILS)
def test_a_fault_is_named_and_left_out_but_not_repaired(case, algorithm, spoil):
    net, rows = metered(case, pmus=[12] * (algorithm == "hybrid_wlav"))
    kind, words, names, change = SPOILS[spoil]
    rows = rows[names].tolist()
    oracle = rse.Estimator(net, "fast_wls").run(net.measurement.value.drop(rows))
    net.measurement.loc[rows, "value"] = change(net.measurement.value[rows].to_numpy())
    assert pp.estimate(net, algorithm=algorithm)
    table = net.res_measurement_est
    assert table.fault[table.fault != ""].to_dict() == dict.fromkeys(rows, kind)
    assert table.reason[rows].str.contains(words).all()
    np.testing.assert_allclose(net.res_bus_est.vm_pu, oracle.vm_pu, atol=1e-6)


@pytest.mark.parametrize("factor", [0.0, 0.8])
@pytest.mark.parametrize("buses", [[3], [3, 4]])
def test_a_station_fails_together(case, factor, buses):
    net, _ = metered(case)
    rows = net.measurement
    at = [
        row.element
        if row.side is None
        else net[row.element_type].at[row.element, f"{row.side}_bus"]
        for row in rows.itertuples()
    ]
    failed = np.isin(at, buses)
    if len(buses) > 1:
        rows["station"] = np.where(failed, "North", None)
    rows.loc[failed & ((rows.measurement_type != "v") | (factor == 0)), "value"] *= factor
    assert pp.estimate(net, algorithm="ltsr")
    assert (net.res_measurement_est.fault == np.where(failed, "station", "")).all()


def test_a_sign_decides_within_a_critical_set_and_a_plain_error_leaves_buses_doubtful():
    net = h.flows(h.voltages(h.solved(h.chain()), [0], std=1e-4), sides=["from"], std=0.002)
    h.injections(net, [4], std=0.002)
    pair = [h.row_of(net, kind, "bus", 4) for kind in "pq"]
    estimator, values = rse.Estimator(net), net.measurement.value
    assert estimator.run().doubtful == []
    result = estimator.run(values.mask(values.index.isin(pair), values * 10))
    assert (list(np.flatnonzero(result.status != "ok")), result.doubtful) == (pair, [])
    result = estimator.run(values.mask(values.index == pair[0], values + 0.37))
    assert set(result.status) == {"ok", "suspect"}
    assert result.doubtful == [4]


@pytest.mark.parametrize("algorithm", list(METHODS))
@pytest.mark.parametrize(("name", "value"), [("i", 3.4e38), ("v", -9999.0), ("ia", 32767.0)])
def test_an_impossible_reading_steers_no_method(case, algorithm, name, value):
    plan = dict.fromkeys(("voltages", "injections", "flows"), int(algorithm != "direct_phasor"))
    net, _ = metered(case, "case9", pmus=range(9), noise=False, **plan)
    row = net.measurement.index[net.measurement.measurement_type == name][-2]
    net.measurement.loc[row, "value"] = value
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        assert pp.estimate(net, algorithm=algorithm)
    assert tuple(net.res_measurement_est.loc[row, ["status", "fault"]]) == ("bad", "implausible")
    assert algorithm != "fast_wls" or f"row {row} " in str(said[0].message)
    h.assert_recovered(net)


def test_an_overload_and_a_collapsing_voltage_are_no_faults():
    net = h.chain()
    net.line["max_i_ka"] = [1e-4, np.nan, 0.0, 0.1]
    while h.solved(net).res_bus.vm_pu.min() > 0.68:
        net.load["scaling"] *= 1.1
    assert pp.estimate(h.fully_metered(net, std=0.05), algorithm="ltsr")
    assert set(net.res_measurement_est.status) == {"ok"}
    h.assert_recovered(net)


@pytest.mark.parametrize("algorithm", ["fast_wls", "ltsr"])
def test_no_estimate_comes_with_its_cause(algorithm):
    net = h.flows(h.voltages(h.solved(h.chain()), [0]), sides=["from"])
    net.measurement.loc[0, "value"] = 0.1
    net.measurement.loc[1:, "value"] *= 1e-3
    with pytest.warns(rse.EstimationWarning, match="no estimate.*absurd"):
        assert not pp.estimate(net, algorithm=algorithm)
    net.measurement.loc[0, "value"] = -9999.0
    with pytest.warns(rse.EstimationWarning, match="no estimate.*could give the reading in row 0"):
        assert not pp.estimate(net, algorithm=algorithm)


@pytest.mark.parametrize("algorithm", ["fast_wls", "gram", "lnr", "ltsr", "dwls"])
def test_a_poor_fit_is_said_to_be_poor_also_after_rejections(case, algorithm):
    net, _ = metered(case)
    net.measurement["std_dev"] /= 5
    options = {"threshold": 4} if algorithm == "ltsr" else {}
    with pytest.warns(rse.EstimationWarning, match="poor"):
        assert rse.Estimator(net, algorithm, **options).run().poor_fit


@pytest.mark.parametrize("factor", [0.2, 0.4, 5])
def test_the_true_scale_of_std_dev_is_found(case, factor):
    field = Field(case("case118"))
    runs = field.trials(field.estimator(std_dev_factor=factor), "gross", 6)
    assert runs["error"].sum() <= 1.3 * runs["oracle"].sum()
    assert runs["blamed"].mean() <= 0.005
    assert runs["warned"].all()


def test_each_type_of_reading_gets_its_own_scale(case):
    net, _ = metered(case, "case118")
    net.measurement.loc[net.measurement.measurement_type == "v", "std_dev"] /= 4
    with pytest.warns(rse.EstimationWarning, match=r"too small.*factor of [34](\.\d)? for v\. "):
        assert set(rse.Estimator(net).run().status) == {"ok"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert "bad" in rse.Estimator(net, rescale_std_dev=False).run().status


def test_exact_forecasts_do_not_tighten_the_meters(case):
    field = Field(case("mv_oberrhein"))
    guessed = field.net.measurement["name"].str.startswith("forecast_")
    values = field.draw("none", np.random.default_rng(0))[0]
    assert "bad" not in field.estimator().run(np.where(guessed, field.exact, values)).status


def test_some_overstated_std_devs_do_not_tighten_the_others(case):
    net, _ = metered(case, "case118", ends="one")
    factor = 10 ** np.random.default_rng(1).uniform(-3, 3, len(net.measurement))
    net.measurement["std_dev"] *= factor.clip(1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert set(rse.Estimator(net).run().status) == {"ok"}


def test_lasting_faults_are_remembered_but_a_recovered_meter_is_back_at_once(case):
    field, random = Field(case("case118")), np.random.default_rng(0)
    warm, cold = field.estimator(), field.estimator()
    rows = random.choice(len(field.exact), 12, replace=False)
    for first in range(5):
        values = random.normal(field.exact, field.std_dev)
        values[rows[first : first + 8]] += 30 * field.std_dev[rows[first : first + 8]]
        cold.reset()
        resumed, fresh = warm.run(values), cold.run(values)
        assert (resumed.status == fresh.status).all()
        assert "suspect" in fresh.status or abs(resumed.vm_pu - fresh.vm_pu).max() < 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_forecasts_do_not_give_way_to_a_dead_substation(case, seed):
    net = case("case33bw")
    rse.simulate_measurements(net, plan="field", seed=seed)
    rows = net.measurement
    dead = rows.name.str.fullmatch("[vpq]_bus_0|[pq]_line_0_from")
    result = rse.Estimator(net).run(rows.value.mask(dead, 0.0))
    assert (result.fault == np.where(dead, "station", "")).all()
    assert abs(result.vm_pu - net.res_bus.vm_pu).max() < 0.01
