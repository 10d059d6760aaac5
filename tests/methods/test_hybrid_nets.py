"""hybrid_wlav on unusual nets and tables."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_robust_se as rse
from helpers import assert_recovered, mesh, row_of, wire
from hybrid_wlav import Study, phasors


def odd_net():
    """Fused buses, a stiff link, a trafo3w, an xward, an idle stub, a dead bus and two islands."""
    net = mesh()
    twin, stiff, stub, a, b = pp.create_buses(net, 5, 110.0)
    pp.create_switch(net, 3, twin, "b")
    pp.create_line_from_parameters(net, 4, stiff, 1.0, 1e-4, 1e-4, 0.0, 1.0)
    pp.create_line_from_parameters(net, 1, stub, 5.0, 0.1, 0.4, 0.0, 1.0)
    mv, lv = pp.create_bus(net, 20.0), pp.create_bus(net, 10.0)
    pp.create_transformer3w(net, 1, mv, lv, "63/25/38 MVA 110/20/10 kV")
    net.trafo3w["shift_mv_degree"] = 150.0
    pp.create_xward(net, 4, 1.0, 0.5, 0.3, 0.2, 1.0, 20.0, 1.0)
    pp.create_ext_grid(net, a, va_degree=170.0)
    wire(net, a, b)
    pp.create_loads(net, [twin, stiff, mv, lv, b], 5.0, 1.0)
    pp.create_bus(net, 110.0, in_service=False)
    return net


def studied(net, scaling=(1, 1.01, 1.02, 1.03, 1.04), **options):
    frames, vm, va = rse.simulate_series(net, scaling, **{"noise": False} | options)
    return Study(net, frames.to_numpy(copy=True), phasors(vm, va))


@pytest.mark.parametrize("options", [{}, {"zero_injection": [2, 7]}, {"tracker": "wls"}])
@pytest.mark.parametrize("pmus", [[1, 3, 4], [0, 1, 3, 4, 6, 9]])
def test_odd_net(pmus, options):
    net = odd_net()
    rse.simulate_measurements(net, pmus=pmus, pmu_ends=[("line", 0, "to")], pmu_i_std_ka=1e-4)
    study = studied(net, frequency_offset_hz=3.0 * (9 in pmus))
    voltage, status = study.run(**options)
    assert not np.isin(status, ["bad", "suspect"]).any()
    assert np.isnan(voltage[:, -1]).all()
    error = abs(voltage - study.truth)
    assert error[:, : 9 + (9 in pmus)].max() < 2e-5
    assert error[:, 10:12].max() < 1e-3  # no PMU tells the trafo3w's two loads apart
    if 9 not in pmus:
        np.testing.assert_allclose(voltage[:, 9], study.truth[0, 9])


def test_a_load_that_trips_leaves_a_true_zero_current():
    net = mesh()
    end = pp.create_bus(net, 110.0)
    line = pp.create_line_from_parameters(net, 1, end, 5.0, 0.1, 0.4, 0.0, 1.0)
    load = pp.create_load(net, end, 30.0, 5.0)
    rse.simulate_measurements(net, pmus=[1, 4])
    study = studied(net, pd.DataFrame({load: [1, 1, 0, 0, 0, 0, 0]}), scan_every=5)
    row = row_of(net, "i", "line", line, "from")
    study.values[2:, [row, row + 1]] = 0.0
    voltage, status = study.run()
    assert not (status == "bad").any()
    assert abs(voltage - study.truth).max() < 1e-3


def test_one_table_through_pp_estimate():
    net = mesh()
    rse.simulate_measurements(net, pmus=[1], noise=False)
    row = row_of(net, "va", "bus", 1)
    net.measurement.loc[[row - 1, row], "value"] = 0.0
    assert pp.estimate(net, algorithm="hybrid_wlav", tolerance=1e-9)
    assert_recovered(net)
    bad = net.res_measurement_est.query("status == 'bad'")
    assert list(bad.index) == [row - 1, row] and bad.reason.str.contains("reads zero").all()


def test_a_pmu_frame_fills_the_tables():
    net = mesh()
    rse.simulate_measurements(net, pmus=[1])
    study = studied(net, noise=True, seed=0)
    estimator = rse.Estimator(net, "hybrid_wlav", uncertainty=True)
    at_scan, result = (estimator.run(frame) for frame in study.values[:2])
    at_scan.write(net)
    before = net.res_bus_est.vm_std_pu
    result.write(net)
    assert (net.res_bus_est.vm_std_pu > before).all()
    rows = net.res_measurement_est.groupby(net.measurement.device.isna())
    assert set(rows.get_group(True).reason) == {"not received"}
    assert rows.get_group(False).normalized_residual.between(0, 5).all()


def test_pmus_alone_and_one_that_drops_out():
    net = mesh()
    rse.simulate_measurements(net, voltages=0, injections=0, flows=0, pmus=[1, 4])
    study = studied(net)
    assert study.error() < 1e-8
    study.values[2, net.measurement.device == "pmu4"] = np.nan
    voltage = study.run()[0]
    assert abs(voltage - study.truth)[2, :4].max() < 1e-6
    assert abs(voltage - study.truth)[2, 4] < 1e-3
    assert abs(voltage - study.truth)[3:].max() < 1e-6


def test_without_pmus_every_frame_is_a_scan():
    net = mesh()
    rse.simulate_measurements(net)
    study = studied(net, scan_every=1, noise=True, seed=0)
    lnr = rse.Estimator(net, "lnr")
    expected = [lnr.run(frame).vm_pu for frame in study.values]
    study.values[3], study.values[4, 3:] = np.nan, np.nan
    with pytest.warns(rse.EstimationWarning, match="No reading"):
        voltage = study.run()[0]
    np.testing.assert_allclose(abs(voltage[:4]), [*expected[:3], expected[2]], atol=1e-6)
    assert abs(voltage - study.truth)[4].max() < 0.01


def test_angles_without_magnitudes():
    net = mesh()
    rse.simulate_measurements(net, voltages=0, pmus=[0, 1, 3])
    table = net.measurement
    lone = table.measurement_type.isin(["v", "i"]) & (table.device != "pmu0")
    net.measurement = table[~lone]
    study = studied(net)
    assert study.error() < 0.2 * study.holding_error(study.truth)


def test_skipped_buses_join_when_a_pmu_reaches_them():
    net = mesh()
    rse.simulate_measurements(net, voltages=0, injections=0, flows=0, pmus=[1, 4])
    study = studied(net)
    study.values[:2, net.measurement.device == "pmu4"] = np.nan
    error = abs(study.run(unobservable="skip")[0] - study.truth)
    assert np.isnan(error[:2, 4]).all()
    assert error[:, :4].max() < 1e-6 and error[2:].max() < 1e-6


@pytest.mark.parametrize(
    "options",
    [{"model": "dc"}, {"tracker": "lav"}, {"scada_weight_divisor": 0}, {"phasor_threshold": -1}],
)
def test_wrong_options(options):
    net = mesh()
    rse.simulate_measurements(net)
    with pytest.raises(rse.EstimationError, match=next(iter(options))):
        rse.Estimator(net, "hybrid_wlav", **options)
