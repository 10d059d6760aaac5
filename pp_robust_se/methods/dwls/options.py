"""The options of dwls."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from scipy import special

from pp_robust_se.errors import EstimationError, check_choice, check_number
from pp_robust_se.metering.meter_model import MeterModel, check_meter_model
from pp_robust_se.options import Options


@dataclass(frozen=True, kw_only=True)
class DwlsOptions(Options):
    """See docs/dwls.md."""

    meters: MeterModel | None = None
    covariance: Any = None
    identification: str = "signatures"
    rn_max_threshold: float = 3.0
    chi2_prob_false: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("identification", self.identification, ("signatures", "paper", "none"))
        check_number("rn_max_threshold", self.rn_max_threshold)
        check_number("chi2_prob_false", self.chi2_prob_false, below=1.0)
        if self.meters is not None:
            check_meter_model(self.meters)
            if self.covariance is not None:
                raise EstimationError("meters and covariance both describe the errors: pass one.")

    def unlikely(self, n_tests: int) -> float:
        """Return the statistic that none of so many tests is likely to reach by chance."""
        chance = self.chi2_prob_false / (2 * max(n_tests, 1))
        return max(self.rn_max_threshold, -float(special.ndtri(chance)))

    def excess(self, objective: float, freedom: int) -> float:
        """Return by how much an objective fails the chi-square test; negative if it passes."""
        return objective - float(special.chdtri(max(freedom, 1), self.chi2_prob_false))
