"""Give every draw the component labels of one reference point."""

import itertools

import numpy as np
from scipy.optimize import linear_sum_assignment

from ppl_em.compiling import jit_hot
from ppl_em.engine.scoring import Scorer
from ppl_em.program.density import Density
from ppl_em.program.reading import Program
from ppl_em.runtime import Arrays, num_draws

_MAX_GUESSES = 512
_FIRST_SHARD = slice(1)


def aligned(program: Program, draws: Arrays, reference: Arrays) -> Arrays:
    """A draw is permuted only if that leaves its log density as it was, so unequal priors are respected."""
    index = int(np.argmax([table.num_components for table in program.tables]))
    if program.tables[index].num_components == 1:
        return draws
    labels = _Labels(program, index)
    target, axes = labels.responsibilities(reference), labels.component_axes(_draw(draws, 0))
    if not axes:
        return draws
    draws = {name: draw.copy() for name, draw in draws.items()}
    for position in range(num_draws(draws)):
        values = _draw(draws, position)
        _, order = linear_sum_assignment(target.T @ labels.responsibilities(values), maximize=True)
        if (order != np.arange(len(order))).any() and labels.is_symmetric(
            values, moved := _permuted(values, axes, order)
        ):
            for name in axes:
                draws[name][position] = moved[name]
    return draws


class _Labels:
    def __init__(self, program: Program, index: int) -> None:
        self.program, self.index, self.scorer = program, index, Scorer(program)

    def responsibilities(self, values: Arrays) -> np.ndarray:
        return np.nan_to_num(np.exp(self.scorer.score(self.index, values, _FIRST_SHARD)[:, 1:]))

    def is_symmetric(self, first: Arrays, second: Arrays) -> bool:
        return bool(np.isclose(self._log_density(first), self._log_density(second), rtol=1e-10, atol=1e-7))

    def component_axes(self, values: Arrays) -> dict[str, int]:
        """The axis of each site that runs over components: shifting them all shifts the responsibilities."""
        before = self.responsibilities(values)
        shift = np.roll(np.arange(before.shape[1]), 1)
        options = [[*(a for a, n in enumerate(value.shape) if n == len(shift)), None] for value in values.values()]
        found: dict[str, int] = {}
        for guess in itertools.islice(itertools.product(*options), _MAX_GUESSES):
            axes = {name: axis for name, axis in zip(values, guess, strict=True) if axis is not None}
            moved = _permuted(values, axes, shift)
            if np.allclose(self.responsibilities(moved), before[:, shift], rtol=1e-7, atol=1e-12):
                if self.is_symmetric(values, moved):
                    return axes
                found = found or axes
        return found

    def _log_density(self, values: Arrays) -> float:
        tables = range(len(self.program.tables))
        rows = sum(self.scorer.score(index, values, _FIRST_SHARD)[:, 0].sum() for index in tables)
        return float(_log_prior(self.scorer.density, values)) + rows


_log_prior = jit_hot(Density.log_prior)


def _draw(draws: Arrays, position: int) -> Arrays:
    return {name: draw[position, ...].copy() for name, draw in draws.items()}


def _permuted(values: Arrays, axes: dict[str, int], order: np.ndarray) -> Arrays:
    return values | {name: np.take(values[name], order, axis) for name, axis in axes.items()}
