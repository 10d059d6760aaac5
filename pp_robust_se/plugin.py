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
        Readings are in pu, degrees, MW, Mvar and kA. Bus power is positive for load, and a flow
        into its branch. NaN means "not received". Only the ``res_*_est`` tables change.
    algorithm : str
        A stock name, or one of ours:

        - "ltsr": least trimmed squares [1]. Finds and names faulty meters. Start here.
        - "fast_wls": weighted least squares, with no test for bad data.
        - "lnr": the chi-square and largest normalized residual tests.
        - "dwls": names faulty voltage and current transformers [2].
        - "direct_phasor": linear, from phasors alone [3].
        - "hybrid_wlav": tracks with a few PMUs between SCADA scans [4].
        - "gram": least squares that also marks critical meters and sets [5].
    **options
        Those below. An unknown one is an error.

    Other Parameters
    ----------------
    init : {"flat", "slack", "results"}
        The first two start from the readings, and the last from ``res_bus``.
    tolerance : float, default 1e-6
        Stop when no angle in radians, and no magnitude in pu, changes by more.
    maximum_iterations : int, default 50
        For each fit.
    zero_injection : {"aux_bus", "auto", "zero_pwr_bus"} or list of buses
        The buses held at exactly no injection: none, those with nothing attached, or also those
        whose elements are set to zero. With ``model="3ph"`` the default is "auto".
    fuse_buses_with_bb_switch : "all", None or list of buses
        All give the same estimate.
    model : {"ac", "dc", "3ph"}
        Balanced; angles from P alone; or phase by phase, into ``res_bus_3ph_est`` and the like.
    uncertainty : bool, default False
        Add the standard deviations of voltages, flows and loadings to the tables.
    bus_power_includes_shunts : bool, default False
        Take bus readings as ``res_bus`` has them.
    unobservable : {"raise", "skip"}
        "skip" estimates what can be seen, and leaves the rest NaN.
    forecasts : bool or float, default False
        Fill the gaps between meters with the net's loads and generation. A number is their
        relative scatter, and True is 0.2.
    estimate_taps : bool or list of transformers, default False
        Estimate these tap positions too, into ``res_model_est``.
    model_errors : {"correct", "report", "ignore"}
        ltsr, lnr: estimate with a switch, tap or shunt step that was found wrong put right; only
        list it in ``res_model_est``; or look for none.
    threshold : float, optional
        ltsr: the residual, in standard deviations, beyond which a row disagrees.
    rescale_std_dev : bool, default True
        ltsr: test against the scatter that the readings show, unless `threshold` is given.
    procedure : {"local", "paper", "lts", "max_agreement"}
        ltsr: our search, the paper's, or one of the paper's comparators.
    samples, sample_size, seed : int, optional
        ltsr: the number of random samples, their rows (not for "local"), and their seed.
    rn_max_threshold : float, default 3
        lnr, dwls, hybrid_wlav: no row with a smaller normalized residual is rejected.
    chi2_prob_false : float, default 0.05 (dwls: 0.01)
        lnr, dwls, hybrid_wlav: the chance that sound readings fail the chi-square test.
    meters : MeterModel, optional
        dwls: the accuracy of the instrument transformers.
    covariance : matrix, optional
        dwls: the readings' covariance in their own units, in place of `meters`.
    identification : {"signatures", "paper", "none"}
        dwls: test rows and instruments, follow the paper, or only fit.
    reject_bad_data : bool, default False
        direct_phasor: test each frame, and leave out bad phasors.
    false_alarm_rate : float, default 0.01
        direct_phasor: the share of sound frames in which that test may reject something.
    real_gain, pseudo_measurements : optional
        direct_phasor: the paper's approximations, for comparison.
    tracker : {"wlav", "wls"}
        hybrid_wlav: least absolute values between scans, or least squares.
    scada_weight_divisor : float, default 100
        hybrid_wlav: divides the weight of the SCADA rows between scans.
    remove_bad_data : bool, default True
        hybrid_wlav: test scans and phasors.
    phasor_threshold : float, default 5
        hybrid_wlav: the normalized residual above which a phasor is in doubt between scans.

    Returns
    -------
    bool
        Whether there is an estimate. If not, a warning gives the cause, and the tables are empty.
        Stock algorithms return what they always do.

    Raises
    ------
    MeasurementError
        If rows of ``net.measurement`` are malformed.
    UnobservableError
        If the readings leave some voltages open.
    EstimationError
        If an option is wrong, or the grid cannot be modelled.

    References
    ----------
    1. Weng, Negi, Liu and Ilić, "Robust State-Estimation Procedure using a Least Trimmed Squares
       Pre-processor".
    2. Caro, Conejo, Mínguez, Zima and Andersson, "Multiple Bad Data Identification Considering
       Measurement Dependencies".
    3. Phadke, Thorp and Karimi, "State Estimation with Phasor Measurements".
    4. Göl and Abur, "A Hybrid State Estimator For Systems With Limited Number of PMUs".
    5. Almeida, Asada and Garcia, "Identifying critical sets in state estimation using Gram matrix".

    Examples
    --------
    >>> import pandapower as pp, pandapower.networks as pn, pp_robust_se as rse
    >>> net = pn.case9()
    >>> _ = rse.simulate_measurements(net, seed=0)
    >>> net.measurement.loc[27, "value"] *= -1
    >>> pp.estimate(net, algorithm="ltsr")
    True
    >>> net.res_measurement_est.query("status != 'ok'").fault.to_dict()
    {27: 'sign'}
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
