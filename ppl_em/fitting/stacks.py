"""Iterate one start on many data sets in one compiled call, so that a refit costs Python next to nothing."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from ppl_em.backend import Array, HostArrays, jit_cold, jit_either, jit_warm, num_cores, on_all_cores, to_numpy
from ppl_em.fitting import compiled_loop
from ppl_em.fitting.compiled_loop import Task
from ppl_em.fitting.looping import task_of
from ppl_em.fitting.policy import POLICY
from ppl_em.fitting.run import Run
from ppl_em.fitting.stopping import Goal
from ppl_em.rows.shards import Layout, Shard
from ppl_em.rows.table_rows import Rows
from ppl_em.updates.derivation import Derivation
from ppl_em.updates.e_step import EStep
from ppl_em.updates.whole_pass import WholePass

_MOST_IN_A_STACK = 32  # One call takes at most this many data sets.
_MOST_CELLS = 2**21  # One pass over all of those computes at most this many cells, so that Ctrl-C is soon heard.


def suits_stacks(derivation: Derivation, e_step: EStep) -> bool:
    """Whether the compiled loop can take the problem, and its passes are so short that Python would be most of them."""
    has_closed_forms = not (derivation.numerical_sites() or derivation.program.has_integrals)
    return has_closed_forms and e_step.whole_pass is not None and _cells(e_step) <= POLICY.cheap_pass_cells


def batch_size(e_step: EStep) -> int:
    """How many data sets make a stack for each core."""
    return num_cores() * _stack_size(e_step)


def refitted(start: Run, data_sets: Sequence[list[Rows]], tolerance: float) -> list[HostArrays | None]:
    """The optimum on each data set, from the start's sums. It is None where the loop did not converge."""
    e_step = start.stepper.e_step
    size = _stack_size(e_step)
    laid_out = [_shards_of(e_step, rows) for rows in data_sets]
    types = {tuple(leaf.shape for leaf in jax.tree.leaves(shards)) for shards in laid_out}
    if len(types) > 1 or not all(laid_out):
        return [None] * len(data_sets)
    origins = start.estimate.statistics.origins
    tables = tuple(part.in_one_call(part.shards.batch(0), origins) for part in e_step.parts)
    task = task_of(start, Goal.of(tolerance, is_trial=False), np.inf)._replace(
        whole_pass=WholePass(tables, np.zeros(()), _cells(e_step)),
        objective=-np.inf,  # The first step only takes the start's parameters to the new rows, so it is always kept.
        max_passes=np.inf,
    )

    def of_stack(first: int) -> tuple[HostArrays, np.ndarray]:
        # The last stack is filled up, so that all have one shape.
        own = [laid_out[min(index, len(laid_out) - 1)] for index in range(first, first + size)]
        return to_numpy(_iterate_each(task, jax.tree.map(lambda *each: np.stack(each), *own)))

    found: list[HostArrays | None] = []
    for values, has_converged in on_all_cores(of_stack, range(0, len(laid_out), size)):
        found += [
            {name: each[index] for name, each in values.items()} if has_converged[index] else None
            for index in range(size)
        ]
    return found[: len(data_sets)]


def _shards_of(e_step: EStep, data_set: list[Rows]) -> list[Shard]:
    """Each table's rows as one shard. The list is empty if some table needs more."""
    found = []
    for part, rows in zip(e_step.parts, data_set, strict=True):
        layout = part.shards.layout if rows.count == part.rows.count else Layout.of(rows.count, part.width, False)
        found += rows.laid_out(layout, part.width).parts
    return found if len(found) == len(data_set) else []


def _cells(e_step: EStep) -> int:
    return sum(part.shards.layout.num_rows * part.width for part in e_step.parts)


def _stack_size(e_step: EStep) -> int:
    return int(np.clip(_MOST_CELLS // _cells(e_step), 1, _MOST_IN_A_STACK))


@jit_either(jit_cold, jit_warm)
def _iterate_each(task: Task, stack: list[Shard]) -> tuple[dict[str, Array], Array]:
    def on(shards: list[Shard]) -> tuple[dict[str, Array], Array]:
        tables = tuple(replace(table, shard=shard) for table, shard in zip(task.whole_pass.tables, shards, strict=True))
        progress = compiled_loop.iterated(task._replace(whole_pass=replace(task.whole_pass, tables=tables)))
        return progress.standing.state.values, progress.has_converged

    return jax.lax.map(on, stack)
