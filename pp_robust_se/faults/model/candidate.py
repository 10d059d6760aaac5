"""A possible error of the model, and what it would do to the readings to first order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from pp_robust_se.faults.model.scene import Scene
from pp_robust_se.faults.model.wiring import Element
from pp_robust_se.faults.tuning import TIE
from pp_robust_se.grid.states import Change
from pp_robust_se.numerics.model import POWER

Slopes = dict[int, tuple[complex, complex]]  # by node: to its angle, and to its ln |V|


class Condition(NamedTuple):
    """A complex equation: value + slopes * (change of the state) + terms * parameters = 0."""

    value: complex
    slopes: Slopes
    terms: dict[int, complex]
    slack: float  # the standard deviation with which it holds


class Signature:
    """Free real parameters that shift some sites, and conditions that tie them to the state.

    Attributes
    ----------
    shifts : list of (slot, parameter, change per unit)
    """

    def __init__(self, scene: Scene, size: int) -> None:
        self._scene, self.size = scene, size
        self.shifts: list[tuple[int, int, float]] = []
        self.conditions: list[Condition] = []

    def shift_sites(self, sites: list[tuple[int, float]], parameter: int, power: complex) -> None:
        """Let a parameter add some power to sites, each with its sign."""
        for site, sign in sites:
            self.shifts.append((2 * site, parameter, sign * power.real))
            self.shifts.append((2 * site + 1, parameter, sign * power.imag))

    def shift_flow(self, terminal: int, parameter: int, power: complex, turn: complex = 0j) -> None:
        """Let a parameter add to the power into a terminal, and `turn` to its ln V."""
        scene = self._scene
        kind, sites = scene.problem.layout.sites.kind, scene.wiring.sites_of(terminal)
        self.shift_sites([one for one in sites if kind[one[0]] == POWER], parameter, power)
        for site in (site for site, _ in sites if kind[site] != POWER):
            if now := flow(scene, terminal)[0]:
                relative = power / now - turn
                current = abs(now / scene.voltage[scene.network.ends.flat[terminal]])
                self.shifts.append((2 * site, parameter, -relative.imag))
                self.shifts.append((2 * site + 1, parameter, relative.real * current))

    def free_flow(self, sites: list[tuple[int, float]], first: int) -> dict[int, complex]:
        """Let two parameters be a P and a Q that are added to sites. Returns them as terms."""
        terms = {first: 1 + 0j, first + 1: 1j}
        for parameter, power in terms.items():
            self.shift_sites(sites, parameter, power)
        return terms

    def cut(self, terminal: int, first: int, left: complex = 0j, slack: float = 0.0) -> None:
        """Let two parameters take away all the power into a terminal but what is `left`."""
        scene = self._scene
        kind, sites = scene.problem.layout.sites.kind, scene.wiring.sites_of(terminal)
        terms = self.free_flow([one for one in sites if kind[one[0]] == POWER], first)
        power, slopes = flow(scene, terminal)
        self.conditions.append(Condition(power - left, slopes, terms, slack))


def flow(scene: Scene, terminal: int) -> tuple[complex, Slopes]:
    """Return the power into an active terminal, and its slopes."""
    network = scene.network
    nodes = int(network.ends.flat[terminal]), int(network.ends.flat[terminal ^ 1])
    return power_between(scene, nodes, network.terminal_admittance[terminal].tolist())


def power_between(
    scene: Scene, nodes: tuple[int, int], admittance: Sequence[complex]
) -> tuple[complex, Slopes]:
    """Return V conj(own V + other V') for two nodes and (own, other), and its slopes."""
    here, there = complex(scene.voltage[nodes[0]]), complex(scene.voltage[nodes[1]])
    own = abs(here) ** 2 * admittance[0].conjugate()
    mutual = here * (admittance[1] * there).conjugate()
    slopes = added({nodes[0]: (1j * mutual, 2 * own + mutual)}, {nodes[1]: (-1j * mutual, mutual)})
    return own + mutual, slopes


def added(total: Slopes, more: Slopes) -> Slopes:
    """Add `more` to `total`, in place."""
    for node, (angle, magnitude) in more.items():
        old = total.get(node, (0j, 0j))
        total[node] = old[0] + angle, old[1] + magnitude
    return total


@dataclass
class Candidate:
    """One way in which the model may be wrong.

    Attributes
    ----------
    subject
        The element concerned. Candidates with one subject are variants of one finding.
    changes
        What would mend the net.
    buses
        Where it is, as positions.
    signature
        None if the fit has nothing to say about it.
    steps
        If given, the signature has one parameter: a whole number within these bounds, which is
        still to be added to the values of the changes.
    known : float
        What it gains beyond its signature's gain.
    surcharge : float
        Its price beyond that of one error.
    vague : bool
        The signature flatters it, so only a fit of the changed model can make it a suspect.
    gain, hope
        The fall of the cost, before its own price: to first order, and with an allowance for what
        the first order misses.
    freed
        The rejected rows that it would bring back.
    """

    subject: Element
    changes: tuple[Change, ...]
    buses: tuple[int, ...]
    signature: Signature | None = None
    steps: tuple[float, float] | None = None
    known: float = 0.0
    surcharge: float = 0.0
    vague: bool = False
    opens: bool = False  # the finding is that the subject carries nothing
    transfer: bool = False  # it closes a loop, which a further candidate is to open elsewhere
    gain: float = 0.0
    hope: float = 0.0
    std_dev: float = float("nan")
    freed: list[int] = field(default_factory=list)

    @property
    def tie(self) -> float:
        """By how much it may lose and still be a suspect.

        A step that is just the size of an error is a coincidence, which counts in its favour.
        """
        return 2 * TIE if self.steps else TIE
