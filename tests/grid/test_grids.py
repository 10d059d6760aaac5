"""Particular kinds of grid, meter and zero injection. Random mixes are in test_random_nets."""

from contextlib import nullcontext

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import helpers as h
import pp_robust_se as rse

pytestmark = pytest.mark.filterwarnings("error::pp_robust_se.EstimationWarning")


def recovers(net, algorithm="ltsr", **options):
    assert pp.estimate(net, algorithm=algorithm, **options)
    assert set(net.res_measurement_est.status) <= {"ok", "unused"}
    h.assert_recovered(net)
    return net.res_measurement_est


def with_busbars():
    """Buses 3, 5 and 6 are one node; 3 and 5 have loads."""
    net = h.mesh()
    for bar in pp.create_buses(net, 2, 110.0):
        pp.create_switch(net, 3, bar, "b")
    pp.create_load(net, 5, 14.0, 5.0)
    return h.solved(net)


@pytest.mark.parametrize("fuse", ["all", None, [3], [1]])
def test_fused_buses_add_up_and_keep_their_own_power(fuse):
    net = h.injections(h.voltages(with_busbars(), [5]), [1, 2, 3, 4, 5, 6])
    net.load["p_mw"] = 1.0  # stale
    net.measurement.loc[h.row_of(net, "p", "bus", 6), "value"] = np.nan
    recovers(net, fuse_buses_with_bb_switch=fuse)
    h.assert_tables_equal(net)


def test_a_partial_meter_is_never_taken_for_the_total():
    net = h.injections(h.voltages(with_busbars(), [0]), [1, 2, 3, 4])
    with pytest.raises(rse.UnobservableError):
        pp.estimate(net, algorithm="fast_wls")
    results = recovers(h.injections(net, [0]))
    assert h.having(net, "unused") == [h.row_of(net, kind, "bus", 3) for kind in "pq"]
    assert results.reason[results.status == "unused"].str.contains("part").all()
    h.assert_tables_equal(net)


def test_element_meters_count_only_while_all_are_received():
    net = h.mesh()
    pp.create_sgen(net, 3, 9.0, 2.0)
    pp.create_load(net, 3, 50.0, in_service=False)
    h.injections(h.voltages(h.solved(net), [0]), [2])
    for table in ("load", "sgen", "ext_grid"):
        h.on_elements(net, table)
    recovers(net)
    off = [h.row_of(net, kind, "load", 3) for kind in "pq"]
    assert h.having(net, "unused") == off
    lost = h.row_of(net, "p", "sgen", 0)
    net.measurement.loc[lost, "value"] = np.nan
    recovers(net)
    assert h.having(net, "unused") == sorted([*off, lost, h.row_of(net, "p", "load", 1)])


@pytest.mark.parametrize("form", [int, np.int64, float, str])
def test_a_side_may_be_a_bus(form):
    net = h.flows(h.voltages(h.solved(h.mesh()), [0]))
    rows = net.measurement
    for row in rows.index[rows.side.notna()]:
        rows.at[row, "side"] = form(net.line.at[rows.element[row], rows.side[row] + "_bus"])
    recovers(net)


@pytest.mark.parametrize("choice", ["no_inj_bus", "zero_pwr_bus", [2], {2}, np.array([2])])
@pytest.mark.parametrize("algorithm", ["fast_wls", "lnr", "ltsr"])
def test_zero_injection_is_exact_even_against_a_gross_error(choice, algorithm):
    net = h.with_noise(h.flows(h.injections(h.voltages(h.solved(h.mesh())), [0, 1, 3, 4])))
    row = h.row_of(net, "p", "line", 1, "to")
    h.spoil(net, row, 30)
    poor = pytest.warns(rse.EstimationWarning, match="poorly")
    with poor if algorithm == "fast_wls" else nullcontext():
        assert pp.estimate(net, algorithm=algorithm, zero_injection=choice)
    assert net.res_bus_est.loc[2, ["p_mw", "q_mvar"]].abs().max() < 1e-9
    lines = net.res_line_est
    assert abs(lines.p_to_mw[1] + lines.p_from_mw[2]) < 1e-8
    assert h.having(net, "bad") == ([] if algorithm == "fast_wls" else [row])


def test_only_zero_pwr_bus_believes_a_load_of_zero():
    net = h.mesh()
    pp.create_load(net, 2, 0.0)
    h.injections(h.voltages(h.solved(net), [0]), [1, 3, 4])
    recovers(net, zero_injection="zero_pwr_bus")
    for choice in ("no_inj_bus", "aux_bus", None):
        with pytest.raises(rse.UnobservableError):
            pp.estimate(net, algorithm="fast_wls", zero_injection=choice)


def test_a_second_slack_keeps_its_angle_only_if_it_must():
    net = h.chain()
    pp.create_ext_grid(net, 4, 1.0, -0.3)
    h.voltages(h.solved(net), [0, 4])
    recovers(h.flows(net, which=[0, 1, 3], std=0.01))
    net.ext_grid.at[1, "va_degree"] = 5.0
    recovers(h.flows(net, which=[2], std=0.01))


@pytest.mark.parametrize("km", [1e-3, 1e-6, 1e-9, 0.0])
def test_near_zero_impedances_cost_no_accuracy(km):
    truth = with_busbars()
    net = with_busbars()
    net.switch = net.switch.iloc[:0]
    for a, b in ((3, 6), (6, 5)):
        h.wire(net, a, b, km)
    h.flows(h.injections(h.voltages(net)), which=range(6))
    h.add(net, [("p", "line", 6, "from", 14.0, 0.3), ("p", "line", 7, "to", -14.0, 0.3)])
    h.spoil(net, len(net.measurement) - 1, 30)
    assert pp.estimate(net, algorithm="ltsr")
    assert h.having(net, "bad") == [len(net.measurement) - 1]
    np.testing.assert_allclose(net.res_bus_est.vm_pu, truth.res_bus.vm_pu, atol=1e-6)
    np.testing.assert_allclose(net.res_line_est.p_from_mw[[6, 7]], 14.0, atol=1e-3)


def test_xwards_fall_back_on_their_set_points():
    net = h.mesh()
    for bus in (1, 4):
        pp.create_xward(net, bus, 1.0, 0.5, 2.0, 1.0, 2.0, 30.0, 1.02)
    recovers(h.injections(h.voltages(h.solved(net), [0]), [1, 2, 3, 4]))
    h.assert_tables_equal(net)


def test_readings_from_res_bus_are_taken_on_request():
    net = h.mesh()
    pp.create_shunt(net, 3, -8.0)
    pp.create_ward(net, 1, 1.0, 1.0, 3.0, 2.0)
    pp.create_xward(net, 4, 1.0, 0.5, 2.0, 1.0, 2.0, 30.0, 1.02)
    h.injections(h.voltages(h.solved(net)), power=net.res_bus)
    recovers(net, bus_power_includes_shunts=True)
    h.assert_tables_equal(net)


def test_bus_readings_stand_in_for_a_dc_line_only_with_a_warning():
    net = h.mesh()
    pp.create_dcline(net, 1, 4, 10.0, 1.0, 0.1, 1.0, 1.0)
    power = h.bus_power(h.solved(net))
    for bus, side in ((1, "from"), (4, "to")):
        power.loc[bus] += net.res_dcline.loc[0, [f"p_{side}_mw", f"q_{side}_mvar"]].to_numpy()
    h.injections(h.voltages(net, [0]), power=power)
    with pytest.warns(rse.EstimationWarning, match="buses 1 and 4"):
        recovers(net)


def test_the_users_power_flow_options_and_tables_are_followed():
    net = h.mesh()
    mv, lv, end = (pp.create_bus(net, kv) for kv in (20.0, 10.0, 20.0))
    pp.create_transformer3w(net, 3, mv, lv, "63/25/38 MVA 110/20/10 kV")
    pp.create_transformer(net, 4, end, "25 MVA 110/20 kV", tap_pos=2)
    pp.create_loads(net, [mv, lv, end], 5.0, 1.0)
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-1.0, -5.0], "p_mw": [0.0, 0.1]}
    )
    pp.create_shunt(
        net, 1, -1.0, step=2, max_step=2, step_dependency_table=True, id_characteristic_table=0
    )
    pp.set_user_pf_options(net, trafo_model="pi", trafo_loading="power", trafo3w_losses="star")
    recovers(h.fully_metered(h.solved(net)))
    h.assert_tables_equal(net)


def test_a_single_bus_can_be_estimated():
    net = h.add(h.chain(1), [("v", "bus", 0, None, 1.03, 0.01)])
    assert pp.estimate(net, algorithm="ltsr")
    assert net.res_bus_est.vm_pu[0] == pytest.approx(1.03)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda net: pp.create_tcsc(net, 1, 2, 0, -10, 5, 140), "row 0 of net.tcsc"),
        (lambda net: net.ext_grid.drop(0, inplace=True), "no slack"),
        (lambda net: h.wire(net, 0, 2, np.nan), "row 6 of net.line"),
        (lambda net: net.bus.drop(2, inplace=True), "not a bus of net.bus in row 2 of net.line"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(change, words):
    net = h.fully_metered(h.solved(h.mesh()))
    change(net)
    with pytest.raises(rse.EstimationError, match=words):
        pp.estimate(net, algorithm="ltsr")


@pytest.mark.parametrize(
    ("column", "value", "words"),
    [
        ("std_dev", 0.0, "std_dev must be positive"),
        ("std_dev", -1.0, "std_dev must be positive"),
        ("std_dev", np.nan, "std_dev must be positive"),
        ("value", np.inf, "infinite"),
        ("value", "n/a", "value is not a number"),
        ("element", 99, "not in net.line"),
        ("element", 1.5, "not in net.line"),
        ("side", "hv", "side must be 'from' or 'to'"),
        ("side", 4, "side must be 'from' or 'to'"),
        ("side", None, "side must be 'from' or 'to'"),
        ("measurement_type", "P", "Did you mean 'p'"),
        ("measurement_type", "v", "only be at a bus"),
        ("element_type", "lines", "Did you mean 'line'"),
    ],
)
def test_a_wrong_cell_names_its_rows(column, value, words):
    net = h.fully_metered(h.solved(h.mesh()))
    net.measurement = net.measurement.astype({column: object}).rename(index=lambda row: row + 100)
    net.measurement.loc[[116, 121], column] = value
    with pytest.raises(rse.MeasurementError, match=words) as caught:
        pp.estimate(net, algorithm="ltsr")
    assert caught.value.rows == [116, 121]
    assert "rows 116 and 121" in str(caught.value)


def test_an_empty_table_is_an_error():
    with pytest.raises(rse.MeasurementError, match="empty"):
        pp.estimate(h.mesh(), algorithm="ltsr")
