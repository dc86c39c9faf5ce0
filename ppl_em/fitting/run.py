"""The state of one start. It never changes: each step or move returns another."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ppl_em.fitting.anderson import Acceleration
from ppl_em.fitting.funnels import Sighting
from ppl_em.fitting.history import History
from ppl_em.fitting.records import Edges
from ppl_em.fitting.stepping import Estimate, Step, Stepper, same_support
from ppl_em.updates.bound import Expectations, Statistics
from ppl_em.updates.derivation import Derivation


def unobserved(run: "Run") -> None:
    """The default observer, which does nothing."""


@dataclass(frozen=True, eq=False)
class Run:
    """One start, as far as it has come.

    Attributes:
        stepper: How it takes steps, and on which rows.
        estimate: Where it stands.
        max_passes: The limit on `num_passes`.
        number: Its place among the starts of a search. A trial has none.
        observer: It is shown the run after each new estimate, for the progress bar and in case of Ctrl-C.
        history: The objective of each estimate on these rows. It never falls, and begins anew if the entries that have
            no mode change.
        earlier_history: The history from the rows, or the pilot, that it was on before.
        num_passes: The passes of its steps and leaps over these rows, and one for each move that it has made.
        converged: Whether its last iteration stopped by the tolerance.
        proven_tolerance: The tolerance to which the estimate has converged on strong evidence, if any.
        num_departures: How many moves it has made that the other starts do not get.
        edges: Its entries at an infinite edge, as of when it was last examined.
        acceleration: What its leaps have learned.
        sightings: For each scale that could slide to zero, how it stood when it was last looked at.
    """

    stepper: Stepper
    estimate: Estimate
    max_passes: float = np.inf
    number: int | None = None
    observer: Callable[["Run"], None] = unobserved
    history: History = field(default_factory=History)
    earlier_history: History = field(default_factory=History)
    num_passes: int = 0
    converged: bool = False
    proven_tolerance: float = np.inf
    num_departures: int = 0
    edges: Edges = field(default_factory=Edges)
    acceleration: Acceleration = field(default_factory=Acceleration)
    sightings: dict[tuple[str, str], Sighting] = field(default_factory=dict)

    @property
    def derivation(self) -> Derivation:
        return self.stepper.solver.derivation

    @property
    def objective(self) -> float:
        return self.history.latest

    @property
    def latest_history(self) -> History:
        """The history on its present rows, or on those that it had before if it has taken no step on these."""
        return self.history or self.earlier_history

    @property
    def passes_left(self) -> float:
        return self.max_passes - self.num_passes

    def pace(self, num_steps: int) -> float:
        """The largest gain in its last few steps."""
        return float(np.diff(self.history.last(num_steps + 1)).max(initial=0.0))

    def expected(self) -> Expectations:
        """What an E-step needs from the run's state, such as the expected natural parameters."""
        return self.stepper.solver.expectations(self.estimate.state, self.estimate.statistics)

    def continued_by(self, stepper: Stepper) -> "Run":
        """The run on another stepper's rows or problem, as if its statistics so far were a start."""
        return replace(
            self,
            stepper=stepper,
            history=History(),
            earlier_history=self.latest_history,
            num_passes=0,
            converged=False,
            proven_tolerance=np.inf,
        )

    def after(self, step: Step) -> "Run":
        """The run at the step's estimate, with the step's passes counted."""
        run = replace(
            self,
            stepper=step.stepper,
            estimate=step.estimate,
            history=self.history.then(step.estimate.objective),
            num_passes=self.num_passes + step.estimate.num_passes,
            proven_tolerance=np.inf,
        )
        self.observer(run)
        return run

    def leap_from(self, estimate: Estimate, statistics: Statistics) -> Estimate | None:
        """A step from statistics that a leap proposes, within the passes that the run has left."""
        return self.stepper.step_from(estimate, statistics, max_passes=self.passes_left)

    def accepts(self, candidate: Estimate | None) -> bool:
        """Whether an estimate that no plain step reached is comparable with the run's, and no worse."""
        if candidate is None or not same_support(candidate.modeless, self.estimate.modeless):
            return False
        return candidate.objective >= self.objective

    def after_leap(self, candidate: Estimate | None) -> "Run":
        """The run at a leap's estimate if it accepts that, and otherwise where it was. The passes count either way."""
        if candidate is None:
            return self
        if self.accepts(candidate):
            return self.after(Step(self.stepper, candidate))
        return replace(self, num_passes=self.num_passes + candidate.num_passes)

    def moved_to(self, candidate: Estimate | None, least_gain: float) -> "Run | None":
        """The run at a move's estimate, or None unless that gains over `least_gain`. A move counts as one pass."""
        if candidate is None or self.passes_left < 1:
            return None
        if not (self.accepts(candidate) and candidate.objective > self.objective + least_gain):
            return None
        return self.after(Step(self.stepper, candidate._replace(num_passes=1)))

    def departed(self) -> "Run":
        """The run, marked as having left the optimum at which other starts were seen to agree with it."""
        return replace(self, num_departures=self.num_departures + 1)

    def proven(self, tolerance: float) -> "Run":
        """The run, marked as converged to this tolerance. It takes no more steps unless something moves it."""
        return replace(self, converged=True, proven_tolerance=tolerance)


# A move is a way out of a local optimum that no step would take. It gives a better run, or None.
Move = Callable[[Run], Run | None]
