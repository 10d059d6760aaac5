"""A day of readings of case14, from pandapower's power flow."""

import copy
import functools

import numpy as np
import pandapower.networks as pn
import pandas as pd

from helpers import fully_metered, solved


@functools.cache
def _day():
    net, flows = pn.case14(), []
    for level in np.linspace(0.6, 1.1, 12):
        net.load.scaling = net.gen.scaling = level
        net.measurement = net.measurement.iloc[:0]
        flows.append(fully_metered(solved(net), std=0.4).measurement.value.to_numpy())
    rows = net.measurement
    rows["name"] = [f"{kind} {label}" for label, kind in rows.measurement_type.items()]
    return net, np.array(flows)


def day(frames=96, seed=0):
    """Return a net, noisy frames in which the load rises and falls, and the exact readings."""
    net, flows = _day()
    net, rng = copy.deepcopy(net), np.random.default_rng(seed)
    exact = flows[abs((np.arange(frames) // 4 + 11) % 22 - 11)]
    values = exact + net.measurement.std_dev.to_numpy() * rng.normal(size=exact.shape)
    times = pd.date_range("2024-02-13", periods=frames, freq="15min", tz="Europe/Berlin")
    return net, pd.DataFrame(values, index=times), pd.DataFrame(exact, index=times)
