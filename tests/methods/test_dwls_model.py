"""The meter model, the simulator and the covariance, against phase-by-phase and dense sums."""

import math

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from scipy import linalg, sparse, stats

import pp_robust_se as rse
from dwls import METERS, OWN_NOISE, sampled
from helpers import mesh, solved
from pp_robust_se.fitting.problem import Problem
from pp_robust_se.grid.network import Network
from pp_robust_se.metering.instruments import Instruments
from pp_robust_se.metering.meters import Meters
from pp_robust_se.methods.dwls.covariance import Covariance
from pp_robust_se.methods.dwls.options import DwlsOptions

pytestmark = pytest.mark.filterwarnings("error::pp_robust_se.EstimationWarning")


def propagated(net, meters=METERS):
    """The covariance at the estimate from the table's values, dense and in the table's units."""
    options = DwlsOptions(meters=meters)
    problem = Problem(net, options)
    frame = problem.frame(problem.meters.values)
    covariance, rows = Covariance(problem, options, net), frame.coverage.rows
    noise = covariance.propagate(problem.solver.model.evaluate(problem.fit(frame).state)[0], rows)
    matrix, std = covariance.correlation(noise, rows).toarray(), np.sqrt(noise.total)
    np.fill_diagonal(matrix, 1.0)
    return matrix * np.outer(std / problem.meters.scale, std / problem.meters.scale)


def jacobian(net, result):
    """H at an estimate, by differences of pandapower's own flow equations; case4gs only."""
    solved(net)
    grid, table = net._ppc["internal"], net.measurement

    def read(x):
        voltage = x[3:] * np.exp(1j * np.append(0, x[:3]))
        power = {None: -voltage * (grid["Ybus"] @ voltage).conj()}
        for side, matrix in (("from", "Yf"), ("to", "Yt")):
            power[side] = voltage[net.line[f"{side}_bus"]] * (grid[matrix] @ voltage).conj()
        rows = zip(table.measurement_type, table.side, table.element, strict=True)
        part = {"p": np.real, "q": np.imag}
        return np.array(
            [x[3 + at] if k == "v" else part[k](net.sn_mva * power[s][at]) for k, s, at in rows]
        )

    x = np.append(np.radians(result.va_degree[1:]), result.vm_pu)
    slopes = [(read(x + step) - read(x - step)) / 2e-6 for step in 1e-6 * np.eye(7)]
    return np.column_stack(slopes), table["value"].to_numpy() - read(x)


@pytest.mark.parametrize("kind", ["vt", "ct", "angle"])
def test_table_i_relative_errors(kind):
    net, terminal, size = pn.case4gs(), ("line", 0, "to"), 0.2
    rse.simulate_measurements(net, noise=False)
    exact = net.measurement.set_index("name")["value"]
    fault = (kind, 1 if kind == "vt" else terminal, math.degrees(size) if kind == "angle" else size)
    touched = rse.simulate_measurements(net, meters=METERS, faults=[fault], noise=False)
    error = net.measurement.set_index("name")["value"] / exact - 1
    psi = math.atan2(exact["q_line_0_to"], exact["p_line_0_to"])
    turned = [(part(psi + size) - part(psi)) / (3 * part(psi)) for part in (math.cos, math.sin)]
    expected = {"vt": [size / 3] * 3, "ct": [0, size / 3, size / 3], "angle": [0, *turned]}
    assert list(error[["v_bus_1", "p_line_0_to", "q_line_0_to"]]) == pytest.approx(expected[kind])
    assert list(touched) == list(np.flatnonzero(abs(error) > 1e-9))


def test_covariance_matches_monte_carlo():
    net = pn.case4gs()
    frames = sampled(net, 40000, currents=1.0, i_std_ka=0.0005)
    matrix = propagated(net)
    assert np.sqrt(matrix.diagonal()) == pytest.approx(frames.std(axis=0), rel=0.025)
    std = np.sqrt(matrix.diagonal())
    assert abs(matrix / np.outer(std, std) - np.corrcoef(frames.T)).max() < 0.025


def test_simulator_matches_monte_carlo():
    net = pn.case4gs()
    spread = sampled(net, 20000, currents=1.0).std(axis=0)
    exact, matrix = net.measurement["value"], propagated(net)
    squares = []
    for seed in range(20):
        rse.simulate_measurements(net, meters=METERS, currents=1.0, seed=seed, **OWN_NOISE)
        error = (net.measurement["value"] - exact).to_numpy()
        squares.append(error @ np.linalg.solve(matrix, error))
    assert list(net.measurement["std_dev"]) == pytest.approx(list(spread), rel=0.02)
    assert stats.kstest(squares, stats.chi2(len(exact)).cdf).pvalue > 0.01


@pytest.mark.parametrize(("zero_injection", "currents"), [("aux_bus", 0.0), ([1, 4], 1.0)])
def test_objective_follows_chi_square(zero_injection, currents):
    net = pn.case39()
    frames = sampled(net, 120, currents=currents)
    options = {"identification": "none", "zero_injection": zero_injection}
    estimator = rse.Estimator(net, "dwls", meters=METERS, **options)
    results = [estimator.run(values) for values in frames]
    freedom = frames.shape[1] - 77 + (4 if currents else 0)
    assert {result.degrees_of_freedom for result in results} == {freedom}
    assert stats.kstest([r.objective for r in results], stats.chi2(freedom).cdf).pvalue > 0.01


@pytest.mark.parametrize("identification", ["signatures", "paper", "none"])
def test_own_covariance_gives_generalized_least_squares(identification):
    net, random = pn.case4gs(), np.random.default_rng(1)
    rse.simulate_measurements(net, noise=False)
    std = net.measurement["std_dev"].to_numpy() * random.uniform(0.5, 2, 28)
    band = sparse.diags_array([0.49, 1.0, 0.49], offsets=[-1, 0, 1], shape=(28, 28)).toarray()
    matrix = band * np.outer(std, std)
    net.measurement["value"] += 0.5 * np.linalg.cholesky(matrix) @ random.standard_normal(28)
    net.measurement.loc[7, "value"] = np.nan
    options = {"identification": identification, "uncertainty": True, "tolerance": 1e-9}
    result = rse.Estimator(net, "dwls", covariance=sparse.csr_matrix(matrix), **options).run()
    result.write(net)
    h, residual = (np.delete(part, 7, axis=0) for part in jacobian(net, result))
    weight = np.linalg.inv(np.delete(np.delete(matrix, 7, axis=0), 7, axis=1))
    inverse = np.linalg.inv(h.T @ weight @ h)
    assert abs(inverse @ h.T @ weight @ residual).max() < 1e-8
    assert result.objective == pytest.approx(residual @ weight @ residual, rel=1e-4)
    assert result.degrees_of_freedom == 20
    assert list(net.res_bus_est.vm_std_pu) == pytest.approx(inverse.diagonal()[3:] ** 0.5, rel=1e-4)


def test_statistics_are_those_of_the_dense_signature_test():
    net = pn.case4gs()
    values = sampled(net, 1)[0]
    net.measurement["value"] = values
    result = rse.Estimator(net, "dwls", meters=METERS).run()
    result.write(net)
    h, residual = jacobian(net, result)
    weight = np.linalg.inv(propagated(net))
    left = weight - weight @ h @ np.linalg.solve(h.T @ weight @ h, h.T @ weight)
    signature = net.res_measurement_est["estimate"].to_numpy() * (bus_of_rows(net) == 1)
    assert np.count_nonzero(signature) == 7
    expected = abs(signature @ weight @ residual) / np.sqrt(signature @ left @ signature)
    assert net.res_instrument_est["statistic"][1] == pytest.approx(expected, abs=0.02)
    expected = abs(weight @ residual) / np.sqrt(left.diagonal())
    assert list(net.res_measurement_est.normalized_residual) == pytest.approx(expected, abs=0.02)
    assert result.objective == pytest.approx(residual @ weight @ residual, rel=1e-3)


def bus_of_rows(net):
    return Meters(net, Network(net)).bus


def test_analytic_example_of_section_iv_b():
    """With v1 = 5 and more, dropping u1 leaves v2 and v3, so the objective is their squares."""
    block = np.array([[16, 4, 4], [4, 5, 3], [4, 3, 6]]) * 1e-4
    factor = np.array([[4, 0, 0], [1, 2, 0], [1, 1, 2]]) * 1e-2
    net = pn.case4gs()
    rse.simulate_measurements(net, noise=False, v_std_pu=1e-6, power_std_mw=1e-5)
    table = net.measurement.set_index("name", drop=False)
    first = ["v_bus_1", "p_bus_1", "q_bus_1"]
    net.measurement = table = pd.concat([table.loc[first], table.drop(first)], ignore_index=True)
    matrix = linalg.block_diag(block, np.diag(table["std_dev"][3:] ** 2))
    table.loc[:2, "std_dev"] = np.sqrt(block.diagonal())
    table.loc[:2, "value"] += factor @ [5.0, 0.7, -1.2]

    whole = rse.Estimator(net, "dwls", covariance=matrix, identification="none").run()
    assert whole.objective == pytest.approx(5**2 + 0.7**2 + 1.2**2, rel=1e-4)  # equation (22)
    u = np.array([[1, 0, 0], [0.45, 0.89, 0], [0.41, 0.41, 0.82]]) @ [5.0, 0.7, -1.2]
    assert rse.Estimator(net, "fast_wls").run().objective == pytest.approx(u @ u, rel=0.01)  # (24)
    result = rse.Estimator(net, "dwls", covariance=matrix, identification="paper").run()
    assert list(np.flatnonzero(result.status != "ok")) == [0]
    assert result.objective == pytest.approx(0.7**2 + 1.2**2, rel=1e-4)  # equation (25)
    assert result.degrees_of_freedom == whole.degrees_of_freedom - 1


@pytest.mark.parametrize(
    ("entries", "words", "rows"),
    [
        ({(2, 5): 0.3}, "not symmetric", [102, 105]),
        ({(2, 5): 1.5, (5, 2): 1.5}, "not positive definite", [102, 105]),
        ({(2, 5): 1.0, (5, 2): 1.0, (7, 8): 0.5, (8, 7): 0.5}, "definite", [102, 105]),
        ({(a, b): -0.6 for a in (1, 4, 9) for b in (1, 4, 9) if a != b}, "def", [101, 104, 109]),
        ({(3, 3): 0.0}, "not positive definite", [103]),
        ({(3, 3): np.nan}, "not finite", [103]),
    ],
)
def test_unfit_covariance_names_its_rows(entries, words, rows):
    net = pn.case4gs()
    rse.simulate_measurements(net, seed=0)
    net.measurement.index += 100
    matrix = np.eye(28)
    matrix[tuple(np.transpose(list(entries)))] = list(entries.values())
    with pytest.raises(rse.MeasurementError, match=words) as caught:
        pp.estimate(net, "dwls", covariance=sparse.coo_array(matrix))
    assert caught.value.rows == rows


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"covariance": np.eye(3)}, "must be 39 by 39"),
        ({"covariance": "full"}, "matrix of real numbers"),
        ({"covariance": np.eye(39), "meters": METERS}, "pass one"),
        ({"meters": 0.01}, "must be an rse.MeterModel"),
        ({"meters": rse.MeterModel(vt_std={17: 0.01})}, "vt_std names 17"),
        ({"meters": rse.MeterModel(ct_std={("line", 0, "hv"): 0.01})}, "ct_std names"),
        ({"identification": "signature"}, "Did you mean 'signatures'"),
    ],
)
def test_wrong_options(options, words):
    net = mesh()
    rse.simulate_measurements(net, seed=0)
    with pytest.raises(rse.EstimationError, match=words):
        pp.estimate(net, "dwls", **options)


@pytest.mark.parametrize(
    "fault",
    [("vt", 9, 0.2), ("pt", 1, 0.2), ("ct", ("line", 0), 0.2), ("vt", 1), ("vt", 1, 1, "R")],
)
def test_wrong_fault_leaves_the_table(fault):
    net = mesh()
    with pytest.raises(rse.EstimationError, match="fault"):
        rse.simulate_measurements(net, meters=METERS, faults=[fault])
    assert net.measurement.empty


def test_accuracy_classes_and_wrong_numbers():
    model = rse.MeterModel.from_accuracy_classes(vt=0.2, ct="0.5s")
    limits = [0.002, 0.005, math.hypot(10, 30) / 60]
    assert [model.vt_std, model.ct_std, model.angle_std_degree] == pytest.approx(
        np.array(limits) / math.sqrt(3)
    )
    assert rse.MeterModel() == rse.MeterModel.from_accuracy_classes(0.5, 0.5)
    with pytest.raises(rse.EstimationError, match="VT accuracy class"):
        rse.MeterModel.from_accuracy_classes(vt=0.3)
    for wrong in (-0.01, 1, np.nan, "0.01", {3: None}):
        with pytest.raises(rse.EstimationError, match="ct_std"):
            rse.MeterModel(ct_std=wrong)


def test_narrowest_setting_wins():
    net = mesh()
    rse.simulate_measurements(net, seed=0)
    net.measurement["ct"] = np.where(net.measurement["name"].str.endswith("line_5_from"), "T", None)
    network = Network(net)
    instruments = Instruments(net, network, Meters(net, network))
    ct = {"T": 0.04, ("line", 0, "to"): 0.03, 1: 0.02, ("load", 0): 0.05, "default": 0.01}
    model = rse.MeterModel(vt_std=pd.Series({3: 0.07}), ct_std=ct)
    table = instruments.places.assign(std=instruments.phase_std(model, net)[:, 0])
    usual = rse.MeterModel().vt_std
    assert list(table["std"][:5]) == [usual, usual, usual, 0.07, usual]
    assert sorted(table.query("kind == 'ct' and bus == 1")["std"]) == [0.02, 0.02, 0.03, 0.04]
    assert set(table.query("kind == 'ct' and bus != 1")["std"]) == {0.01}


def test_columns_regroup_rows_and_mark_them_independent():
    net = pn.case4gs()
    sampled(net, 1)
    table = net.measurement
    row = {name: number for number, name in enumerate(table["name"])}
    table["vt"] = np.where(table["name"].str.endswith("line_0_to"), "line VT", None)
    table["independent"] = np.where(table["name"].str.endswith("bus_3"), True, None)
    linked = propagated(net) != 0
    assert linked[row["v_bus_1"], row["p_bus_1"]] and linked[row["p_line_0_to"], row["q_line_0_to"]]
    assert not linked[row["v_bus_1"], row["p_line_0_to"]]
    assert linked[[row["v_bus_3"], row["p_bus_3"]]].sum() == 2
    table.loc[4, "independent"] = "maybe"
    with pytest.raises(rse.MeasurementError, match="independent") as caught:
        pp.estimate(net, "dwls")
    assert caught.value.rows == [4]


def test_positive_definite_at_zero_flow():
    net = mesh()
    net.load["scaling"], net.line["c_nf_per_km"] = 0.0, 0.0
    rse.simulate_measurements(net, meters=METERS, noise=False)
    assert np.linalg.eigvalsh(propagated(net)).min() > 0
    assert pp.estimate(net, "dwls", meters=METERS)
    assert list(net.res_bus_est.vm_pu) == pytest.approx([1.02] * 5)
    assert net.res_instrument_est.query("kind == 'ct'")["statistic"].isna().all()


def test_too_small_std_dev_is_raised_and_reported():
    net = pn.case4gs()
    values = sampled(net, 1)[0]
    net.measurement["value"] = values
    net.measurement.loc[2, "std_dev"] = 0.001
    assert propagated(net)[2, 2] ** 0.5 == pytest.approx(0.01 * 0.969 / math.sqrt(3), rel=0.02)
    with pytest.warns(rse.EstimationWarning, match="row 2 of net.measurement.*raised"):
        assert pp.estimate(net, "dwls", meters=METERS)
    rows = net.res_measurement_est
    assert list(rows.index[rows["reason"].str.contains("variance raised")]) == [2]
    assert (rows["status"] == "ok").all()
