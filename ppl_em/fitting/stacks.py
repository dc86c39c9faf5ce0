"""Iterate one start on many data sets in one compiled call, so that a refit costs Python next to nothing."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ppl_em.backend import Array, Arrays, HostArrays, jit_warm, num_cores, on_all_cores, to_numpy
from ppl_em.fitting import compiled_loop
from ppl_em.fitting.compiled_loop import Task
from ppl_em.fitting.looping import task_of
from ppl_em.fitting.policy import POLICY
from ppl_em.fitting.run import Run
from ppl_em.fitting.stopping import Goal
from ppl_em.rows.shards import Layout, Shards
from ppl_em.rows.table_rows import Rows
from ppl_em.updates.derivation import Derivation
from ppl_em.updates.e_step import EStep, TableStep
from ppl_em.updates.whole_pass import WholePass

Changes = dict[str, Any]  # Some fields of a `Shard`, each with a first axis for the data sets.

_MOST_IN_A_STACK = 64  # One call takes at most this many data sets.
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
    by_table = [_stacked(part, rows) for part, rows in zip(e_step.parts, zip(*data_sets, strict=True), strict=True)]
    if not all(by_table):
        return [None] * len(data_sets)
    origins = start.estimate.statistics.origins
    shards, stacks = zip(*filter(None, by_table), strict=True)
    tables = tuple(part.in_one_call(own, origins) for part, own in zip(e_step.parts, shards, strict=True))
    task = task_of(start, Goal.of(tolerance, is_trial=False), np.inf)._replace(
        whole_pass=WholePass(tables, np.zeros(()), _cells(e_step)),
        objective=-np.inf,  # The first step only takes the start's parameters to the new rows, so it is always kept.
        max_passes=np.inf,
    )
    task = jax.device_put(task)
    size = _stack_size(e_step)

    def of_stack(first: int) -> tuple[HostArrays, np.ndarray]:
        # The last stack is filled up, so that all have one shape.
        taken = np.minimum(np.arange(first, first + size), len(data_sets) - 1)
        return to_numpy(_iterate_each(task, jax.tree.map(lambda each: each[taken], stacks)))

    by_stack = on_all_cores(of_stack, range(0, len(data_sets), size))
    values, has_converged = jax.tree.map(lambda *parts: np.concatenate(parts), *by_stack)
    return [
        {name: each[index] for name, each in values.items()} if has_converged[index] else None
        for index in range(len(data_sets))
    ]


def _stacked(part: TableStep, data_sets: Sequence[Rows]) -> tuple[Shards, Changes] | None:
    """Some rows in one shard, and the fields in which each data set differs from them. It is None if shapes differ."""
    layout = Layout.of(data_sets[0].count, part.width, parallel=False)
    if all(rows.columns is part.rows.columns and rows.members is part.rows.members for rows in data_sets):
        own = part.rows.laid_out(layout, part.width)
        return own, {"weight": own.weights_in_tiles(np.stack([rows.weights for rows in data_sets]))}
    laid_out = [rows.laid_out(layout, part.width) for rows in data_sets]
    shards = [each.parts[0] for each in laid_out]
    changes = [{"columns": each.columns, "weight": each.weight, "members": each.members} for each in shards]
    if len({tuple(leaf.shape for leaf in jax.tree.leaves(each)) for each in changes}) > 1:
        return None
    return laid_out[0], jax.tree.map(lambda *each: np.stack(each), *changes)


def _cells(e_step: EStep) -> int:
    return sum(part.shards.layout.num_rows * part.width for part in e_step.parts)


def _stack_size(e_step: EStep) -> int:
    return int(np.clip(_MOST_CELLS // _cells(e_step), 1, _MOST_IN_A_STACK))


@jit_warm
def _iterate_each(task: Task, stacks: tuple[Changes, ...]) -> tuple[Arrays, Array]:
    def on(changes: tuple[Changes, ...]) -> tuple[Arrays, Array]:
        pairs = zip(task.whole_pass.tables, changes, strict=True)
        tables = tuple(replace(table, shard=replace(table.shard, **own)) for table, own in pairs)
        progress = compiled_loop.iterated(task._replace(whole_pass=replace(task.whole_pass, tables=tables)))
        return progress.standing.state.values, progress.has_converged

    return jax.lax.map(on, stacks)
