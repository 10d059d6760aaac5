"""Thin metering, the faults of real meters, and a wrong std_dev.

``python benchmarks/field_faults.py [FRAMES]``. The oracle is WLS without the faulty rows. A frame
is *wrong* if a bus is off by over 0.01 pu and five times the oracle's worst, and *silent* if there
is no warning and that bus is not `doubtful`. The exit status is 1 if a target is missed.
"""

import sys
import warnings

import numpy as np
import pandapower.networks as pn
import pandas as pd

import pp_robust_se as rse
from pp_robust_se.simulate.field import plant

GRIDS = ["case118", "case1354pegase", "1-HV-mixed--0-no_sw", "mv_oberrhein", "1-LV-rural2--0-no_sw"]
FAULTS = {"none": 0, "gross": 0.02, "sign": 0.01, "scale": 0.01, "zero": 0.02, "swapped": 0.01}
FAULTS |= {"implausible": 0.02, "station": 1, "stale": 1}


class Field:
    """One grid with one thin metering plan."""

    def __init__(self, net, seed=0):
        rse.simulate_measurements(net, plan="field", noise=False, seed=seed)
        self.net, self.truth = net, voltages(net.res_bus)
        self.exact, self.std_dev = net.measurement[["value", "std_dev"]].to_numpy(copy=True).T
        self.oracle = self.estimator("fast_wls")

    def estimator(self, algorithm="ltsr", std_dev_factor=1.0, **options):
        self.net.measurement["std_dev"] = self.std_dev * std_dev_factor
        estimator = rse.Estimator(self.net, algorithm, zero_injection="auto", **options)
        self.net.measurement["std_dev"] = self.std_dev
        return estimator

    def draw(self, fault, random):
        """Return readings, and the fault planted in each."""
        table = self.net.measurement.assign(value=random.normal(self.exact, self.std_dev))
        plant(self.net, table, {} if fault in ("none", "gross") else {fault: FAULTS[fault]}, random)
        values, planted = table["value"].to_numpy(copy=True), table["planted"].to_numpy()
        if fault == "gross":
            real = np.flatnonzero(~table["name"].str.startswith("forecast_"))
            rows = random.choice(real, max(1, round(FAULTS[fault] * len(real))), replace=False)
            size = random.uniform(10, 40, len(rows)) * random.choice([-1, 1], len(rows))
            values[rows], planted[rows] = values[rows] + size * self.std_dev[rows], "gross"
        return values, planted

    def trials(self, estimator, fault, frames, seed=0):
        """Return one row of scores for each frame that the oracle can estimate."""
        random, scores = np.random.default_rng([seed, list(FAULTS).index(fault)]), []
        for _ in range(frames):
            values, planted = self.draw(fault, random)
            estimator.reset()
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always", rse.EstimationWarning)
                try:
                    best = self.oracle.run(np.where(planted == "", values, np.nan))
                except rse.UnobservableError:
                    continue
                said.clear()
                result = estimator.run(values)
            error, least = (abs(voltages(one) - self.truth) for one in (result, best))
            wrong = result.converged and np.nanmax(error) > max(0.01, 5 * np.nanmax(least))
            bad = result.status == "bad"
            plain = bad & (planted != "") & (abs(values - self.exact) > 8 * self.std_dev)
            scores.append(
                {
                    "fault": fault,
                    "failed": not result.converged,
                    "wrong": wrong,
                    "silent": wrong
                    and not said
                    and self.net.bus.index[np.nanargmax(error)] not in result.doubtful,
                    "warned": bool(said),
                    "error": np.nanmean(error**2) if result.converged else np.nan,
                    "oracle": np.nanmean(least**2),
                    "rejected": plain.sum(),
                    "named": (result.fault == planted)[plain].sum(),
                    "blamed": bad[planted == ""].mean(),
                }
            )
        return pd.DataFrame(scores)


def voltages(table):
    return np.asarray(table.vm_pu) * np.exp(1j * np.radians(np.asarray(table.va_degree)))


def summary(runs):
    return pd.Series(
        {
            "frames": len(runs),
            **runs[["failed", "wrong", "silent", "warned"]].sum(),
            "p90": (runs["error"] / runs["oracle"]).quantile(0.9),
            "named": runs["named"].sum() / max(runs["rejected"].sum(), 1),
        }
    )


def main(frames=20):
    import simbench

    runs, met = [], True
    for name in GRIDS:
        field = Field(simbench.get_simbench_net(name) if name[0] == "1" else getattr(pn, name)())
        estimator = field.estimator()
        runs += [field.trials(estimator, fault, frames) for fault in FAULTS]
    runs = pd.concat(runs)
    total = summary(runs)
    table = pd.DataFrame(
        {fault: summary(part) for fault, part in runs.groupby("fault", sort=False)}
    )
    print(table.assign(all=total).T.round(3).to_string())
    met &= not total["failed"] and not table.at["warned", "none"] and total["p90"] <= 1.5
    met &= total["wrong"] <= 0.015 * len(runs) and total["silent"] <= 0.002 * len(runs)
    met &= total["named"] >= 0.9

    print("\ncase118 with 2 % gross errors, and every std_dev times a factor")
    field = Field(pn.case118())
    for factor in (0.2, 1 / 3, 0.5, 0.7, 1, 1.5, 2, 3, 5):
        runs = field.trials(field.estimator(std_dev_factor=factor), "gross", 2 * frames)
        ratio, blamed = runs["error"].sum() / runs["oracle"].sum(), runs["blamed"].mean()
        print(
            f"{factor:5.2f}: {ratio:.2f} of the oracle's squared error, {blamed:.3%} of sound rows "
            f"rejected, warned in {runs['warned'].mean():.0%}"
        )
        met &= ratio <= 1.3 and blamed <= 0.005
    return not met


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sys.exit(main(*map(int, sys.argv[1:])))
