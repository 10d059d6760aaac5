"""Grids and spoiled readings that the benchmarks and the tests share."""

import numpy as np

import pp_robust_se as rse


class Scenario:
    """A fully metered net, with fresh noise and errors on demand."""

    def __init__(self, net, **plan):
        rse.simulate_measurements(net, noise=False, **plan)
        self.net = net
        self.exact = net.measurement["value"].to_numpy(copy=True)
        self.std_dev = net.measurement["std_dev"].to_numpy()
        self.vm_pu, self.va_degree = net.res_bus[["vm_pu", "va_degree"]].to_numpy().T

    def noisy(self, random):
        return self.exact + self.std_dev * random.standard_normal(len(self.exact))

    def gross(self, random, count):
        """Readings with `count` errors of 4 to 40 sigma, and their rows."""
        values, rows = self.noisy(random), random.choice(len(self.exact), count, replace=False)
        size = random.uniform(4, 40, count) * random.choice([-1, 1], count)
        values[rows] += size * self.std_dev[rows]
        return values, rows

    def conforming(self, random, count):
        """At `count` buses, the two rows most sensitive to the angle agree on a false one."""
        values, rows = self.noisy(random), []
        for bus in random.choice(len(self.vm_pu), count, replace=False):
            slope = self._angle_slope(bus)
            pair = np.argsort(-abs(slope), kind="stable")[:2]
            shift = 30 * random.choice([-1, 1]) / abs(slope[pair[0]])
            values[pair] += shift * slope[pair] * self.std_dev[pair]
            rows += list(pair)
        return values, np.unique(rows)

    def _angle_slope(self, bus):
        from pp_robust_se.metering.layout import Layout

        if not hasattr(self, "_layout"):
            self._layout = Layout(self.net)
        layout = self._layout
        voltage = layout.network.node_voltages(self.net)
        state = np.column_stack([np.angle(voltage), np.log(abs(voltage))])
        before = layout.ac_model().evaluate(state)[0]
        state[layout.network.bus_node[bus], 0] += 1e-7
        change = layout.ac_model().evaluate(state)[0] - before
        return change.ravel()[layout.rows.slot] / 1e-7 / self.std_dev

    def squared_error(self, result):
        """The mean squared error per state, in pu and radians."""
        turn = np.radians((result.va_degree - self.va_degree + 180) % 360 - 180)
        return np.nanmean((result.vm_pu - self.vm_pu) ** 2 + turn**2) / 2

    def compare(self, draw, trials, estimators, seed=0):
        """For each estimator: its error over the oracle's, and the shares of rows it marked."""
        random, oracle = np.random.default_rng(seed), rse.Estimator(self.net, "fast_wls")
        totals, floor, counts = {name: np.zeros(3) for name in estimators}, 0.0, np.zeros(2)
        for _ in range(trials):
            values, rows = draw(random)
            spoiled = np.isin(np.arange(len(values)), rows)
            try:
                floor += self.squared_error(oracle.run(np.where(spoiled, np.nan, values)))
            except rse.UnobservableError:
                continue
            counts += spoiled.sum(), (~spoiled).sum()
            for name, estimator in estimators.items():
                estimator.reset()
                result = estimator.run(values)
                marked = np.isin(result.status, ["bad", "suspect"])
                totals[name] += (
                    self.squared_error(result),
                    *(marked @ np.c_[spoiled, ~spoiled].astype(int)),
                )
        return {name: total / [floor, *np.maximum(counts, 1)] for name, total in totals.items()}


def daily_cycle(net, steps=96):
    """Return exact readings, (steps, rows), of a metered net over a day of load."""
    load = 0.8 + 0.2 * np.sin(2 * np.pi * np.arange(steps) / steps)
    return rse.simulate_series(net, load, scan_every=1, noise=False).frames.to_numpy()


def troubled(net, day, first, count, random, gaps=0.01):
    """Return noisy frames of a `daily_cycle`, with gaps and five faulty meters, and those rows.

    One meter is reversed, one reads ten times too high, one is frozen, one is 6 sigma off, and one
    scatters by 8 sigma.
    """
    meters = net.measurement
    std_dev = meters["std_dev"].to_numpy()
    strong = np.flatnonzero((meters["measurement_type"] == "p") & (abs(day).min(0) > 10 * std_dev))
    rows = strong[np.linspace(0, len(strong) - 1, 7).astype(int)[1:-1]]
    values = day[(first + np.arange(count)) % len(day)]
    values += std_dev * random.standard_normal(values.shape)
    values[:, rows[:2]] *= [-1, 10]
    values[:, rows[2]] = day[0, rows[2]]
    values[:, rows[3]] += 6 * std_dev[rows[3]]
    values[:, rows[4]] += 8 * std_dev[rows[4]] * random.standard_normal(count)
    values[random.random(values.shape) < gaps] = np.nan
    return values, rows
