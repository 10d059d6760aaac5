"""PMU channels that are zeroed, reversed, on the wrong phase or wrongly scaled."""

import functools

import numpy as np
import pandapower.networks as pn
import pytest

import pp_robust_se as rse
from helpers import complex_voltages

pytestmark = pytest.mark.filterwarnings("ignore::pp_robust_se.EstimationWarning")

# The factors on a phasor's magnitude and angle, and the degrees added to the latter
FAULTS = {
    "zeroed": (0, 0, 0),
    "magnitude zeroed": (0, 1, 0),
    "ratio": (10, 1, 0),
    "reversed": (1, 1, 180),
    "wrong phase": (1, 1, 120),
}


@functools.cache
def metered(name):
    net = getattr(pn, name)()
    pmus = np.random.default_rng(0).choice(net.bus.index, len(net.bus) // 4, replace=False)
    rse.simulate_measurements(net, ends="one", pmus=pmus, seed=0)
    return net


def spoiled_frames(net, kind, fault, count):
    """Yield a phasor's rows and the readings with its fault, for the largest phasors."""
    table, (scale, keep, turn) = net.measurement, FAULTS[fault]
    magnitudes = table.value[table.device.notna() & (table.measurement_type == kind)]
    for row in magnitudes.nlargest(count).index:
        values = table.value.to_numpy(copy=True)
        values[row], values[row + 1] = scale * values[row], keep * values[row + 1] + turn
        yield [row, row + 1], values


@pytest.mark.parametrize("algorithm", ["lnr", "ltsr", "dwls", "hybrid_wlav"])
@pytest.mark.parametrize("kind", ["v", "i"])
@pytest.mark.parametrize("name", ["case39", "case118"])
def test_a_faulty_phasor_costs_no_more_than_its_own_rows(name, kind, algorithm):
    net = metered(name)
    estimator, oracle = rse.Estimator(net, algorithm), rse.Estimator(net, "fast_wls")
    for fault in FAULTS:
        for rows, values in spoiled_frames(net, kind, fault, 6):
            estimator.reset()
            result = estimator.run(values)
            values[rows] = np.nan
            error = abs(complex_voltages(result) - complex_voltages(oracle.run(values))).max()
            assert error < 2e-3, (fault, rows)
            assert (result.status[rows] != "ok").any(), (fault, rows)


@pytest.mark.parametrize(
    ("fault", "every", "angles_only"), [("wrong phase", 2, False), ("zeroed", 3, True)]
)
def test_a_wild_voltage_is_not_mistaken_for_missing_meters(fault, every, angles_only):
    net = metered("case118")
    estimator = rse.Estimator(net, "fast_wls")
    currents = net.measurement.index[net.measurement.measurement_type == "i"]
    silent = currents.difference(currents[::every])
    for _, values in spoiled_frames(net, "v", fault, 29):
        values[silent + 1] = values[currents if angles_only else silent] = np.nan
        estimator.reset()
        result = estimator.run(values)
        assert not result.converged or result.objective > 100 * len(values)
