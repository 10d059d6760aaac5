"""One net and metering plan, prepared for many fits: what every method works on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pp_robust_se.errors import UnobservableError, listing, warn
from pp_robust_se.fitting.balance import Balance
from pp_robust_se.fitting.gauss_newton import Fit, GaussNewton
from pp_robust_se.fitting.pace import Stopping
from pp_robust_se.fitting.phase_uncertainty import phase_std
from pp_robust_se.fitting.start import Start
from pp_robust_se.fitting.uncertainty import FlowStd, flow_std
from pp_robust_se.grid.branches import Net, unfollowed_options
from pp_robust_se.metering.injections import listed_buses
from pp_robust_se.metering.layout import Layout
from pp_robust_se.metering.phases.layout import PhaseLayout
from pp_robust_se.numerics.kernel import Floats, Integers, Mask
from pp_robust_se.numerics.model import Readings
from pp_robust_se.numerics.sparse.gain import GainSystem
from pp_robust_se.observability.coverage import Coverage, cover, restrict
from pp_robust_se.observability.islands import open_branches
from pp_robust_se.observability.phases import release_shares, skip_unseen
from pp_robust_se.observability.plan import Plan
from pp_robust_se.options import Options

_REMEMBERED_COVERAGES = 8
_WRECKED = 10.0  # objective per row
_APPROACH = Stopping(1e-3, 10, rough=True)


class Frame(NamedTuple):
    """The readings of one instant, in internal units."""

    readings: Readings  # with zero weight for the rows that take no part
    received: Mask
    coverage: Coverage
    forecast_verdict: Integers | None = None  # per row: a position in forecasts.VERDICTS


@dataclass
class Solution:
    """What a method found. Masks and arrays have one entry per row; None means "not tested"."""

    frame: Frame
    fit: Fit
    bad: Mask | None = None
    suspect: Mask | None = None
    critical: Mask | None = None
    critical_set: Integers | None = None  # -1 outside any set
    normalized_residual: Floats | None = None
    reasons: list[tuple[Mask | Integers, str]] = field(default_factory=list)  # later ones win
    node_std: Floats | None = None  # (nodes, 2): of the angle, and of ln |V|
    flow_std: FlowStd | None = None
    freedom: int | None = None  # of the chi-square distribution that the objective follows
    tables: dict[str, Any] = field(default_factory=dict)  # further res_*_est tables
    screened: Mask | None = None  # left out before any fit
    faults: list[tuple[Mask | Integers, str]] = field(default_factory=list)  # known to the method
    n_faults: int | None = None  # the rows of one explanation count once
    cost: float = np.inf  # the objective plus the prices of the faults, where these were sought
    price: float = 16.0  # in that cost, of the last gross error
    doubtful: Mask | None = None  # per node: the rival explanations disagree on its voltage
    rescaled: bool = False  # std_dev was found too small, and the frame has other weights
    notes: list[str] = field(default_factory=list)  # warnings, unless a mistake explains them
    poor_fit: str = ""  # why, if it is
    failure: str = ""  # why there is no estimate, if there is none


class Problem:
    """The model, its sparse system, and the last state.

    A method asks for a `frame`, for a `fit` of it, and for the `solution`. `evaluate`, `assess`,
    `row_variance` and `response` tell it more about a state or the latest fit.

    Attributes
    ----------
    layout, network, meters, plan
        The structure, which never changes.
    model, gain, currents
        The measurement model, the normal equations with their latest factor, and the current
        sites, for code with kernels of its own. After using `gain`, call `forget`.
    solver : GaussNewton
        For this package alone.
    weight : (rows,)
        1 / variance, in internal units.
    unusable : list of (mask, reason)
        Rows that never take part. A method may add to it before the first frame.
    state : (variables, 2) or None
        Where the next fit starts.
    wirings : (places,) or None
        With three phases, how the next frames' meters are wired, if not as recorded.
    allocate
        With forecasts, what settles their weights in each frame.
    """

    def __init__(
        self,
        net: Net,
        options: Options,
        layout: Layout | None = None,
        system: GainSystem | None = None,
    ) -> None:
        self.options, self.sn_mva = options, float(net.sn_mva)
        self.layout = layout = layout or (PhaseLayout if options.model == "3ph" else Layout)(
            net, options.zero_injection, options.bus_power_includes_shunts
        )
        self.network, self.meters, self.plan = layout.network, layout.meters, Plan(layout)
        for doubt in unfollowed_options(net, options.model == "dc"):
            warn(doubt)
        # Fused buses keep their separate injections, so the choice changes nothing.
        if not isinstance(options.fuse_buses_with_bb_switch, str | None):
            name = "fuse_buses_with_bb_switch"
            listed_buses(self.network.balanced, name, options.fuse_buses_with_bb_switch)
        self.weight = (self.meters.std_dev * self.meters.scale) ** -2.0
        self._balance = Balance(layout, self.weight)
        self.stopping = Stopping(options.tolerance, int(options.maximum_iterations))
        self.unusable = self._unusable_rows()
        self._first_voltages = None
        if options.init == "results":
            known = (self.network.node_voltages(net, suffix) for suffix in ("", "_est"))
            self._first_voltages = next((found for found in known if found is not None), None)

        n_nodes = self.network.n_nodes
        extra = np.zeros(layout.n_variables, dtype=bool)
        extra[layout.parts] = True
        system = system or GainSystem(layout.pattern, layout.constraints, loose=extra)
        model = layout.dc_model() if options.model == "dc" else layout.ac_model()
        self.solver = GaussNewton(model, system, layout.sites, layout.rows, layout.offsets, n_nodes)
        self.model, self.gain, self.currents = model, system, self.solver.currents
        self._models: list[Any] = [model]
        self._loaded: Floats | None = None  # the values whose forecasts are in those
        self.state: Floats | None = None
        self.wirings: Integers | None = None
        self.allocate: Callable[[Frame], Frame] | None = None
        self._coverages: dict[bytes, tuple[Coverage, Floats]] = {}

    @cached_property
    def start(self) -> Start:
        """What makes first states."""
        model = self._models[0]
        self._models.append(model if self.options.model == "dc" else self.layout.start_model())
        return Start(self.layout, self.gain, *self._models)

    def _unusable_rows(self) -> list[tuple[Mask, str]]:
        meters = self.meters
        found = [
            (meters.at_open_end, "a switch is open there"),
            (~meters.live, "dead or out of service"),
            *meters.set_aside,
        ]
        if self.options.model == "dc":
            found.insert(0, (~meters.in_dc_model, "not in the DC model"))
        return found

    def reset(self) -> None:
        """Forget the last state and the numeric factor."""
        self.state = self.wirings = None
        self.solver.forget()

    def frame(self, values: Floats) -> Frame:
        """Take readings in the table's units, and check that they determine the state."""
        value = values * self.meters.scale
        received = ~np.isnan(value)
        coverage, weight = self.coverage(received)
        if not received.all():
            value[~received] = 0.0
        if self.wirings is not None and self.wirings.any():
            coverage = replace(coverage, pinned=coverage.pinned.copy())
            coverage.pinned[-len(self.wirings) :, 0] = self.wirings
        readings = Readings(value, weight, weight, coverage.held, coverage.binding)
        frame = Frame(readings, received, coverage)
        self._load_forecasts(frame)
        return frame if self.allocate is None else self.allocate(frame)

    def _load_forecasts(self, frame: Frame) -> None:
        """Put a frame's forecasts into the models, where they multiply their groups' factors."""
        if self.meters.forecasts is not None and frame.readings.value is not self._loaded:
            self._loaded = frame.readings.value
            row, _, coefficient = self.meters.forecasts.terms(self._loaded)
            for model in self._models:
                model.load(self.layout.factor_entry, coefficient[self.meters.live[row]])
            self.solver.forget()

    def coverage(self, received: Mask) -> tuple[Coverage, Floats]:
        """Return the coverage and the weights for some received rows. Recent ones are kept."""
        key = np.packbits(received).tobytes()
        found = self._coverages.pop(key, None) or self._cover(received)
        self._coverages[key] = found
        if len(self._coverages) > _REMEMBERED_COVERAGES:
            del self._coverages[next(iter(self._coverages))]
        return found

    def _cover(self, received: Mask) -> tuple[Coverage, Floats]:
        rows = received & ~np.any([mask for mask, _ in self.unusable], axis=0)
        coverage = cover(self.plan, rows, angles_only=self.options.model == "dc")
        if isinstance(self.layout, PhaseLayout):
            release_shares(self.layout, self.plan, coverage)
        unseen = coverage.unseen
        if unseen.any():
            if self.options.unobservable == "raise":
                error = self.unobservable(unseen)
                if not received[~self.meters.is_forecast].any():
                    error.args = (f"No reading was received. {error}",)
                error.branches = open_branches(self.network, coverage.levels(self.plan, rows))
                raise error
            without = skip_unseen if isinstance(self.layout, PhaseLayout) else restrict
            if without(self.plan, coverage).seen.all(axis=1).sum() == 0:
                raise self.unobservable(unseen, skippable=False)
        for doubt in coverage.doubts:
            warn(doubt)

        def suffice(some: Mask) -> bool:
            return bool(coverage.determined(self.plan, some)[coverage.seen].all())

        return coverage, self._balance.limited(self.weight * coverage.rows, suffice)

    def unobservable(self, nodes: Mask, skippable: bool = True) -> UnobservableError:
        """Build the error for some undetermined nodes."""
        network = self.network
        touched = np.flatnonzero(np.repeat(nodes[network.ends].any(axis=1) & network.active, 2))
        buses = network.buses_at(nodes)
        if not buses:  # only inner points: name the buses around them
            around = network.terminal_bus[touched]
            buses = network.bus_labels[np.unique(around[around >= 0])].tolist()
        skip = ', or pass unobservable="skip" to estimate the rest' if skippable else ""
        fill = "" if self.options.forecasts else "use the net's loads with forecasts=True, "
        advice = f"there (rse.suggest_measurements says where), {fill}"
        if self.options.model == "3ph":
            advice = "or loose rows for the P and Q of each phase of the unread customers, "
        return UnobservableError(
            f"The readings do not determine the voltage at {listing('bus', buses)}. Add meters "
            f"{advice}name the buses without load "
            f"in zero_injection{skip}.",
            buses,
        )

    def fit(
        self,
        frame: Frame,
        weight: Floats | None = None,
        start: Floats | None = None,
        stopping: Stopping | None = None,
    ) -> Fit:
        """Fit by weighted least squares, with the frame's weights or the given ones.

        Without a `start`, this tries the last state or the net's results, and then the readings'
        own linear estimate.
        """
        self._load_forecasts(frame)
        readings = frame.readings if weight is None else frame.readings._replace(weight=weight)
        stopping = stopping or self.stopping
        if start is not None:
            return self.solver.fit(readings, start, stopping)
        start = self.state
        if start is None and self._first_voltages is not None:
            start = self.start.from_voltages(self._first_voltages, frame.coverage)
        warm = None
        if start is not None:
            start = self.start.aligned(start, readings, frame.coverage)
            warm = self.solver.fit(readings, start, stopping)
            if warm.converged and not _has_jumped(warm.state, start, self.network.n_nodes):
                return warm
        cold = self.solver.fit(readings, self.cold_start(frame, readings), stopping)
        if warm and warm.converged and (not cold.converged or warm.objective < cold.objective - 1):
            self.solver.forget()
            return warm
        return cold

    def cold_start(self, frame: Frame, readings: Readings, robust: bool = False) -> Floats:
        """Return a first state from the readings alone."""
        self.solver.forget()
        stages = [
            readings._replace(weight=w, nominal=w)
            for w in self._balance.approaches(readings.weight)
        ]
        state = self.start.linear([*stages, readings][0], frame.coverage, robust)
        for stage in () if robust else stages:
            state = self.solver.fit(stage, state, _APPROACH).state
        # An ammeter is content with either direction of a flow, which makes false minima. Fewer
        # of them are left if the ammeters gain their weight gradually.
        ammeters = self.ammeters(readings)
        for share in (1e-4, 1e-2) if len(ammeters) and not robust else ():
            weight = readings.weight.copy()
            weight[ammeters] *= share
            state = self.solver.fit(readings._replace(weight=weight), state, _APPROACH).state
        return state

    def solution(self, frame: Frame, fit: Fit, **findings: Any) -> Solution:
        """Wrap up the latest fit, with its degrees of freedom and, if asked for, uncertainty.

        Raises if the factor lacks pivots that the decoupled analysis had promised.
        """
        if not fit.converged:
            return Solution(frame, fit)
        n_nodes, coverage = self.network.n_nodes, frame.coverage
        lost = (self.gain.dropped & ~coverage.held)[:n_nodes] & coverage.seen
        if lost.any():
            if len(self.currents.sites) and fit.objective > _WRECKED * len(fit.residual):
                # A wild reading has dragged a current to zero, where its angle swamps all else.
                return Solution(frame, fit._replace(converged=False))
            raise self.unobservable(lost[:, 0] | lost[:, 1], skippable=False)
        solution = Solution(frame, fit, freedom=self.freedom(fit), **findings)
        if self.options.uncertainty:
            self.add_uncertainty(solution, self.solver.linearize(fit, drift=1e-7))
        return solution

    def add_uncertainty(self, solution: Solution, system: GainSystem) -> None:
        """Read a solution's standard deviations off a system that was factorized at its state."""
        state, dc = solution.fit.state, self.options.model == "dc"
        if isinstance(self.layout, PhaseLayout):
            solution.node_std, solution.flow_std = phase_std(self.layout, system, state)
        else:
            solution.node_std = node_std(self.layout, system)
            solution.flow_std = flow_std(self.layout, system, state, dc)

    def forget(self) -> None:
        """Drop the numeric factor, so that the next fit makes its own."""
        self.solver.forget()

    def evaluate(self, state: Floats, anchor: Floats | None = None) -> tuple[Floats, Floats]:
        """Return what the sites read in a state, and the Jacobian until the next call."""
        return self.model.evaluate(state, anchor)

    def ammeters(self, readings: Readings) -> Integers:
        """List the rows that read a current whose angle nobody reads."""
        return self.currents.lone_magnitudes(readings)

    def row_variance(self, fit: Fit, drift: float = 1e-4) -> Floats:
        """Return the variance of each row's estimate, from a factor within `drift` of a fit."""
        return self.solver.row_variance(fit, drift)

    def response(self, force: Floats) -> Floats:
        """Return how the rows' estimates follow a weighted change of the readings."""
        return self.solver.response(force)

    def assess(self, readings: Readings, state: Floats) -> Fit:
        """Compare a state with the readings, without moving it."""
        return self.solver.assess(readings, state)

    def freedom(self, fit: Fit) -> int:
        """Return the degrees of freedom of the latest fit's objective."""
        return int(np.count_nonzero(fit.readings.weight)) - self.gain.freedom


def node_std(layout: Layout, system: GainSystem) -> Floats:
    """Read the nodes' standard deviations off a factorized system."""
    variance = system.variable_covariance()[: layout.network.n_nodes].reshape(-1, 4)[:, ::3].copy()
    for node in layout.offsets.node:  # its variable is only the offset from its parent
        chain = [node]
        while layout.parent[chain[-1]] >= 0:
            chain.append(layout.parent[chain[-1]])
        owner = np.tile([0, 1], len(chain))
        summed = system.combination_covariance(np.repeat(chain, 2), owner, np.eye(2)[owner])
        variance[node] = summed.diagonal()
    return np.sqrt(np.maximum(variance, 0.0))


def _has_jumped(state: Floats, start: Floats, n_nodes: int) -> bool:
    """Tell whether a fit went so far from its start that it may have found a false minimum."""
    return bool(abs(state[:n_nodes, 1] - start[:n_nodes, 1]).max() > 0.2)
