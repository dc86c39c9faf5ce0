"""Iterate many runs of one problem together.

Each run has its own stepper, and so its own rows. The runs may be starts on the same rows. With `EStep.on`, they may
instead have other frequencies, or other data of the same shape. None of those compiles anything more.
"""

from collections.abc import Callable, Sequence

from ppl_em.backend import on_all_cores
from ppl_em.fitting.compiled_loop import Progress
from ppl_em.fitting.convergence import iterated_in_python, with_first_step
from ppl_em.fitting.looping import call_of_the_loop, can_loop, taken_back
from ppl_em.fitting.run import Run
from ppl_em.fitting.stepping import Failed
from ppl_em.fitting.stopping import Goal


def converged_together(runs: Sequence[Run], goal: Goal, max_steps: float) -> list[Run | Failed]:
    """Each run at its goal or after `max_steps` more steps, or else its failure. The compiled loops share the cores."""
    last_steps = [len(run.history) + max_steps for run in runs]
    ready = [_attempted(with_first_step, run, goal) for run in runs]
    # This is asked here, as it lays the rows out, and the threads should only compute.
    looping = [index for index, run in enumerate(ready) if isinstance(run, Run) and can_loop(run)]

    def in_loop(index: int) -> Progress:
        run = ready[index]
        assert isinstance(run, Run)
        return call_of_the_loop(run, goal, last_steps[index])

    by_index = dict(zip(looping, on_all_cores(in_loop, looping), strict=True))
    found: list[Run | Failed] = []
    for index, run in enumerate(ready):
        if isinstance(run, Run):
            run = taken_back(run, by_index[index]) if index in by_index else run
            run = _attempted(iterated_in_python, run, goal, last_steps[index])
        found.append(run)
    return found


def _attempted(work: Callable[..., Run], *arguments: object) -> Run | Failed:
    try:
        return work(*arguments)
    except Failed as failure:
        return failure
