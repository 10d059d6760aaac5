"""Tap positions as further unknowns of the least-squares fit.

The state is eliminated with the factor of the fit. With A the change of the predictions per step,
P = W - W H inv(G) H' W and r the residuals, the Gauss-Newton step of the positions solves

    (A' P A) step = A' W r,

and the inverse of that matrix is their covariance.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pp_robust_se.errors import EstimationError, listing
from pp_robust_se.faults.model.candidate import Signature
from pp_robust_se.faults.model.findings import Finding
from pp_robust_se.faults.model.scene import Scene
from pp_robust_se.faults.model.taps import add_step
from pp_robust_se.faults.model.window import Linearized
from pp_robust_se.faults.model.wiring import Element
from pp_robust_se.fitting.problem import Solution
from pp_robust_se.grid.branches import Net
from pp_robust_se.grid.network import Network
from pp_robust_se.grid.states import Change, value_of
from pp_robust_se.grid.taps import TapChanger, tap_changers
from pp_robust_se.numerics.kernel import Floats

_VAGUE = 0.25  # of its range: a position with a larger standard deviation is undetermined
_FLAT = 1e3  # ranges: the standard deviation of a prior that has no say
_SETTLED, _NOISE = 0.02, 2.0  # standard deviations


def chosen_taps(net: Net, network: Network, choice: bool | Iterable[Any]) -> set[Element]:
    """Return those that `estimate_taps` names, by labels of net.trafo or as (table, label)."""
    known = {one[:2] for one in tap_changers(net, network, idle=True)}
    if not isinstance(choice, Iterable):
        if not known:
            raise EstimationError(
                "estimate_taps is set, but no transformer has a tap changer. One needs tap_pos, "
                "tap_side, tap_changer_type, and a step in percent or degrees."
            )
        return known
    wanted = [tuple(one) if isinstance(one, tuple | list) else ("trafo", one) for one in choice]
    for table, label in wanted:
        if table not in ("trafo", "trafo3w") or label not in net[table].index:
            raise EstimationError(
                f"estimate_taps names {table} {label!r}, which is no transformer of the net."
            )
    for table in ("trafo", "trafo3w"):
        if fixed := [one[1] for one in wanted if one[0] == table and one not in known]:
            raise EstimationError(
                f"estimate_taps names {listing(table, fixed)}, where the tap has no effect. Set "
                f"tap_pos, tap_side, tap_changer_type and a step in net.{table}."
            )
    return known & set(wanted)


class TapFit(NamedTuple):
    """One step of the positions from a scene's fit."""

    changers: list[TapChanger]
    position: Floats  # after the step
    std_dev: Floats  # infinite where undetermined
    settled: bool  # the step is too small to matter
    within_noise: bool
    node_variance: Floats | None  # (nodes, 2): what the positions' errors add

    @property
    def changes(self) -> tuple[Change, ...]:
        """The new positions."""
        pairs = zip(self.changers, self.position.tolist(), strict=True)
        return tuple(Change(one.table, one.label, "tap_pos", at) for one, at in pairs)

    def widen(self, solution: Solution) -> None:
        """Count the positions in a solution's degrees of freedom and uncertainty."""
        if solution.freedom is not None:
            solution.freedom -= int(np.isfinite(self.std_dev).sum())
        if solution.node_std is not None and self.node_variance is not None:
            solution.node_std = np.sqrt(solution.node_std**2 + self.node_variance)

    def findings(self, net: Net) -> list[Finding]:
        """Describe the positions, beside those of the user's net."""
        found = []
        for change, std_dev in zip(self.changes, self.std_dev.tolist(), strict=True):
            key, position = change[:3], change.value
            words = f"the readings cannot determine the tap position of {key[0]} {key[1]}"
            unknown = Finding(*key, value_of(net, *key), np.nan, np.inf, "undetermined", words)
            found.append(unknown.at(position, std_dev) if np.isfinite(std_dev) else unknown)
        return found


def fit_taps(scene: Scene, net: Net, chosen: set[Element]) -> TapFit:
    """Step from the positions of a scene. Undetermined ones keep close to those of `net`."""
    wiring = scene.wiring
    if "free taps" not in wiring.cache:
        found = tap_changers(wiring.net, wiring.network)
        wiring.cache["free taps"] = [one for one in found if one[:2] in chosen]
    changers: list[TapChanger] = wiring.cache["free taps"]
    signature = Signature(scene, len(changers))
    for parameter, changer in enumerate(changers):
        add_step(scene, signature, parameter, changer)
    gain, gradient, moves = normal_equations(Linearized(scene), signature)

    now, span = np.reshape(
        [(one.position, max(one.high - one.low, 4)) for one in changers], (-1, 2)
    ).T
    recorded = np.array([value_of(net, one.table, one.label, "tap_pos") for one in changers])
    std_dev = np.sqrt(abs(np.linalg.inv(gain + np.diag((_FLAT * span) ** -2.0)).diagonal()))
    vague = std_dev > _VAGUE * span
    prior = (np.where(vague, _VAGUE, _FLAT) * span) ** -2.0
    covariance = np.linalg.inv(gain + np.diag(prior))
    step = covariance @ (gradient + prior * (recorded - now))
    step *= min(1.0, 1 / np.max(2 * abs(step) / span, initial=1.0))
    step = np.where([one.whole for one in changers], np.rint(now + step) - now, step)
    settled = step @ gain @ step < _SETTLED**2 and (abs(step) < _SETTLED * span).all()
    variance = (
        None
        if moves is None
        else np.einsum("kvc,kvc->vc", moves, np.tensordot(covariance, moves, 1))
    )
    return TapFit(
        changers,
        now + step,
        np.where(vague, np.inf, std_dev),
        bool(settled),
        bool((abs(step) < _NOISE * std_dev).all()),
        variance,
    )


def normal_equations(
    linear: Linearized, signature: Signature
) -> tuple[Floats, Floats, Floats | None]:
    """Return A' P A and A' W r, and for `uncertainty` how each parameter moves the nodes."""
    scene, system = linear.scene, linear.system
    layout, readings, held = scene.problem.layout, scene.fit.readings, system.constraints.site
    slot, parameter, size = np.reshape(signature.shifts, (-1, 3)).T
    shape = signature.size, 2 * system.n_sites
    shifts = sparse.csr_array((size, (parameter.astype(int), slot.astype(int))), shape=shape)
    weight = layout.rows.by_slot(readings.weight, system.n_sites)
    weight[held] = linear.penalty[:, None] * readings.binding
    force = layout.rows.by_slot(readings.weight * scene.fit.residual, system.n_sites)
    force[held] = linear.constraint_force
    gain, moves = np.empty((signature.size, signature.size)), []
    for number, (first, end) in enumerate(zip(shifts.indptr, shifts.indptr[1:], strict=False)):
        shift = np.zeros_like(weight)
        shift.flat[shifts.indices[first:end]] = shifts.data[first:end]
        step, multiplier = system.solve(
            system.jacobian, weight * shift, shift[held] * readings.binding
        )
        left = weight * (shift - system.multiply(system.jacobian, step))
        left[held] = -multiplier
        gain[number] = shifts @ left.ravel()
        if scene.problem.options.uncertainty:
            layout.offsets.expand(step)
            moves.append(step[: scene.network.n_nodes])
    return (gain + gain.T) / 2, shifts @ force.ravel(), np.array(moves) if moves else None
