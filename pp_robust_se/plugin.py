"""The one place that hooks into ``pandapower.estimation``.

Stock methods get only a converted case that has lost rows, so registering a solver is not enough.
For our names alone, `StateEstimation.estimate` is replaced; that also serves code which imported
pandapower's ``estimate`` before this package.
"""

from __future__ import annotations

import functools
import inspect
from typing import Any

import pandapower
import pandapower.estimation
from pandapower.estimation import state_estimation as stock

from pp_robust_se.errors import EstimationError, check_choice
from pp_robust_se.estimator import Estimator
from pp_robust_se.grid.branches import Net
from pp_robust_se.methods import METHODS
from pp_robust_se.results.tables import clear_results


class _Solver:
    """Our entry in pandapower's registry: it only keeps the settings and the outcome."""

    def __init__(self, tolerance: float, maximum_iterations: int, logger: Any = None) -> None:
        self.tolerance, self.max_iterations = tolerance, maximum_iterations
        self.successful, self.iterations, self.obj_func = False, 0, float("nan")

    def run(self, net: Net, algorithm: str, options: dict[str, Any]) -> bool:
        """Estimate and write the tables. On any failure, they are left empty."""
        self.successful = False
        options.pop("debug_mode", None)
        if not options.pop("calculate_voltage_angles", True):
            raise EstimationError("Angles are always estimated: drop calculate_voltage_angles.")
        settings = {"tolerance": self.tolerance, "maximum_iterations": self.max_iterations}
        try:
            result = Estimator(net, algorithm, **(settings | options)).run()
            result.write(net)
        except BaseException:
            clear_results(net)
            raise
        self.iterations, self.obj_func = result.iterations, result.objective
        self.successful = result.converged
        return result.converged


def estimate(net: Net, algorithm: str = "wls", *args: Any, **options: Any) -> Any:
    """Estimate the state of a net from ``net.measurement``, and fill its ``res_*_est`` tables.

    Takes the arguments of ``pandapower.estimation.estimate``, and passes stock algorithms on to it.

    Parameters
    ----------
    net : pandapowerNet
    algorithm : str
        "fast_wls", "lnr", "ltsr", "dwls", "hybrid_wlav", "direct_phasor", "gram", or a stock name.
    **options
        ``init``, ``tolerance``, ``maximum_iterations``, ``zero_injection``,
        ``fuse_buses_with_bb_switch``, and the method's own.

    Returns
    -------
    bool
        Whether it converged. Stock algorithms return what they always do.
    """
    if algorithm not in list(stock.ALGORITHM_MAPPING):
        clear_results(net)
        check_choice("algorithm", algorithm, list(stock.ALGORITHM_MAPPING))
    if algorithm not in METHODS:
        return stock.estimate(net, algorithm, *args, **options)
    if args:
        names = list(inspect.signature(stock.estimate).parameters)[2:-1]
        options = dict(**dict(zip(names[: len(args)], args, strict=True)), **options)
    return _Solver(1e-6, 50).run(net, algorithm, options)


def install() -> None:
    """Register the methods and provide ``pp.estimate``. A second call changes nothing."""
    stock.ALGORITHM_MAPPING.update(dict.fromkeys(METHODS, _Solver))
    pandapower.estimate = pandapower.estimation.estimate = estimate
    prepare = inspect.unwrap(stock.StateEstimation.__init__)

    @functools.wraps(prepare)
    def check_and_prepare(*args: Any, **keywords: Any) -> None:
        given = inspect.signature(prepare).bind(*args, **keywords).arguments
        check_choice("algorithm", given.get("algorithm", "wls"), list(stock.ALGORITHM_MAPPING))
        prepare(*args, **keywords)

    original = inspect.unwrap(stock.StateEstimation.estimate)
    signature = inspect.signature(original)

    @functools.wraps(original)
    def dispatch(self: Any, *args: Any, **keywords: Any) -> Any:
        algorithm = keywords.get("algorithm")
        if algorithm not in METHODS and not isinstance(self.solver, _Solver):
            clear_results(self.net, ["res_measurement_est", "res_instrument_est"])  # only ours
            return original(self, *args, **keywords)
        options = signature.bind(self, *args, **keywords).arguments
        options |= options.pop("opt_vars", {})
        for name in ("self", "algorithm"):
            options.pop(name, None)
        # Explicit start vectors are only hints, and the start from the readings is a better one.
        starts = [options.pop(name, None) for name in ("v_start", "delta_start")]
        if any(isinstance(start, str) and start == "results" for start in starts):
            options.setdefault("init", "results")
        solver = self.solver
        if not isinstance(solver, _Solver):
            solver = _Solver(solver.tolerance, solver.max_iterations)
        return solver.run(self.net, algorithm if algorithm in METHODS else self.algorithm, options)

    stock.StateEstimation.__init__, stock.StateEstimation.estimate = check_and_prepare, dispatch
