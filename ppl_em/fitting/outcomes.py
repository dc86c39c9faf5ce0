"""The starts that have been made, and which of them reached the same place."""

from collections import Counter

import numpy as np

from ppl_em.fitting.records import Start
from ppl_em.fitting.run import Run


class StartOutcomes:
    """The runs and failures so far. Objectives within `margin` of one another are taken to be the same."""

    def __init__(self, margin: float) -> None:
        self.margin = margin
        self.runs: list[Run] = []
        self.failures: Counter[str] = Counter()
        # A run that was stopped as a duplicate maps to the one that went on.
        self._followed: dict[Run, Run] = {}
        self._histories: dict[Run, list[float]] = {}
        self._moved_since_freeze: set[Run] = set()

    @property
    def distinct(self) -> list[Run]:
        """The runs that are not duplicates, the best first."""
        return sorted((run for run in self.runs if run not in self._followed), key=lambda run: -run.objective)

    def follow(self, duplicate: Run, other: Run) -> None:
        """Note that `duplicate` is stopped, and is taken to reach whatever `other` reaches."""
        self._followed[duplicate] = other

    def is_followed(self, run: Run) -> bool:
        """Whether some other run was stopped as a duplicate of this one."""
        return run in self._followed.values()

    def fail(self, run: Run | None, reason: str) -> None:
        """Count a failure and drop its run, which is None if the start could not be made."""
        self.failures[reason] += 1
        self.runs = [each for each in self.runs if each is not run]
        self.set_apart(run)

    def set_apart(self, run: Run | None) -> None:
        """Note that the run has left the optimum at which others were seen to agree with it."""
        self._followed = {duplicate: other for duplicate, other in self._followed.items() if other is not run}
        if run is not None and run in self._histories:
            self._moved_since_freeze.add(run)

    def freeze(self) -> None:
        """Keep the histories as they stand, before some runs go on to rows where their objectives do not compare."""
        if not self._histories:
            self._histories = {run: list(run.latest_history) for run in self.runs}

    def num_agreeing(self, margin: float = 0.0) -> int:
        """The number of runs that reached the best objective, within this margin or the usual one if that is wider."""
        reached = np.array([self._reached(run) for run in self.runs])
        return int(np.sum(reached > reached.max(initial=-np.inf) - max(margin, self.margin)))

    def record(self, winner: Run) -> tuple[Start, ...]:
        """A record of each start for the fit, with those that failed last."""
        starts = []
        for run in self.runs:
            is_comparable = winner not in self._moved_since_freeze
            is_level = is_comparable and abs(self._reached(run) - self._reached(winner)) < self.margin
            starts.append(Start(np.array(self._history(run) or run.history), run is winner or is_level))
        return (*starts, *(Start(np.zeros(0), False, reason) for reason in self.failures.elements()))

    def _history(self, run: Run) -> list[float]:
        return self._histories.get(run, run.latest_history)

    def _reached(self, run: Run) -> float:
        while run in self._followed:
            run = self._followed[run]
        return max(self._history(run), default=-np.inf)
