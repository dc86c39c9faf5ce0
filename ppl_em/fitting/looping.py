"""Hand a run to the compiled loop, and take it back."""

from dataclasses import replace

import jax
import numpy as np

from ppl_em.fitting import compiled_loop
from ppl_em.fitting.anderson import NUM_LENGTHS, Acceleration, shaped_like
from ppl_em.fitting.compiled_loop import Progress, Task
from ppl_em.fitting.run import Run
from ppl_em.fitting.stopping import Goal


def can_loop(run: Run) -> bool:
    """Whether the search has found the compiled loop worth compiling, and that loop can take the run's rows."""
    stepper = run.stepper
    # Once the components have origins of their own, the shapes differ, and the loop would be compiled again.
    origins = zip(run.estimate.statistics.origins, stepper.e_step.origins, strict=True)
    has_first_shapes = all(own is None or first is None or own.shape == first.shape for own, first in origins)
    return stepper.solver.meter.uses_loop and has_first_shapes and stepper.e_step.whole_pass is not None


def iterated_in_the_loop(run: Run, goal: Goal, last_step: float) -> Run:
    """Iterate in compiled code until the run converges, meets trouble, or has `last_step` entries in its history."""
    while len(run.history) < last_step and run.passes_left > 0:
        progress = call_of_the_loop(run, goal, last_step)
        run = taken_back(run, progress)
        if run.converged or progress.is_in_trouble:
            break
    return run


def call_of_the_loop(run: Run, goal: Goal, last_step: float) -> Progress:
    """Make one call of the loop. It changes nothing, so any thread may make it."""
    return jax.tree.map(np.asarray, compiled_loop.iterate(task_of(run, goal, last_step)))


def task_of(run: Run, goal: Goal, last_step: float) -> Task:
    stepper, estimate = run.stepper, run.estimate
    assert stepper.e_step.whole_pass is not None
    return Task(
        problem=stepper.solver.problem,
        whole_pass=stepper.e_step.whole_pass,
        state=estimate.state,
        objective=float(run.objective),
        statistics=estimate.statistics,
        modeless=estimate.modeless,
        limit=float(run.acceleration.limit),
        lengths=np.resize(run.acceleration.lengths, NUM_LENGTHS),
        goal=goal,
        max_steps=int(min(last_step - len(run.history), compiled_loop.MOST_STEPS)),
        max_passes=float(run.passes_left),
    )


def taken_back(run: Run, progress: Progress) -> Run:
    """The run where a call of the loop left it, with the passes counted."""
    num_redone = 1 if progress.is_in_trouble else 0  # Python takes that step again.
    num_passes = int(progress.num_passes) - num_redone
    run.stepper.solver.meter.count += num_passes
    if not progress.num_steps:
        return replace(run, num_passes=run.num_passes + num_passes)
    standing, statistics = progress.standing, run.estimate.statistics
    estimate = run.estimate._replace(
        state=standing.state,
        objective=float(standing.objective),
        statistics=statistics._replace(sums=shaped_like(standing.sums, statistics.sums)),
        natural=shaped_like(standing.visit.natural, statistics.sums),
        fitted_to=shaped_like(standing.visit.sums, statistics.sums),
        num_passes=1,
    )
    history = run.history
    for objective in progress.history[1 : progress.num_steps + 1].tolist():
        history = history.then(objective)
    run = replace(
        run,
        estimate=estimate,
        history=history,
        num_passes=run.num_passes + num_passes,
        converged=bool(progress.has_converged),
        proven_tolerance=np.inf,
        acceleration=Acceleration(limit=float(progress.limit), lengths=tuple(progress.lengths.tolist())),
    )
    run.observer(run)
    return run
