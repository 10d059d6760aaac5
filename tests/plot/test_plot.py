"""What the pictures mark, and where."""

import copy

import matplotlib
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from matplotlib import pyplot
from pandapower.toolbox import nets_equal
from scipy.spatial import KDTree

import pp_robust_se as rse
from helpers import chain, flows, mesh, row_of, solved, spoil, voltages
from pp_robust_se.grid.drawing import bus_points

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def marked(ax, label):
    found = [item for item in ax.collections if item.get_label().startswith(f"{label} (")]
    return np.asarray(found[0].get_offsets()) if found else np.zeros((0, 2))


def line(ax, label):
    return next(item for item in ax.lines if item.get_label() == label)


def in_a_row(net):
    net.bus["geo"] = [f'{{"coordinates": [{x}, 0], "type": "Point"}}' for x in range(len(net.bus))]
    return net


@pytest.fixture
def spoiled():
    net = in_a_row(mesh())
    rse.simulate_measurements(net, noise=False)
    net.measurement.index = net.measurement.index[::-1] + 100
    rows = [row_of(net, "v", "bus", 4), row_of(net, "p", "line", 1, "to")]
    spoil(net, rows, 25)
    net.measurement.loc[rows, "name"] = [r"$\broken{$", None]
    assert pp.estimate(net, algorithm="ltsr", uncertainty=True)
    return net


@pytest.mark.parametrize("name", ["grid", "residuals", "voltage_profile"])
def test_it_takes_and_returns_an_axis_and_leaves_the_net(spoiled, name):
    spoiled.bus["geo"] = None
    before, (figure, ax) = copy.deepcopy(spoiled), pyplot.subplots()
    assert getattr(rse.plot, name)(spoiled, ax=ax) is ax
    assert pyplot.get_fignums() == [figure.number]
    figure.canvas.draw()
    assert getattr(rse.plot, name)(spoiled).figure is not figure
    assert nets_equal(spoiled, before)


def test_bad_meters_are_drawn_where_they_are(spoiled):
    ax = rse.plot.grid(spoiled)
    at_bus, on_line = marked(ax, "bad")
    assert at_bus.tolist() == [4, 0] and 1.5 < on_line[0] < 2
    assert r"$\broken{$" in [text.get_text() for text in ax.texts]
    assert not len(marked(rse.plot.grid(spoiled, estimate=False), "bad"))


def test_thin_plan_with_and_without_an_estimate():
    net = in_a_row(solved(chain()))
    flows(flows(voltages(net, [0]), which=[0], std=0.01), which=[1, 2], sides=["from"], std=0.01)
    spoil(net, [row_of(net, "p", "line", 0, "to")], 40)
    plan = rse.plot.grid(net)
    pp.estimate(net, algorithm="ltsr", unobservable="skip")
    estimate = rse.plot.grid(net)
    for ax in (plan, estimate):
        assert marked(ax, "unobservable bus").tolist() == [[4, 0]]
        assert len(marked(ax, "critical")) == 5
    assert len(marked(plan, "in a critical set")) == 4
    assert [0 < x < 1 for x, _ in marked(estimate, "suspect")] == [True, True]
    assert line(rse.plot.voltage_profile(net), "no estimate").get_xdata().tolist() == [4]


def test_switches_three_windings_dead_buses_and_instruments():
    net = mesh()
    mv, lv, bar = pp.create_buses(net, 3, [20.0, 10.0, 10.0])
    pp.create_transformer3w(net, 2, mv, lv, "63/25/38 MVA 110/20/10 kV")
    pp.create_switch(net, lv, bar, "b")
    pp.create_switch(net, 1, 5, "l", closed=False)
    pp.create_loads(net, [mv, bar], 4.0)
    pp.create_bus(net, 20.0, index=999)
    assert rse.plot.grid(net).collections
    rse.simulate_measurements(net, noise=False)
    spoil(net, [row_of(net, "p", "trafo3w", 0, "mv")], 30)
    pp.estimate(net, algorithm="lnr")
    ax = rse.plot.grid(net)
    assert np.isfinite(marked(ax, "bad")).sum() == 2 and not len(marked(ax, "unobservable bus"))

    net, meters = in_a_row(mesh()), rse.MeterModel()
    rse.simulate_measurements(net, meters=meters, faults=[("vt", 3, 0.3)], noise=False)
    pp.estimate(net, algorithm="dwls", meters=meters)
    assert marked(rse.plot.grid(net), "faulty VT or CT").tolist() == [[3, 0]]


def test_residuals_show_the_table(spoiled):
    rows = spoiled.res_measurement_est
    at, size = marked(rse.plot.residuals(spoiled), "bad").T
    assert at.tolist() == np.flatnonzero(rows.status == "bad").tolist()
    np.testing.assert_allclose(size, rows.normalized_residual[rows.status == "bad"].abs())
    pp.estimate(spoiled, algorithm="fast_wls")
    ax = rse.plot.residuals(spoiled)
    weighted = spoiled.res_measurement_est.residual.abs() / spoiled.measurement.std_dev
    np.testing.assert_allclose(marked(ax, "ok")[:, 1], weighted)
    assert "std_dev" in ax.get_ylabel()


def test_profile_shows_95_percent_intervals(spoiled):
    buses = spoiled.res_bus_est
    ax = rse.plot.voltage_profile(spoiled)
    low, high = np.array(ax.collections[0].get_segments())[:, :, 1].T
    np.testing.assert_allclose((low + high) / 2, buses.vm_pu)
    np.testing.assert_allclose(high - low, 3.92 * buses.vm_std_pu)
    ax = rse.plot.voltage_profile(spoiled, quantity="va_degree", sort=True)
    assert line(ax, "estimate").get_ydata().tolist() == sorted(buses.va_degree)


def test_missing_or_outdated_results_are_refused(spoiled):
    for draw in (rse.plot.residuals, rse.plot.voltage_profile):
        with pytest.raises(rse.EstimationError, match=r"Run pp\.estimate"):
            draw(mesh())
    spoiled.measurement = spoiled.measurement.iloc[1:]
    with pytest.raises(rse.EstimationError, match="has changed"):
        rse.plot.grid(spoiled)
    assert not pyplot.get_fignums()


@pytest.mark.parametrize("side", [4, 55])
def test_layout_unfolds_a_lattice(side):
    net = pp.create_empty_network()
    number = pp.create_buses(net, side**2, 20.0).reshape(side, side)
    edges = np.vstack([np.c_[n[:-1].ravel(), n[1:].ravel()] for n in (number, number.T)])
    xy = bus_points(net, edges)
    length = np.linalg.norm(xy[edges[:, 0]] - xy[edges[:, 1]], axis=1)
    assert length.max() < 2 * np.median(length)
    assert KDTree(xy).query(xy, 2)[0][:, 1].min() > 0.3 * np.median(length)


@pytest.mark.parametrize("size", [1, 2, 3, 6])
def test_layout_of_buses_without_branches(size):
    net = pp.create_empty_network()
    pp.create_buses(net, size, 20.0)
    xy = bus_points(net, np.zeros((0, 2), dtype=int))
    assert np.isfinite(xy).all() and len(np.unique(xy, axis=0)) == size


def test_a_bus_without_geodata_goes_between_its_neighbours():
    net = in_a_row(chain(6))
    net.bus.loc[2, "geo"] = None
    xy = bus_points(net, net.line[["from_bus", "to_bus"]].to_numpy(int))
    assert xy[:, 0].tolist() == list(range(6))


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(4),
        pd.date_range("2024-02-13", periods=4, freq="15min", tz="Europe/Berlin"),
        pd.to_timedelta(range(4), "s"),
        pd.Index(list("abcd")),
    ],
)
def test_tracking(index):
    net = mesh()
    rse.simulate_measurements(net, pmus=[0], noise=False)
    scaling = pd.Series([1.0, 1.1, 1.2, 1.3], index)
    true = rse.simulate_series(net, scaling, scan_every=1, frequency_offset_hz=7, noise=False)
    true.frames.iloc[1, 3] += 0.2
    true.frames.iloc[2] = np.nan
    series = rse.Estimator(net, "lnr").run_series(true.frames)
    ax = rse.plot.tracking(series, buses=[3], truth=true.vm_pu)
    ax.figure.canvas.draw()
    np.testing.assert_array_equal(line(ax, "bus 3").get_ydata(), series.vm_pu[3])
    time = line(ax, "bus 3").get_xdata()
    assert list(line(ax, "meters rejected").get_xdata()) == [time[1]]
    assert list(line(ax, "no estimate").get_xdata()) == [time[2]]
    angle = line(rse.plot.tracking(series, buses=[0], quantity="va_degree"), "bus 0").get_ydata()
    np.testing.assert_allclose(angle, [0, 84, np.nan, 252], atol=1e-3)
    assert rse.plot.tracking(series, ax) is ax
    with pytest.raises(rse.EstimationError, match="bus 77"):
        rse.plot.tracking(series, buses=[77])
