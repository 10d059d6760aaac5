"""Gauss-Newton fits of many frames, four at a time, in one compiled loop.

Each lane has its own weights, Jacobian and factor, and starts a frame where its last one ended.
Steps are taken whole: a frame that needs more care fails here, and is left to `GaussNewton`.

Numba's disk cache does not notice edits of the kernels that these call: delete ``__pycache__``.
"""

from __future__ import annotations

import math

from pp_robust_se.fitting.lane_arrays import Exams, ExamWork, Frames, Setting, Work
from pp_robust_se.numerics.kernel import Floats, Integers, Mask, helper, lean_kernel
from pp_robust_se.numerics.lanes import (
    WIDTH,
    add_pair,
    item,
    larger,
    pair,
    set_item,
    set_pair,
    smaller,
    where,
)
from pp_robust_se.numerics.model import (
    add_blocks,
    add_rows,
    compare,
    evaluate_sites,
    scatter,
)
from pp_robust_se.numerics.sparse import ldl
from pp_robust_se.numerics.sparse.blocks import load, store
from pp_robust_se.numerics.sparse.gain import (
    add_transposed_product,
    assemble,
    multiply_blocks,
    sandwich,
)

_DRIFT = 0.02  # a factor made farther away is renewed, and so are the leverages
_NEAR = 1e-4  # one made closer is as good as new
_SLOW = 0.1
_LONGEST_STEP = 0.5
_UNTESTABLE = 1e-6

# The rows of `Work.figures`, which has one number per lane
_SIZE, _ENERGY, _LAST_SIZE, _LAST_ENERGY, _MOVED, _OBJECTIVE, _FREEDOM, _ERROR, _SPREAD = range(9)
N_FIGURES = 9


@lean_kernel
def fit_frames(
    setting: Setting,
    work: Work,
    frames: Frames,
    chosen: Integers,
    more: ExamWork | None,
    exams: Exams | None,
) -> None:
    """Fit the `chosen` frames, (groups, lanes), and test their residuals if there are `exams`."""
    sites, offsets = setting.sites, setting.offsets
    for group in range(len(chosen)):
        renew, moved = _take(setting, work, frames, chosen[group])
        for iteration in range(setting.maximum_iterations + 1):
            if moved or iteration:
                evaluate_sites(
                    sites, work.state, work.anchor, work.voltage, work.values, work.jacobian
                )
                add_blocks(work.jacobian, offsets.entry, offsets.parent_entry)
            _clear(work.force)
            objective = compare(
                setting.rows,
                work.reading,
                work.weight,
                work.values_by_slot,
                work.residual,
                work.force_by_slot,
            )
            set_item(work.figures, _OBJECTIVE, objective)
            going = False
            for lane in range(WIDTH):
                going |= work.iterations[lane] == 0
            if not going or iteration == setting.maximum_iterations:
                break
            if renew:
                _factorize(setting, work)
                if more is not None:
                    for p in range(len(work.jacobian)):
                        store(more.jacobian, p, load(work.jacobian, p))
            _step(setting, work)
            renew = _judge(work, setting.tolerance, iteration + 1)
        _give(work, frames, chosen[group])
        if more is not None and exams is not None:
            _examine(setting, work, more)
            while _next_rejected(exams.rejected, chosen[group], more.left_out):
                _find_ties(setting, work, more)
            _give_exams(more, frames, exams, chosen[group])


@helper
def _clear(pairs: Floats) -> None:
    for i in range(len(pairs)):
        set_pair(pairs, i, (0.0, 0.0))


@helper
def _take(setting: Setting, work: Work, frames: Frames, chosen: Integers) -> tuple[bool, bool]:
    """Put frames into the lanes. Returns whether the factor, and the values, are out of date."""
    values, inside, scale, nominal = frames.values, frames.inside, setting.scale, setting.nominal
    reading, weight, state = work.reading, work.weight, work.state
    renew, moved = False, False
    for row in range(len(scale)):
        for lane in range(WIDTH):
            value = values[chosen[lane], row] * scale[row]
            wanted = nominal[row] if inside[chosen[lane], row] else 0.0
            renew |= wanted != weight[row, lane]
            reading[row, lane], weight[row, lane] = value if abs(value) < 1e100 else 0.0, wanted
    for lane in range(WIDTH):
        frame = chosen[lane]
        given = not math.isnan(frames.state[frame, 0, 0])
        if given or work.iterations[lane] <= 0:
            renew = moved = True
            for i in range(len(state)):
                for k in range(2):
                    state[i, k, lane] = frames.state[frame, i, k] if given else setting.origin[i, k]
        for k in range(len(setting.weak)):
            angle, size = setting.phasors[k, 0], setting.phasors[k, 1]
            site, length = setting.rows.slot[size] >> 1, 0.0
            whole = not math.isnan(values[frame, angle] + values[frame, size])
            if whole and reading[size, lane] < setting.weak[k]:
                length = math.sqrt(nominal[angle] / nominal[size])
            if length > 0 or work.anchor[site, 1, lane] > 0:
                renew = moved = True
            work.anchor[site, 0, lane], work.anchor[site, 1, lane] = reading[angle, lane], length
        work.iterations[lane] = 0
        work.figures[_SIZE, lane] = work.figures[_ENERGY, lane] = 0.0
    _clear(work.multiplier)
    return renew, moved


@helper
def _factorize(setting: Setting, work: Work) -> None:
    """Renew the factors, and count their freedom. A lane that lacks a node's pivot gets NaN."""
    structure, pattern, pivots = setting.structure, setting.pattern, work.pivots
    _clear(work.site_weight)
    scatter(setting.rows.slot, work.weight, work.weight_by_slot)
    for k in range(len(structure.exact_site)):
        penalty = setting.penalty[k, 0], setting.penalty[k, 1]
        set_pair(work.site_weight, structure.exact_site[k], penalty)
    held, binding = setting.held, setting.binding
    assemble(structure, work.jacobian, work.site_weight, held, binding, work.factor, pivots.floor)
    ldl.eliminate_range(pattern, work.factor, pivots, work.column, len(work.x) * 0, len(work.x))
    ldl.join_components(pattern, work.factor, len(work.x) * 0, len(work.x))
    work.counts[0] += 1

    freedom = 0.0
    for row in range(len(work.weight)):
        freedom += where(item(work.weight, row) > 0.0, 1.0, 0.0)
    for j in range(len(work.x)):
        u, _, _, v = load(pivots.size, j)
        freedom -= pivots.sign[j] * (where(abs(u) > 0.0, 1.0, 0.0) + where(abs(v) > 0.0, 1.0, 0.0))
    for node in range(len(work.voltage)):
        u, _, _, v = load(pivots.size, structure.rank[node])
        freedom += where(u > 0.0, 0.0, 0.0 if held[node, 0] else math.nan)
        freedom += where(v > 0.0, 0.0, 0.0 if held[node, 1] else math.nan)
        set_pair(work.factored_state, node, pair(work.state, node))
    set_item(work.figures, _FREEDOM, freedom)


@helper
def _step(setting: Setting, work: Work) -> None:
    """Take a step in every lane, and note its size, its energy and the way from the factor."""
    structure, x, step, figures = setting.structure, work.x, work.step, work.figures
    _clear(x)
    for k in range(len(structure.exact_site)):
        site, (u, v) = structure.exact_site[k], pair(work.multiplier, k)
        a, b = pair(work.values, site)
        a, b = (
            a * (-1.0 if setting.binding[k, 0] else 0.0),
            b * (-1.0 if setting.binding[k, 1] else 0.0),
        )
        set_pair(work.force, site, (setting.penalty[k, 0] * a - u, setting.penalty[k, 1] * b - v))
        set_pair(x, structure.multiplier_rank[k], (a, b))
    add_transposed_product(setting.sites.start, structure.column, work.jacobian, work.force, x)
    energy = ldl.solve(setting.pattern, work.factor, x)
    for k in range(len(structure.exact_site)):
        (u, v), (a, b) = (
            pair(x, structure.multiplier_rank[k]),
            pair(work.values, structure.exact_site[k]),
        )
        add_pair(work.multiplier, k, (u, v))
        energy += 2.0 * (a * u + b * v)
    for variable in range(len(step)):
        set_pair(step, variable, pair(x, structure.rank[variable]))
    add_rows(step, setting.offsets.parent, setting.offsets.node)
    for variable in range(len(step)):
        add_pair(work.state, variable, pair(step, variable))
    size = moved = 0.0
    for node in range(len(work.voltage)):
        (u, v), (a, b) = pair(step, node), pair(work.state, node)
        c, d = pair(work.factored_state, node)
        size, moved = (
            larger(size, larger(abs(u), abs(v))),
            larger(moved, larger(abs(a - c), abs(b - d))),
        )
    set_item(figures, _LAST_SIZE, item(figures, _SIZE))
    set_item(figures, _LAST_ENERGY, item(figures, _ENERGY))
    set_item(figures, _SIZE, size)
    set_item(figures, _ENERGY, abs(energy))
    set_item(figures, _MOVED, moved)


@helper
def _judge(work: Work, tolerance: float, iterations: int) -> bool:
    """Mark the lanes that are done or lost. Returns whether to renew the factor."""
    figures, renew = work.figures, False
    for lane in range(WIDTH):
        size, energy, last = figures[_SIZE, lane], figures[_ENERGY, lane], figures[_LAST_SIZE, lane]
        if not (size < _LONGEST_STEP and math.isfinite(energy + figures[_FREEDOM, lane])):
            work.iterations[lane] = -1
        if work.iterations[lane] == 0:
            rate, moved = size / last if size < last else 1.0, figures[_MOVED, lane]
            settled = energy * rate**2 < (1e3 * tolerance) ** 2
            stalled = last > 0 and energy > 0.25 * figures[_LAST_ENERGY, lane]
            # The first steps shrink faster than the last, so the rate gets little credit.
            if size * larger(rate, _SLOW) < 0.02 * tolerance and (settled or stalled):
                work.iterations[lane] = iterations
            else:
                renew |= moved > _DRIFT or (last > 0 and rate > _SLOW and moved > _NEAR)
    return renew


@helper
def _give(work: Work, frames: Frames, chosen: Integers) -> None:
    """Store the lanes' fits. One whose magnitudes are beyond reason has failed."""
    for lane in range(WIDTH):
        frame, sound = chosen[lane], work.iterations[lane] > 0
        for node in range(len(work.voltage)):
            sound &= abs(work.state[node, 1, lane]) < 1.0
        for i in range(len(work.state)):
            for k in range(2):
                frames.state[frame, i, k] = work.state[i, k, lane] if sound else math.nan
        frames.iterations[frame] = work.iterations[lane] = work.iterations[lane] if sound else -1
        frames.objective[frame] = work.figures[_OBJECTIVE, lane] if sound else math.nan
        frames.freedom[frame] = int(work.figures[_FREEDOM, lane]) if sound else 0


@helper
def _examine(setting: Setting, work: Work, more: ExamWork) -> None:
    """Scale the residuals of the frames that were just fitted, and find their sensitivity."""
    nominal, slot = setting.nominal, setting.rows.slot
    if work.counts[1] != work.counts[0]:
        work.counts[1], size = work.counts[0], len(work.x)
        ldl.invert_range(setting.pattern, work.factor, more.inverse, more.front, size * 0, size)
        sandwich(setting.structure.layout, more.jacobian, more.inverse, more.covariance)
        for row in range(len(slot)):
            u, _, _, v = load(more.covariance, slot[row] >> 1)
            leverage = nominal[row] * (v if slot[row] & 1 else u)
            inside = item(work.weight, row) > 0.0
            set_item(more.sensitivity, row, 1.0 + where(inside, -leverage, leverage))
    for row in range(len(slot)):
        scaled, own = (
            item(work.residual, row) * math.sqrt(nominal[row]),
            item(more.sensitivity, row),
        )
        set_item(more.scaled, row, scaled)
        set_item(more.normalized, row, where(own > _UNTESTABLE, abs(scaled) / math.sqrt(own), 0.0))
        set_item(more.tie, row, math.inf)
    for lane in range(WIDTH):
        more.left_out[lane] = -1


@helper
def _give_exams(more: ExamWork, frames: Frames, exams: Exams, chosen: Integers) -> None:
    for lane in range(WIDTH):
        frame = chosen[lane]
        for row in range(len(more.tie)):
            exams.scaled[frame, row] = more.scaled[row, lane]
            takes_part = frames.inside[frame, row] | exams.rejected[frame, row]
            exams.sensitivity[frame, row] = more.sensitivity[row, lane] if takes_part else 0.0
            exams.normalized[frame, row] = more.normalized[row, lane] if takes_part else 0.0
            exams.tie[frame, row] = more.tie[row, lane]


@helper
def _next_rejected(rejected: Mask, chosen: Integers, left_out: Integers) -> bool:
    """Advance each lane to its next rejected row, or beyond the last row."""
    found = False
    for lane in range(WIDTH):
        row = left_out[lane] + 1
        while row < rejected.shape[1] and not rejected[chosen[lane], row]:
            row += 1
        left_out[lane] = row
        found |= row < rejected.shape[1]
    return found


@helper
def _find_ties(setting: Setting, work: Work, more: ExamWork) -> None:
    """Lower `tie` by exchanging each lane's `left_out` row with every row of its fit."""
    nominal, slot, figures = setting.nominal, setting.rows.slot, work.figures
    start, column = setting.sites.start, setting.structure.column
    _clear(work.force)
    _clear(work.x)
    for lane in range(WIDTH):
        row, figures[_ERROR, lane], figures[_SPREAD, lane] = more.left_out[lane], 0.0, 1.0
        if row < len(slot):
            work.force_by_slot[slot[row], lane] = math.sqrt(nominal[row])
            figures[_ERROR, lane] = more.scaled[row, lane]
            figures[_SPREAD, lane] = 1.0 / more.sensitivity[row, lane]
    add_transposed_product(start, column, more.jacobian, work.force, work.x)
    ldl.solve(setting.pattern, work.factor, work.x)
    multiply_blocks(start, column, more.jacobian, work.x, work.force)
    error, spread, least = item(figures, _ERROR), item(figures, _SPREAD), math.inf
    for row in range(len(slot)):
        shared = item(work.force_by_slot, slot[row]) * math.sqrt(nominal[row])
        own, scaled = larger(item(more.sensitivity, row), _UNTESTABLE), item(more.scaled, row)
        # The row's residual and what its variance would gain, if the rejected row came back
        residual, gained = scaled - shared * error * spread, shared * shared * spread
        cost = error * error * spread + scaled * scaled / own - residual * residual / (own + gained)
        cost = where(gained > _UNTESTABLE, cost, math.inf)
        cost = where(item(work.weight, row) > 0.0, cost, math.inf)
        set_item(more.tie, row, smaller(cost, item(more.tie, row)))
        least = smaller(least, cost)
    set_item(figures, _ERROR, least)
    for lane in range(WIDTH):
        if more.left_out[lane] < len(slot):
            more.tie[more.left_out[lane], lane] = figures[_ERROR, lane]
