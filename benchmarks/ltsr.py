"""Accuracy under bad data: ``python benchmarks/ltsr.py``.

The oracle is WLS without the bad rows. The exit status is 1 if ltsr misses a target.
"""

import functools
import sys
import warnings

import pandapower.networks as pn

import pp_robust_se as rse
from scenarios import Scenario

# grid, kind of error, how many, frames, ltsr's target. case118 shows a limit: see docs/ltsr.md.
EXPERIMENTS = [
    ("case39", "gross", 3, 1000, 1.2),
    ("case39", "gross", 12, 1000, 1.2),
    ("case39", "gross", 30, 1000, 1.25),
    ("case39", "conforming", 3, 1000, 1.3),
    ("case118", "gross", 110, 200, None),
    ("case118", "conforming", 10, 200, None),
    ("case9241pegase", "gross", 919, 10, 1.25),
]


def main():
    print("Mean squared error over the oracle's; bad and good rows that ltsr marked")
    met = True
    for name, kind, count, frames, target in EXPERIMENTS:
        scenario = Scenario(getattr(pn, name)())
        estimators = {key: rse.Estimator(scenario.net, key) for key in ("fast_wls", "lnr", "ltsr")}
        draw = functools.partial(getattr(scenario, kind), count=count)
        scores = scenario.compare(draw, frames, estimators)
        errors = "  ".join(f"{key} {score[0]:6.2f}" for key, score in scores.items())
        ratio, found, false = scores["ltsr"]
        met &= target is None or ratio <= target
        print(
            f"{name:15}{len(scenario.exact):6} rows {count:4} {kind:11}{errors} (target {target})"
            f"  {found:.1%}  {false:.3%}",
            flush=True,
        )
    return not met


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sys.exit(main())
