"""The options of LTSR."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pp_robust_se.errors import EstimationError, check_choice, check_number
from pp_robust_se.options import ModelErrorOptions


@dataclass(frozen=True, kw_only=True)
class LtsrOptions(ModelErrorOptions):
    """See docs/ltsr.md. None stands for the procedure's own default."""

    procedure: str = "local"
    threshold: float | None = None
    samples: int | None = None
    sample_size: int | None = None
    seed: int | None = 0
    rescale_std_dev: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("procedure", self.procedure, ("local", "paper", "lts", "max_agreement"))
        for name in ("threshold", "samples", "sample_size"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name))
        for name in ("samples", "sample_size", "seed"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | np.integer) and value >= 0):
                raise EstimationError(f"{name} must be a whole number, but is {value!r}.")
        if self.sample_size is not None and self.procedure == "local":
            raise EstimationError('sample_size needs whole-grid samples: add procedure="paper".')
