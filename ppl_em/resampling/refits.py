"""Fit other data from a fit's own estimate, by the quickest way that the model allows."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ppl_em.backend import HostArrays, blas
from ppl_em.errors import DataError
from ppl_em.fitting import stacks
from ppl_em.fitting.context import SearchContext
from ppl_em.fitting.convergence import converged
from ppl_em.fitting.direct import leave_a_stall, suits_direct_climbing
from ppl_em.fitting.run import Run
from ppl_em.fitting.solver import Solver
from ppl_em.fitting.starting import Starter
from ppl_em.fitting.stepping import Failed, Step, Stepper
from ppl_em.posterior.approximations import Approximation
from ppl_em.posterior.routes import route_of
from ppl_em.posterior.solved import Solved
from ppl_em.program.program import Program
from ppl_em.rows.table_rows import Rows
from ppl_em.updates.bound import central_point
from ppl_em.updates.derivation import Derivation, derive, extended, with_covariates_centred
from ppl_em.updates.e_step import EStep

# A refit stops once it has less than this left to gain, in nats, which is a hundredth of a standard deviation. It is
# not a share of the rows, as a refit gains only a few nats however many they are.
_TOLERANCE = 5e-5
_LEAST_FOR_STACKS = 100  # Fewer refits would not repay compiling the loop.

Refit = HostArrays | str  # The parameters, or why there are none.


class Refitter:
    """Takes each program by its own route, which checks it as it would any fit."""

    batch_size = 1  # How many programs it should be given at once.

    def __init__(self, fitted: Approximation) -> None:
        self.fitted = fitted

    def refits(self, programs: Sequence[Program]) -> list[Refit]:
        return list(map(self.refit, programs))

    def refit(self, program: Program) -> Refit:
        start = {name: self.fitted.params[name] for name in program.unknowns}
        settings = replace(self.fitted.settings, init_params=start, num_starts=1, batch_size=None, progress_bar=False)
        found = route_of(program).by_em(settings, np.random.default_rng(0))
        if found.was_interrupted:
            raise KeyboardInterrupt
        return found.params if found.converged else "it did not converge"


class RederivingRefitter(Refitter):
    """Derives each program's updates, and takes only their steps. A search's moves could rename the components."""

    fitted: Solved

    @blas.single_threaded()
    def refit(self, program: Program) -> Refit:
        settings = replace(self.fitted.settings, init_params=self.fitted.params, batch_size=None)
        context = SearchContext.of(
            derived_like(self.fitted.derivation, program), settings, np.random.default_rng(0), lambda _: None
        )
        return _converged(next(Starter(context, _TOLERANCE).starts(iter(()))), settings.max_steps)


class SameUpdatesRefitter(RederivingRefitter):
    """Uses the fit's own updates, for programs that differ from its own only in their frequencies or observed cells."""

    def __init__(self, fitted: Solved, count: int) -> None:
        """`count` is the number of refits that will be asked for."""
        super().__init__(fitted)
        self._derivation = fitted.derivation
        self._e_step = EStep(self._derivation, fitted.settings.operation)
        self._is_stacked = count >= _LEAST_FOR_STACKS and stacks.suits_stacks(self._derivation, self._e_step)
        self.batch_size = stacks.batch_size(self._e_step) if self._is_stacked else 1

    @blas.single_threaded()
    def refits(self, programs: Sequence[Program]) -> list[Refit]:
        all_rows = list(map(self._rows_of, programs))
        from_the_loop: Sequence[HostArrays | None] = [None] * len(programs)
        if self._is_stacked and all(all_rows):
            from_the_loop = stacks.refitted(self._at_the_fit, [rows for rows in all_rows if rows], _TOLERANCE)
        found: list[Refit] = []
        for params, rows, program in zip(from_the_loop, all_rows, programs, strict=True):
            if params is not None:
                found.append(params)
            elif rows is not None:
                found.append(self._from_python(rows))
            else:  # The program needs other statistics, so its updates are derived afresh.
                found.append(self.refit(program))
        return found

    def _rows_of(self, program: Program) -> list[Rows] | None:
        """Each table's rows for the fit's own pass, or None if the program needs other statistics."""
        pairs = list(zip(self._derivation.tables, program.tables, strict=True))
        if all(
            table.columns is terms.table.columns and table.rows.members is terms.table.rows.members
            for terms, table in pairs
        ):
            return [replace(terms.rows, weights=table.weights) for terms, table in pairs]
        found = with_same_updates(self._derivation, program)
        return [terms.rows for terms in found.tables] if found else None

    @functools.cached_property
    def _at_the_fit(self) -> Run:
        """A run that has converged on the fitted rows, and so has measured the curvature of any numerical sites."""
        solver = Solver.of(self._derivation)
        solution = self.fitted.solution
        stepper = Stepper(solver, self._e_step, _TOLERANCE, solver.ascents(solver.scale, means_only=True))
        return converged(Run(stepper, stepper.look(solution.state, solution.statistics), self._max_steps), _TOLERANCE)

    @property
    def _max_steps(self) -> int:
        return self.fitted.settings.max_steps

    def _from_python(self, rows: list[Rows]) -> Refit:
        start = self._at_the_fit
        stepper = replace(start.stepper, e_step=self._e_step.on(rows))
        state, statistics = start.estimate.state, start.estimate.statistics
        return _converged(lambda: Step(stepper, stepper.look(state, statistics)), self._max_steps)


def _converged(start: Callable[[], Step], max_steps: int) -> Refit:
    try:
        run = converged(Run(*start(), max_steps), _TOLERANCE)
        if suits_direct_climbing(run.derivation) and (better := leave_a_stall(run)):
            run = converged(better, _TOLERANCE)
    except Failed as failure:
        return str(failure)
    return central_point(run.derivation, run.estimate.state) if run.converged else "it did not converge"


def derived_like(derivation: Derivation, program: Program) -> Derivation:
    """The updates of another program of the same model, with all that the fit's checks settled."""
    if program.derivatives != derivation.program.derivatives:
        program = program.differentiated(derivation.program.derivatives)
    return with_covariates_centred(derive(program, (), derivation.distrusted))


def with_same_updates(derivation: Derivation, program: Program) -> Derivation | None:
    """The derivation on another program's rows, or None if those need other statistics or other updates."""
    with contextlib.suppress(DataError):
        found = extended(derivation, program)
        if found.problem is derivation.problem:
            return found
    return None
