"""Errors of the net in one frame. The truth is pandapower's power flow on the real grid."""

import copy
import warnings

import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from pandapower.toolbox import nets_equal

import pp_robust_se as rse
from pp_robust_se.faults.model import openings, outages, taps
from pp_robust_se.faults.model.scene import Scene
from pp_robust_se.faults.model.window import Linearized, Window

pytestmark = pytest.mark.filterwarnings("ignore::pp_robust_se.EstimationWarning")


def wire(net, a, b, km=20.0, c=10.0):
    return pp.create_line_from_parameters(net, a, b, km, 0.1, 0.4, c, 0.6)


@pytest.fixture(scope="module")
def town():
    """Two loops at 110 kV with a double busbar (2, 6), and a 20 kV ring (7 to 11) that is open."""
    net = pp.create_empty_network()
    pp.create_buses(net, 7, 110.0)
    pp.create_buses(net, 5, 20.0)
    pp.create_ext_grid(net, 0, 1.02)
    for a, b, km in [(0, 1, 12), (1, 2, 25), (2, 3, 18), (3, 4, 30), (4, 5, 14), (5, 0, 22)]:
        wire(net, a, b, km)
    wire(net, 0, 6, 9), wire(net, 6, 4, 40), wire(net, 1, 3, 16, c=200.0)  # 6, 7 and a cable
    for a, b in [(7, 8), (8, 9), (7, 10), (10, 11), (11, 9)]:  # 9 to 13
        wire(net, a, b, 3.0)
    for _ in range(2):
        pp.create_transformer(net, 3, 7, "25 MVA 110/20 kV")
    pp.create_switch(net, 2, 6, "b")
    pp.create_switch(net, 9, 13, "l", closed=False)
    pp.create_switch(net, 3, 8, "l")
    pp.create_shunt(net, 5, -6.0, step=1, max_step=3)
    for bus, p in {1: 20, 2: 45, 4: 35, 5: 18, 7: 12, 8: 2, 9: 4, 10: 1.5, 11: 1}.items():
        pp.create_load(net, bus, p, 0.3 * p)
    return net


def read(net, errors, **plan):
    net = copy.deepcopy(net)
    rse.simulate_measurements(net, model_errors=errors, **{"power_std_mw": 0.1, "seed": 0} | plan)
    return net


def listed(result, status="wrong"):
    rows = result.model[result.model.status == status]
    return {f"{r.element_type}.{r.element}.{r.parameter}": r.estimated for r in rows.itertuples()}


def off(result, net):
    true = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    assert (np.isnan(result.vm_pu) == true.isna()).all()
    return np.nanmax(abs(result.vm_pu * np.exp(1j * np.radians(result.va_degree)) - true))


def edited(net, cells):
    net = copy.deepcopy(net)
    for name, value in cells.items():
        table, element, column = name.split(".")
        net[table].at[int(element), column] = value
    return net


CASES = {  # how the net differs from the town, how the grid differs from that net
    "line open": ({}, {"line.1.in_service": 0}),
    "line closed": ({"line.1.in_service": False}, {"line.1.in_service": 1}),
    "switch closed": ({}, {"switch.1.closed": 1}),
    "coupler open": ({}, {"switch.0.closed": 0}),
    "coupler closed": ({"switch.0.closed": False}, {"switch.0.closed": 1}),
    "transformer open": ({}, {"trafo.1.in_service": 0}),
    "tap": ({}, {"trafo.1.tap_pos": -7}),
    "parallel taps": ({}, {"trafo.0.tap_pos": 4, "trafo.1.tap_pos": 4}),
    "part dead": ({}, {"line.9.in_service": 0}),
    "part alive": ({"line.9.in_service": False}, {"line.9.in_service": 1}),
    "dead bus in a mesh": ({}, {"line.4.in_service": 0, "line.5.in_service": 0}),
    "load transfer": ({}, {"switch.1.closed": 1, "line.10.in_service": 0}),
    "two places": ({}, {"line.4.in_service": 0, "trafo.0.tap_pos": 3}),
}


@pytest.mark.parametrize("algorithm", ["ltsr", "lnr"])
@pytest.mark.parametrize("case", CASES)
def test_the_error_is_named_and_no_meter_is_blamed(town, case, algorithm):
    net = read(edited(town, CASES[case][0]), CASES[case][1], noise=False)
    result = rse.Estimator(net, algorithm).run()
    assert listed(result) == CASES[case][1] and len(result.model) == len(CASES[case][1])
    assert off(result, net) < 1e-6 and not np.isin(result.status, ["bad", "suspect"]).any()


@pytest.mark.parametrize("seed", range(6))
def test_thin_meters_with_noise_and_a_gross_error(town, seed):
    errors = [{"line.1.in_service": 0}, {"switch.0.closed": 0}, {"trafo.0.tap_pos": 5}][seed % 3]
    plan = {"ends": "one", "voltages": 0.7, "gross_errors": 1, "gross_sigma": (15, 30)}
    net = read(town, errors, seed=seed, power_std_mw=0.3, **plan)
    result = rse.Estimator(net, zero_injection="auto").run()
    assert listed(result) == errors and off(result, net) < 0.005
    assert (result.status == "bad").sum() <= 1


def test_ammeters_and_phasors_on_an_open_line(town):
    net = read(town, {"line.1.in_service": 0}, currents=1.0, pmus=[1, 4], noise=False)
    result = rse.Estimator(net).run()
    assert listed(result) == {"line.1.in_service": 0} and off(result, net) < 1e-6


def test_a_cable_open_at_one_end_is_named_itself_and_mended_by_its_switch(town):
    net = read(town, {"switch.2.closed": 0}, noise=False)
    result = rse.Estimator(net).run()
    assert listed(result) == {"line.8.in_service": 0} and off(result, net) < 1e-6
    result.apply_model(net)
    assert net.line.in_service.all() and not net.switch.closed[2]


def test_a_phase_shifter_and_a_three_winding_transformer(town):
    net = edited(town, {"trafo.0.tap_changer_type": "Ideal", "trafo.0.tap_step_percent": 0.0})
    net.trafo.at[0, "tap_step_degree"] = 1.0
    pp.create_load(net, mv := pp.create_bus(net, 20.0), 8, 2)
    pp.create_load(net, lv := pp.create_bus(net, 10.0), 5, 1)
    pp.create_transformer3w(net, 4, mv, lv, "63/25/38 MVA 110/20/10 kV")
    errors = {"trafo.0.tap_pos": 2, "trafo3w.0.tap_pos": -4}
    net = read(net, errors, noise=False, v_std_pu=0.002)
    result = rse.Estimator(net).run()
    assert listed(result) == errors and off(result, net) < 1e-6


def test_the_three_choices(town):
    net = read(town, {"line.1.in_service": 0})
    before = copy.deepcopy(net)
    with pytest.warns(rse.EstimationWarning, match="Line 1 is open.*on the corrected model"):
        assert pp.estimate(net, algorithm="ltsr")
    assert net.res_line_est.p_from_mw[1] == 0 and nets_equal(net, before, name_selection=["line"])
    assert pp.from_json_string(pp.to_json(net)).res_model_est.element.tolist() == [1]
    with pytest.warns(rse.EstimationWarning, match="Line 1 is open.*on the net as it is"):
        reported = rse.Estimator(net, model_errors="report").run()
    ignored = rse.Estimator(net, model_errors="ignore").run()
    pd.testing.assert_frame_equal(reported.model, net.res_model_est)
    assert ignored.model.empty and (ignored.status == "bad").sum() >= 2
    assert (reported.status == ignored.status).all() and (reported.vm_pu == ignored.vm_pu).all()
    reported.apply_model(net)
    assert not net.line.in_service[1] and net.line.in_service.dtype == bool
    assert pp.estimate(net, algorithm="ltsr") and net.res_model_est.empty
    with pytest.raises(rse.EstimationError, match="Did you mean 'correct'"):
        rse.Estimator(net, model_errors="corect")


def test_a_shunt_and_a_q_reading_are_both_suspect_until_a_meter_tells(town):
    net = read(town, {"shunt.0.step": 3}, noise=False)
    result = rse.Estimator(net).run()
    row = net.measurement.query("measurement_type == 'q' and element_type == 'bus'").index[5]
    assert listed(result, "suspect") == {"shunt.0.step": 3} and result.status[row] == "suspect"
    result.apply_model(net)
    assert net.shunt.step[0] == 1
    pp.create_measurement(net, "q", "shunt", net.res_shunt.q_mvar[0], 0.1, 0)
    assert listed(rse.Estimator(net).run()) == {"shunt.0.step": 3}


def test_a_tap_and_the_lone_voltmeter_behind_it_are_both_suspect(town):
    net = edited(town, {"trafo.1.in_service": False})
    net = read(net, {"trafo.0.tap_pos": -3}, noise=False, power_std_mw=1.0)
    rows = net.measurement
    net.measurement = rows[(rows.measurement_type != "v") | (rows.element <= 7)]
    result = rse.Estimator(net).run()
    assert listed(result, "suspect") == {"trafo.0.tap_pos": -3} and not listed(result)
    assert result.status[7] == "suspect" and 7 in result.doubtful


@pytest.mark.parametrize("seed", range(4))
def test_meters_that_read_zero_are_not_an_open_line(town, seed):
    net = read(town, {}, ends="one", seed=seed)
    rows, estimator = net.measurement, rse.Estimator(net)
    station = (rows.element_type == "bus") & (rows.element == [1, 2, 4, 8][seed])
    for line in range(8):
        zeroed = ((rows.element_type == "line") & (rows.element == line)) | (station & (line == 0))
        result = estimator.run(rows.value.mask(zeroed, 0.0))
        assert not listed(result) and off(result, net) < 0.005


def test_a_sound_net_and_a_wrong_table_have_no_findings():
    net = pn.case30()
    rse.simulate_measurements(net, seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", rse.EstimationWarning)
        assert rse.Estimator(net).run().model.empty
    net.measurement.loc[net.measurement.measurement_type != "v", "value"] *= 1000
    assert rse.Estimator(net).run().model.empty


def test_a_correction_is_kept_while_it_holds_and_no_longer(town):
    states = [{}, {"trafo.0.tap_pos": 2}, {"trafo.0.tap_pos": 3}, {"switch.0.closed": 0}, {}]
    nets = [read(town, errors, seed=seed) for seed, errors in enumerate(states)]
    estimator = rse.Estimator(nets[0])
    for net, errors in zip(nets, states, strict=True):
        for _ in range(2):
            result = estimator.run(net.measurement.value)
            assert listed(result) == errors and off(result, net) < 0.005


def test_hybrid_wlav_corrects_at_a_scan_and_tracks_on_that_model(town):
    net = read(town, {"line.1.in_service": 0}, pmus=[0, 2, 4], noise=False)
    estimator, rows = rse.Estimator(net, "hybrid_wlav"), net.measurement
    for values in (rows.value, rows.value.where(rows.device.notna())):
        result = estimator.run(values)
        assert listed(result) == {"line.1.in_service": 0} and off(result, net) < 1e-5


@pytest.mark.parametrize("kind", [openings, taps])
def test_the_first_order_gain_is_that_of_a_fit_on_the_changed_net(town, kind):
    """With exact constraints and a near-zero impedance in the model."""
    net = edited(town, {"line.6.length_km": 1e-3})
    errors = {"trafo.0.tap_pos": 1} if kind is taps else {"line.7.in_service": 0}
    net = read(net, errors, power_std_mw=3.0)
    estimator = rse.Estimator(net, "fast_wls", zero_injection=[3, 6])
    wrong = estimator.run()
    scene = Scene(estimator._pipeline.models.current.wiring, wrong._solution)
    scene.price = 1e3
    found = kind.candidates(scene, list(range(scene.network.n_nodes)))
    (cell, value), none = *errors.items(), np.zeros(0, dtype=int)
    candidate = next(one for one in found if "{}.{}.{}".format(*one.changes[0]) == cell)
    Window(Linearized(scene), [candidate.signature], none, none).weigh(candidate)
    real = edited(net, {cell: bool(value) if kind is openings else value})
    right = rse.Estimator(real, "fast_wls", zero_injection=[3, 6]).run()
    rows = net.measurement[right.status == "unused"]
    fall = wrong.objective - right.objective - ((rows.value / rows.std_dev) ** 2).sum()
    assert candidate.gain == pytest.approx(fall, rel=0.05, abs=0.2)


@pytest.mark.parametrize("algorithm", ["fast_wls", "lnr", "ltsr", "dwls", "gram", "hybrid_wlav"])
def test_every_method_estimates_taps(town, algorithm):
    net = read(town, {"trafo.0.tap_pos": 6, "trafo.1.tap_pos": -2}, noise=False, pmus=[0])
    result = rse.Estimator(net, algorithm, estimate_taps=True).run()
    assert result.model.estimated.tolist() == pytest.approx([6, -2], abs=0.01)
    assert set(result.model.status) == {"estimated"} and off(result, net) < 1e-4
    assert not (result.status == "bad").any()


def test_a_tap_scatters_as_its_std_dev_says_and_a_gross_error_is_still_found(town):
    net = read(town, {"trafo.0.tap_pos": 3}, noise=False, power_std_mw=1.0)
    estimator, rows = rse.Estimator(net, estimate_taps=[0], uncertainty=True), net.measurement
    scores, rng = [], np.random.default_rng(0)
    for _ in range(30):
        values = rows.value + rows.std_dev * rng.normal(size=len(rows))
        values[20] += 30
        result = estimator.run(values)
        scores.append((result.model.estimated[0] - 3) / result.model.std_dev[0])
        assert result.status[20] == "bad"
    assert abs(np.mean(scores)) < 0.6 and 0.65 < np.std(scores) < 1.35


def test_a_tap_that_no_reading_shows_is_undetermined(town):
    net = read(edited(town, {"trafo.1.in_service": False}), {}, noise=False, power_std_mw=1.0)
    rows = net.measurement
    net.measurement = rows[(rows.measurement_type != "v") | (rows.element < 7)]
    with pytest.warns(rse.EstimationWarning, match="cannot determine the tap position of trafo 0"):
        result = rse.Estimator(net, "fast_wls", estimate_taps=[0]).run()
    assert result.model.status.tolist() == ["undetermined"] and result.model.estimated.isna().all()
    assert off(result, net) < 1e-4


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"estimate_taps": [9]}, "trafo 9, which is no transformer"),
        ({"estimate_taps": [1]}, "trafo 1, where the tap has no effect"),
        ({"estimate_taps": "all"}, "must be True, False or a list"),
        ({"estimate_taps": True, "model": "dc"}, 'needs model="ac"'),
    ],
)
def test_bad_requests_for_taps(town, options, words):
    net = read(edited(town, {"trafo.1.tap_changer_type": None}), {})
    with pytest.raises(rse.EstimationError, match=words):
        rse.Estimator(net, **options)


@pytest.mark.parametrize("twin", [0, 1])
@pytest.mark.parametrize("position", [-2, 2])
def test_the_sources_set_point_chooses_between_parallel_taps(twin, position):
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 110.0), 1.02)
    pp.create_load(net, pp.create_bus(net, 20.0), 20.0, 5.0)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    net = read(net, {f"trafo.{twin}.tap_pos": position})
    net.measurement = net.measurement[net.measurement.name != "v_bus_0"]
    result = rse.Estimator(net).run()
    assert (listed(result) | listed(result, "suspect"))[f"trafo.{twin}.tap_pos"] == position
    assert off(result, net) < 0.01


def test_a_tap_that_has_lasted_does_not_flicker_with_the_noise(town):
    net = read(town, {"trafo.0.tap_pos": 3}, noise=False, power_std_mw=0.6)
    estimator, rows, random = rse.Estimator(net), net.measurement, np.random.default_rng(0)
    estimator.run()
    for _ in range(40):
        result = estimator.run(random.normal(rows.value, rows.std_dev))
        assert result._account.in_force == (("trafo", 0, "tap_pos", 3),)


def test_a_dead_idle_bus_ties_with_its_voltmeter():
    net = read(pn.case9(), {"line.3.in_service": False}, power_std_mw=1.0)
    result = rse.Estimator(net).run()
    assert listed(result, "suspect") == {"line.3.in_service": 0}
    assert set(result.status) == {"ok", "suspect"} and result.doubtful == [2]


@pytest.mark.parametrize("seed", range(20))
def test_the_bridges_are_the_edges_whose_loss_cuts_something_off(seed):
    edges = np.random.default_rng(seed).integers(30, size=(34, 2))  # with loops, twins and islands
    edges[0, 0] = 30

    def supplied(kept):
        graph = nx.MultiGraph(kept.tolist())
        return nx.node_connected_component(graph, 30) if 30 in graph else {30}

    lost = {k: supplied(edges) - supplied(np.delete(edges, k, 0)) for k in range(len(edges))}
    order, bridges = outages._bridges(edges, 30)
    found = {edge: set(order[first:end]) for edge, first, end in bridges}
    assert found == {edge: part for edge, part in lost.items() if part}
