"""``keep=`` and ``series.tables``."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import pp_robust_se as rse
from helpers import fully_metered, row_of, solved
from metered_days import day

pytestmark = pytest.mark.filterwarnings("ignore::pp_robust_se.EstimationWarning")


def test_every_branch_column_is_that_of_the_power_flow():
    net = solved(pn.example_multivoltage())
    fully_metered(net, std=0.001)
    frames = pd.DataFrame([net.measurement.value, np.nan * net.measurement.value] * 2)
    tables = ("res_line", "res_trafo", "res_trafo3w", "res_impedance")
    keep = [f"{table}.{column}" for table in tables for column in net[table]]
    series = rse.Estimator(net, "fast_wls").run_series(frames, keep=keep)
    assert list(series.tables) == keep
    for name, found in series.tables.items():
        table, column = name.split(".")
        assert found.columns.equals(net[table].index) and found.iloc[1].isna().all()
        np.testing.assert_allclose(found.iloc[2], net[table][column], 1e-5, 1e-4, err_msg=name)


def test_any_column_is_that_of_a_single_run_in_chunks_and_on_workers():
    net, frames, _ = day(12)
    frames.iloc[5] = np.nan
    frames.iloc[7, 30] += 40.0
    keep = ["res_bus.p_mw", "res_bus_est.vm_std_pu", "res_measurement.status", "res_trafo"]
    estimator = rse.Estimator(net, uncertainty=True)
    estimator.run(frames.iloc[7]).write(net)
    with ThreadPoolExecutor(2) as executor:
        runs = [
            estimator.run_series(frames, keep=keep),
            estimator.run_series([frames[:5], frames[5:6], frames[6:]], keep=keep),
            estimator.run_series(frames, keep=keep, executor=executor),
            estimator.run_series(frames, keep=keep, n_jobs=2),
        ]
    for series in runs:
        power, std, status, trafos = series.tables.values()
        assert power.index.equals(frames.index) and power.iloc[5].isna().all()
        np.testing.assert_allclose(power.iloc[7], net.res_bus_est.p_mw, atol=1e-3)
        np.testing.assert_allclose(std.iloc[7], net.res_bus_est.vm_std_pu, rtol=1e-3)
        assert status.iloc[7].tolist() == net.res_measurement_est.status.tolist()
        np.testing.assert_allclose(trafos["p_hv_mw"].iloc[7], net.res_trafo_est.p_hv_mw, atol=1e-3)
    assert estimator.run_series(frames[:2]).tables == {}


def test_the_instruments_of_dwls_are_kept():
    net, frames, _ = day(3)
    rows = net.measurement
    at_bus = (rows.element_type == "bus") & (rows.element == 3)
    for table, sides in (("line", ("from", "to")), ("trafo", ("hv", "lv"))):
        for side in sides:
            own = net[table].index[net[table][f"{side}_bus"] == 3]
            at_bus |= (rows.element_type == table) & (rows.side == side) & rows.element.isin(own)
    frames.loc[frames.index[1:], at_bus] *= 1.1
    assert at_bus[row_of(net, "v", "bus", 3)]
    estimator = rse.Estimator(net, "dwls")
    kept = estimator.run_series(frames, keep="res_instrument").tables["res_instrument"]
    (vt,) = kept["kind"].columns[(kept["kind"].iloc[0] == "vt") & (kept["bus"].iloc[0] == 3)]
    assert kept["status"][vt].tolist() == ["ok", "bad", "bad"]
    np.testing.assert_allclose(kept["error_percent"][vt], [0, 10, 10], atol=1)


@pytest.mark.parametrize(
    ("keep", "words"),
    [
        ("res_line.loading", "Did you mean 'loading_percent'"),
        ("res_lines.p_from_mw", "Did you mean 'res_line'"),
        ("res_instrument.status", "no table res_instrument"),
        ("loading_percent", "names such as"),
        ([3], "names such as"),
        ("res_model", "series.model"),
    ],
)
def test_a_wrong_name_is_an_error(keep, words):
    net, frames, _ = day(2)
    with pytest.raises(rse.EstimationError, match=words):
        rse.Estimator(net).run_series(frames, keep=keep)


def test_the_ratings_are_those_that_the_estimator_was_made_with():
    net, frames, _ = day(2)
    estimator, name = rse.Estimator(net), "res_line.loading_percent"
    before = estimator.run_series(frames, keep=name).tables[name]
    net.line.loc[:, "max_i_ka"] *= 2
    pp.create_line_from_parameters(net, 0, 2, 1.0, 0.1, 0.1, 0.0, 1.0)
    after = estimator.run_series(frames, keep=name).tables[name]
    pd.testing.assert_frame_equal(after, before, rtol=1e-4)
