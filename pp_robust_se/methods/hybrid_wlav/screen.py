"""Tells a faulty channel from a real step in the grid.

Least absolute values reject a phasor only where other phasors outvote it, since the SCADA rows
are made cheap on purpose. Here each phasor is tested against what all other rows predict for it,
in the least-squares form of the same linear problem. A fault is alone in its surprise. In a real
step, other phasors move too.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_robust_se.methods.hybrid_wlav.channels import ALONG, Channels, Sample
from pp_robust_se.methods.hybrid_wlav.least_absolute import LinearSolver, Step
from pp_robust_se.methods.hybrid_wlav.linearization import Linearization
from pp_robust_se.methods.hybrid_wlav.options import HybridWlavOptions
from pp_robust_se.numerics.kernel import Floats, Mask

AGREES = 3.0  # standard deviations
_UNTESTABLE = 1e-6  # of a reading's variance: the least that its residual is granted
_RELATED = 0.02  # of a phasor's surprise: leaving it out changes a neighbour's by more than this
_COMPANY = 0.2  # and a neighbour that keeps this much of it shares the step
_HINT = 0.1  # of its innovation: so much the others predict if they saw the same step
_LOOSE = 2.0  # standard deviations: a wider prediction does not rest on other phasors alone
_WITNESSES = 2  # so many sudden jumps elsewhere make a frame an event
_MUTED = 0.03  # of the SCADA rows' share, where a real step may have outdated them
_PROBES = 24  # per frame; further faults wait for the next one


class Trial(NamedTuple):
    """The least-squares fit of the channels `inside`, and how each channel stands to it."""

    inside: Mask
    fit: Step
    change: Floats  # (channels, 2): what the fit makes of the innovation
    misfit: Floats  # the residual's length, in standard deviations of the reading
    surprise: Floats  # its length in its own standard deviations


class Screen:
    """Chooses the channels of each frame since a scan.

    Attributes
    ----------
    fault : (channels,)
        The misfit for which a channel is kept out, or zero.
    """

    def __init__(
        self, solver: LinearSolver, channels: Channels, options: HybridWlavOptions, inside: Mask
    ) -> None:
        self._solver, self._channels = solver, channels
        self._threshold, self._scada_share = options.phasor_threshold, options.scada_share
        self.fault = np.zeros(len(channels))
        self._inside = inside  # in the last frame
        self._pace = np.full(len(channels), self._threshold / 2)  # the last innovations' size
        self._sharp_pace = self._pace.copy()  # the same, by `Linearization.sharp_size`
        self._owed = np.zeros((len(channels), 2))  # what the state has not yet followed of a step
        self._in_step = np.zeros(len(channels), dtype=bool)

    @property
    def tolerance(self) -> Floats:
        """The size of innovation beyond which each channel has jumped."""
        return self._threshold + 2 * self._pace

    def stirred(self, linear: Linearization) -> Mask:
        """Mark the channels that have jumped, if only in the angle of a weak current."""
        sharp = linear.sharp_size(linear.innovation) > 2 * self._threshold + 3 * self._sharp_pace
        return sharp | (linear.size(linear.innovation) > self.tolerance)

    def vanished(self, linear: Linearization, sample: Sample) -> Mask:
        """Mark the currents that read zero where the last state has a clear flow."""
        channels = self._channels
        clear = self._threshold * channels.std[:, ALONG] * (1 + (sample.value[:, ALONG] != 0))
        return channels.silent(sample) & (abs(linear.predicted) > clear)

    def choose(self, linear: Linearization, sound: Mask, vanished: Mask) -> Trial:
        """Fit those of the `sound` channels that agree, and remember the others."""
        # A channel that is out for a plainer reason gets a fresh hearing when that has passed.
        self.fault[vanished | (~sound & linear.precision.any(axis=1))] = 0.0
        trial = self.trial(linear, sound & ~vanished & (self.fault == 0))
        # The test is wide, since the grid may move. So a small fault must also be seen to shrink.
        shrunk = trial.misfit < np.maximum(0.5 * self.fault, AGREES)
        recovered = shrunk & (trial.surprise < self._threshold)
        size = linear.size(linear.innovation)
        jumped = trial.inside & (size > self.tolerance)
        stirred = trial.inside & self.stirred(linear)
        np.copyto(self._pace, size, where=trial.inside)
        np.copyto(self._sharp_pace, linear.sharp_size(linear.innovation), where=trial.inside)
        explained = linear.explained(trial.change)
        tripped = self._inside & (explained > _HINT) & (np.count_nonzero(jumped) >= _WITNESSES)
        back = sound & ~trial.inside & np.where(vanished, tripped | (explained > 0.5), recovered)
        if back.any():
            trial = self.trial(linear, trial.inside | back)
            self.fault[back] = 0.0
        owed = linear.size(self._owed)
        steady = linear.size(linear.innovation - self._owed) < np.maximum(self._threshold, owed / 2)
        witnesses = stirred & (trial.surprise < self._threshold)
        self._in_step = (steady & (owed > AGREES)) | self._is_event(witnesses)
        final = self._without_loners(linear, trial, jumped)
        np.copyto(self.fault, final.misfit, where=trial.inside & ~final.inside)
        self._inside = final.inside
        self._in_step |= np.count_nonzero(jumped & final.inside) >= _WITNESSES
        return final

    def _is_event(self, witnesses: Mask) -> Mask:
        """Tell for each channel whether enough have jumped at other PMUs than its own."""
        pmu = self._channels.pmu
        own = np.bincount(pmu[witnesses], minlength=self._channels.n_pmus)[pmu]
        return np.count_nonzero(witnesses) - own >= _WITNESSES

    def settle(self, linear: Linearization, fit: Step) -> None:
        """Note how far a frame's fit stays behind the channels that took part in a real step.

        In the next frame nothing else moves, and they would be alone in their surprise.
        """
        behind = self._in_step & self._inside
        self._owed[:] = 0.0
        if behind.any():
            self._owed[behind] = (linear.innovation - linear.change(fit.step))[behind]

    def outvoted(self, linear: Linearization, trial: Trial, fit: Step) -> Mask:
        """Mark the surprising channels that the L1 `fit` has passed by."""
        doubtful = trial.inside & (trial.surprise > self._threshold)
        if not doubtful.any():
            return doubtful
        change = linear.change(fit.step)
        far = linear.size(linear.innovation - change) > 2 * self._threshold
        return doubtful & far & (linear.explained(change) < 0.5)

    def on_phasors(self, linear: Linearization, inside: Mask) -> Trial:
        """Make a trial in which the SCADA rows have next to no say."""
        return self.trial(linear, inside, _MUTED)

    def trial(self, linear: Linearization, inside: Mask, scada: float = 1.0) -> Trial:
        """Fit the channels `inside`, with the SCADA rows' share times `scada`."""
        precision = linear.precision
        fit = self._solver.least_squares(linear.rows(inside, scada * self._scada_share))
        change = linear.change(fit.step)
        x, y = ((linear.innovation - change) * precision).T
        leverage = self._solver.system.site_covariance()[self._channels.site]
        leverage *= precision[:, :, None] * precision[:, None, :]
        (a, b), (_, c) = np.where(inside, -1.0, 1.0) * leverage.transpose(1, 2, 0)
        a = np.maximum(1 + a, 0.0) + _UNTESTABLE
        rest = np.maximum(1 + c - b * b / a, 0.0) + _UNTESTABLE
        surprise = np.sqrt(x * x / a + (y - b / a * x) ** 2 / rest)
        return Trial(inside, fit, change, np.hypot(x, y), surprise)

    def _without_loners(self, linear: Linearization, trial: Trial, jumped: Mask) -> Trial:
        """Leave out, largest first, the surprises that no other channel bears out."""
        cleared = np.zeros(len(trial.inside), dtype=bool)
        for _ in range(_PROBES):
            surprise = trial.surprise * (trial.inside & ~cleared)
            if not (surprise > self._threshold).any():
                break
            worst = int(surprise.argmax())
            inside = trial.inside.copy()
            inside[worst] = False
            without = self.trial(linear, inside)
            related = inside & (abs(without.surprise - trial.surprise) > _RELATED * surprise[worst])
            shared = without.surprise[related] > max(_COMPANY * surprise[worst], AGREES)
            if shared.any() or self._witnessed(linear, worst, without, jumped & inside):
                cleared |= related
                cleared[worst] = True
            else:
                trial = without
        return trial

    def _witnessed(self, linear: Linearization, channel: int, without: Trial, jumped: Mask) -> bool:
        """Tell whether a step may be real although it shows mostly in one channel.

        Then only the SCADA rows speak against it, and other channels have jumped at the same time.
        """
        if (
            self._in_step[channel]
            and self.on_phasors(linear, without.inside).surprise[channel] < self._threshold
        ):
            return True
        distance = linear.size(linear.innovation - without.change)[channel]
        if distance < _LOOSE * without.surprise[channel]:
            return False
        hinted = linear.explained(without.change)[channel] > _HINT
        believed = jumped & (without.surprise < self._threshold)
        return bool(np.count_nonzero(believed) >= _WITNESSES - hinted)
