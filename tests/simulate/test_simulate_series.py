"""Mixed-rate series against pandapower's own power flow."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_robust_se as rse
from helpers import mesh, row_of, solved


@pytest.fixture(scope="module")
def net():
    net = mesh()
    pp.create_gen(net, 3, 12.0, vm_pu=1.0)
    rse.simulate_measurements(net, pmus=[1], seed=0)
    net.measurement.index = 1000 - 3 * net.measurement.index
    return net


@pytest.mark.parametrize(("balance", "generation"), [("generators", 1.3), ("slack", 1.0)])
def test_exact_frames_are_the_power_flows(net, balance, generation):
    before = copy.deepcopy(net)
    frames, vm, va = rse.simulate_series(
        net, [1, 1.1, 1.3], scan_every=2, balance=balance, noise=False
    )
    assert pp.toolbox.nets_equal(net, before)
    before.load["scaling"], before.gen["scaling"] = 1.3, generation
    solved(before)
    np.testing.assert_allclose(vm.loc[2], before.res_bus.vm_pu, atol=1e-7)
    np.testing.assert_allclose(va.loc[2], before.res_bus.va_degree, atol=1e-6)
    flow = frames.at[2, row_of(net, "p", "line", 2, "to")]
    assert flow == pytest.approx(before.res_line.p_to_mw[2])
    assert frames.columns.equals(net.measurement.index)
    assert frames.loc[[0, 2]].notna().all(axis=None)
    assert (frames.loc[1].notna() == net.measurement.device.notna()).all()


def test_single_loads_and_timestamps(net):
    times = pd.date_range("2030-01-01", periods=2, freq="33ms")
    series = rse.simulate_series(net, pd.DataFrame({2: [1, 2]}, times), scan_every=1, noise=False)
    assert series.frames.index.equals(times) and series.vm_pu.index.equals(times)
    drawn = series.frames[[row_of(net, "p", "bus", bus) for bus in (1, 4)]]
    np.testing.assert_allclose(drawn, [[21, 16], [21, 32]], atol=1e-5)


def test_noise_is_fresh_seeded_and_of_the_stated_size(net):
    exact, noisy, again = (
        rse.simulate_series(net, np.ones(2000), scan_every=1, noise=noise, seed=1).frames
        for noise in (False, True, True)
    )
    assert noisy.equals(again)
    np.testing.assert_allclose((noisy - exact).std(), net.measurement.std_dev, rtol=0.07)


def test_all_angles_turn_and_wrap_off_nominal_frequency(net):
    frames, _, va = rse.simulate_series(net, np.ones(9), frequency_offset_hz=5, noise=False)
    angles = frames.loc[:, net.measurement.measurement_type.isin(["va", "ia"])]
    for table in (angles, va):
        np.testing.assert_allclose(table.diff()[1:] % 360, 60)
        assert table.abs().max(axis=None) <= 180


@pytest.mark.parametrize(
    ("scaling", "options", "message"),
    [
        ([1, 500], {}, "does not converge at instant 1"),
        ([1, np.nan], {}, "not at instant 1"),
        ([], {}, "one factor for each instant"),
        (np.ones((2, 3)), {}, "one factor for each instant"),
        (["high"], {}, "must hold numbers"),
        (pd.DataFrame({7: [1.0]}), {}, "load 7, not found"),
        (pd.DataFrame([[1, 2]], columns=[0, 0]), {}, "load 0 more than once"),
        ([1], {"scan_every": 0}, "scan_every"),
        ([1], {"scan_every": 2.5}, "whole number"),
        ([1], {"balance": "slak"}, "Did you mean 'slack'"),
    ],
)
def test_bad_input(net, scaling, options, message):
    with pytest.raises(rse.EstimationError, match=message):
        rse.simulate_series(net, scaling, **options)
