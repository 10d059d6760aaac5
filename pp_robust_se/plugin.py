"""The one place that hooks into ``pandapower.estimation``.

Stock methods get only a converted case that has lost rows, so registering a solver is not enough.
For our names alone, `StateEstimation.estimate` is replaced; that also serves code which imported
pandapower's ``estimate`` before this package.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
import pandapower
import pandapower.estimation
from pandapower.estimation import state_estimation as stock
from scipy.special import chdtrc

from pp_robust_se.errors import EstimationError, check_choice
from pp_robust_se.estimator import Estimator
from pp_robust_se.grid.branches import Net
from pp_robust_se.methods import METHODS
from pp_robust_se.results.result import Result
from pp_robust_se.results.tables import ELEMENT_TABLES, clear_results


class _Solver:
    """Our entry in pandapower's registry: it only keeps the settings and the outcome."""

    def __init__(self, tolerance: float, maximum_iterations: int, logger: Any = None) -> None:
        self.tolerance, self.max_iterations = tolerance, maximum_iterations
        self.successful, self.iterations, self.obj_func = False, 0, float("nan")


def _run(solver: Any, net: Net, algorithm: str, options: dict[str, Any]) -> Result:
    """Estimate, write the tables, and leave the outcome in `solver`, ours or a stock one.

    On any failure, the tables are left empty.
    """
    solver.successful = False
    options.pop("debug_mode", None)
    if not options.pop("calculate_voltage_angles", True):
        raise EstimationError("Angles are always estimated: drop calculate_voltage_angles.")
    settings = {"tolerance": solver.tolerance, "maximum_iterations": solver.max_iterations}
    try:
        result = Estimator(net, algorithm, **(settings | options)).run()
        result.write(net)
    except BaseException:
        clear_results(net)
        raise
    solver.iterations, solver.obj_func = result.iterations, result.objective
    solver.successful = result.converged
    return result


def _chi2_test(estimation: Any, chi2_prob_false: float = 0.05, **_: Any) -> bool | None:
    """Tell whether there is bad data: rows were rejected, or the rest fit too poorly."""
    result = _run(estimation.solver, estimation.net, estimation.algorithm, {})
    if not result.converged:
        return None
    freedom = result.degrees_of_freedom
    unlikely = bool(freedom) and chdtrc(freedom, result.objective) < chi2_prob_false
    estimation.bad_data_present = bool(unlikely or np.isin(result.status, ("bad", "suspect")).any())
    return estimation.bad_data_present


def _rn_max_test(estimation: Any, rn_max_threshold: float | None = None, **_: Any) -> bool:
    """Estimate without the bad rows, which are marked but not deleted."""
    algorithm = estimation.algorithm
    names = {option.name for option in fields(METHODS[algorithm].options_type)}
    wanted = dict.fromkeys(("threshold", "rn_max_threshold"), rn_max_threshold)
    wanted |= {"reject_bad_data": True}
    if not names & set(wanted):  # the method has no test of its own
        algorithm, names = "lnr", {"rn_max_threshold"}
    options = {name: value for name, value in wanted.items() if name in names and value is not None}
    return _run(estimation.solver, estimation.net, algorithm, options).converged


def _replace_for_our_methods(name: str, ours: Callable[..., Any]) -> None:
    """Have a method of `StateEstimation` call `ours` on objects made with one of our names."""
    original = inspect.unwrap(getattr(stock.StateEstimation, name))

    @functools.wraps(original)
    def dispatch(self: Any, *args: Any, **keywords: Any) -> Any:
        if not isinstance(self.solver, _Solver):
            return original(self, *args, **keywords)
        return ours(self, **inspect.signature(original).bind(None, *args, **keywords).arguments)

    setattr(stock.StateEstimation, name, dispatch)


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
    return _run(_Solver(1e-6, 50), net, algorithm, options).converged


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
            clear_results(self.net, spare=[f"res_{name}_est" for name in ELEMENT_TABLES])
            return original(self, *args, **keywords)
        options = signature.bind(self, *args, **keywords).arguments
        options |= options.pop("opt_vars", {})
        for name in ("self", "algorithm"):
            options.pop(name, None)
        # Explicit start vectors are only hints, and the start from the readings is a better one.
        starts = [options.pop(name, None) for name in ("v_start", "delta_start")]
        if any(isinstance(start, str) and start == "results" for start in starts):
            options.setdefault("init", "results")
        name = algorithm if algorithm in METHODS else self.algorithm
        return _run(self.solver, self.net, name, options).converged

    stock.StateEstimation.__init__, stock.StateEstimation.estimate = check_and_prepare, dispatch
    _replace_for_our_methods("perform_chi2_test", _chi2_test)
    _replace_for_our_methods("perform_rn_max_test", _rn_max_test)
