"""What every stage of the search of one problem shares."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ppl_em.fitting.records import Settings
from ppl_em.fitting.sample import Sample
from ppl_em.fitting.solver import Solver
from ppl_em.program.counts import is_a_count
from ppl_em.updates.derivation import Derivation
from ppl_em.updates.e_step import EStep


@dataclass(frozen=True, eq=False)
class SearchContext:
    """The problem, its rows, the user's settings and the generator. `on_step` is given each new objective."""

    derivation: Derivation
    solver: Solver
    all_rows: EStep
    sample: Sample
    settings: Settings
    rng: np.random.Generator
    on_step: Callable[[float], None]
    num_searches: int = 1  # How many searches like this one will be made, and so share what is compiled.

    @classmethod
    def of(
        cls,
        derivation: Derivation,
        settings: Settings,
        rng: np.random.Generator,
        on_step: Callable[[float], None],
        num_searches: int = 1,
    ) -> "SearchContext":
        all_rows = EStep(derivation, settings.operation, settings.batch_size, rng)
        sample = Sample.of(derivation, all_rows, bool(settings.batch_size))
        return cls(derivation, Solver.of(derivation), all_rows, sample, settings, rng, on_step, num_searches)

    @property
    def left_open(self) -> set[str]:
        """The sites that have no starting value."""
        return set(self.derivation.updates) - set(self.settings.init_params)

    @property
    def is_given(self) -> bool:
        """Whether the user gave a whole start."""
        return bool(self.settings.init_params) and self.left_open <= set(self.derivation.program.hyperparameters)

    @property
    def can_mend(self) -> bool:
        """Whether runs may be mended. A fit from given values stays near them, and `tol=0` takes plain steps."""
        has_clusters = self.sample.num_components > 1 and not self.has_counts
        return bool(has_clusters and self.settings.tol and not self.settings.init_params)

    @functools.cached_property
    def has_counts(self) -> bool:
        """Whether some assignment counts something, so that its values are not clusters to be found."""
        program = self.derivation.program
        return any(is_a_count(program, level, name) for _, _, level in program.levels for name in level.choices)

    def tolerance(self, least_for_each_row: float = 0.0) -> float:
        """The user's `tol`, raised to `least_for_each_row`, times the number of rows. It is 0 if `tol` is."""
        tol = self.settings.tol
        if not tol:
            return tol
        return max(tol, least_for_each_row) * self.derivation.program.total_frequency
