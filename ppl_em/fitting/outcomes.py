"""The ledger of a search: the latest state of each start, and which of them reached the same place."""

from collections.abc import Callable

import numpy as np

from ppl_em.fitting.records import Start
from ppl_em.fitting.run import Run
from ppl_em.fitting.stepping import Failed


class StartOutcomes:
    """The runs and failures so far. Objectives within `margin` of one another are taken to be the same.

    Runs never change, and are told apart by their numbers.
    The ledger is updated in place, so that Ctrl-C loses nothing.
    """

    def __init__(self, margin: float) -> None:
        self.margin = margin
        self.failures: list[Failed] = []
        self._latest: dict[int | None, Run] = {}
        # A run that was stopped as a duplicate maps to the one that went on, as that then stood.
        self._followed: dict[int | None, Run] = {}
        self._frozen: dict[int | None, Run] = {}  # It is empty until `freeze` is called.

    @property
    def runs(self) -> list[Run]:
        """The runs that have not failed, in the order in which they were made."""
        return list(self._latest.values())

    @property
    def distinct(self) -> list[Run]:
        """The runs that are not duplicates, the best first."""
        return sorted((run for run in self.runs if self._leader(run) is None), key=lambda run: -run.objective)

    def note(self, run: Run) -> Run:
        """Keep this as the latest state of its start, and return it."""
        self._latest[run.number] = run
        return run

    def fail(self, number: int | None, failure: Failed) -> None:
        """Count a start's failure, and drop its run if it had one."""
        self.failures.append(failure.with_traceback(None))  # The frames would keep the start's arrays alive.
        self._latest.pop(number, None)

    def attempt(self, work: Callable[[Run], Run], run: Run) -> Run | None:
        """Do optional work on a run. If that fails, as in a collapse, keep the run as it was and return None."""
        try:
            return self.note(work(run))
        except Failed:
            self.note(run)  # The run's observer has noted each step of the failed work, and this undoes that.
            return None

    def follow(self, duplicate: Run, other: Run) -> None:
        """Note that `duplicate` is stopped, and is taken to reach whatever `other` reaches.

        That holds until `other` departs, by a move that the other starts do not get.
        """
        self._followed[duplicate.number] = other

    def is_followed(self, run: Run) -> bool:
        """Whether some other run was stopped as a duplicate of this one."""
        leaders = (self._leader(each) for each in self.runs)
        return any(leader is not None and leader.number == run.number for leader in leaders)

    def freeze(self) -> None:
        """Keep the runs as they stand, before some go on to rows where their objectives do not compare."""
        self._frozen = self._frozen or dict(self._latest)

    def num_agreeing(self, margin: float = 0.0) -> int:
        """The number of runs that reached the best objective, within this margin or the usual one if that is wider."""
        reached = np.array([self._reached(run) for run in self.runs])
        threshold = reached.max(initial=-np.inf) - max(margin, self.margin)
        return int(np.sum(reached > threshold))

    def record(self, winner: Run) -> tuple[Start, ...]:
        """A record of each start for the fit, with those that failed last."""
        # If the winner has departed since the freeze, no other start is known to agree with it.
        is_comparable = self._as_compared(winner).num_departures == winner.num_departures
        starts = []
        for run in self.runs:
            history = self._as_compared(run).latest_history or run.history
            is_level = is_comparable and abs(self._reached(run) - self._reached(winner)) < self.margin
            starts.append(Start(np.array(list(history)), run.number == winner.number or is_level))
        return (*starts, *(Start(np.zeros(0), False, str(failure)) for failure in self.failures))

    def _as_compared(self, run: Run) -> Run:
        """The run as it stood on the rows that all the starts share."""
        return self._frozen.get(run.number, run)

    def _leader(self, run: Run) -> Run | None:
        """The run of which this one is a duplicate, or None if there is none, or it has since failed or departed."""
        when_followed = self._followed.get(run.number)
        if when_followed is None:
            return None
        latest = self._latest.get(when_followed.number)
        return latest if latest and latest.num_departures == when_followed.num_departures else None

    def _reached(self, run: Run) -> float:
        """The run's best objective on the shared rows, or its leader's if it was stopped as a duplicate."""
        while leader := self._leader(run):
            run = leader
        return max(self._as_compared(run).latest_history, default=-np.inf)
