"""Newton's step from Gauss-Newton's, for fits whose residuals are too large for the latter.

With loose forecasts or ammeters, the curvature S of the model, weighted by the forces on the
sites, is not small against the gain matrix G, and Gauss-Newton crawls or swings. Conjugate
gradients solve (G - S) step = gradient with G's factor as the preconditioner, which also keeps
the step on the constraints. Products with S are differences of Jacobians, so any model will do.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pp_robust_se.numerics.kernel import Floats, dot
from pp_robust_se.numerics.sparse.gain import GainSystem

_MOST_PRODUCTS = 40
_ACCURACY = 1e-3  # of the squared residual


def newton_step(
    system: GainSystem, step: Floats, bend: Callable[[Floats], Floats], radius: float
) -> Floats:
    """Improve the solution `step` of G step = gradient. `bend` multiplies by S.

    The change is at most `radius` standard deviations, which matters where G - S is not positive.
    """
    residual = bend(step)
    direction = system.solve_gradient(residual)
    gain_direction = residual  # G direction, by recurrence
    length = first_length = dot(residual, direction)
    for _ in range(_MOST_PRODUCTS):
        if not length > _ACCURACY * first_length:
            break
        product = gain_direction - bend(direction)
        curvature = dot(direction, product)
        norm = np.sqrt(abs(dot(direction, gain_direction)))
        if curvature * radius <= length * norm:
            return step + radius / norm * direction
        share = length / curvature
        step, radius = step + share * direction, np.sqrt(max(radius**2 - (share * norm) ** 2, 0.0))
        residual = residual - share * product
        solved = system.solve_gradient(residual)
        old_length, length = length, dot(residual, solved)
        direction = solved + length / old_length * direction
        gain_direction = residual + length / old_length * gain_direction
    return step
