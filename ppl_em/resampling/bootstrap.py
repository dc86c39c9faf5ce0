"""A point estimate whose draws are refits to resampled or simulated data."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ppl_em.backend import HostArrays, num_draws
from ppl_em.checks.identification import Findings
from ppl_em.errors import UnsupportedModel, quoted, warn
from ppl_em.posterior.approximations import Approximation
from ppl_em.posterior.named_latents import NamedLatents
from ppl_em.posterior.outcome import Outcome
from ppl_em.posterior.relabelling import Labels
from ppl_em.posterior.solved import Solved
from ppl_em.program.program import Program
from ppl_em.program.scoring import Scorer, stacked_draws
from ppl_em.resampling.counting import Counted, counted
from ppl_em.resampling.refits import RederivingRefitter, Refit, Refitter, SameUpdatesRefitter
from ppl_em.resampling.resamples import resamples
from ppl_em.resampling.simulations import Observer, simulations
from ppl_em.rows.table_rows import are_copies
from ppl_em.updates.derivation import Derivation


class Bootstrapped(Approximation):
    """The `original` estimate in all but its draws.

    Attributes:
        draws: The refits' parameters, with the original's labels.
        is_parametric: Whether the data sets were simulated from the fit.
        num_failed: The refits that failed, and are left out.
    """

    is_point = True
    is_an_optimum = True

    def __init__(self, original: Approximation, draws: HostArrays, is_parametric: bool, num_failed: int) -> None:
        super().__init__(original.program, original.settings, original.history, original.num_steps)
        self._original = original
        self.draws = draws
        self.is_parametric = is_parametric
        self.num_failed = num_failed
        self.params = original.params
        self.starts = original.starts
        self.converged = original.converged

    @property
    def without_bootstrap(self) -> Approximation:
        return self._original

    @property
    def num_distinct_draws(self) -> int:
        return num_draws(self.draws)

    def sample(self, rng: np.random.Generator, num_samples: int) -> HostArrays:
        """Return the refits in a random order. None is repeated until all have been used."""
        chosen = np.resize(rng.permutation(self.num_distinct_draws), num_samples)
        return {name: each[chosen] for name, each in self.draws.items()}

    @property
    def remarks(self) -> list[str]:
        data = "simulated data" if self.is_parametric else "resampled units"
        own = f"Bootstrap: {self.num_distinct_draws:,} refits to {data}, and {self.num_failed:,} that failed"
        return [*self._original.remarks, own]

    @property
    def derivation(self) -> Derivation | None:
        return self._original.derivation

    @property
    def component_sizes(self) -> list[np.ndarray | None]:
        return self._original.component_sizes

    @property
    def named_at_a_boundary(self) -> set[str]:
        return self._original.named_at_a_boundary

    @property
    def findings(self) -> Findings | None:
        return self._original.findings

    @property
    def vanished(self) -> list[str]:
        return self._original.vanished

    @property
    def on_a_boundary(self) -> str:
        return self._original.on_a_boundary

    @property
    def inexact_sums(self) -> tuple[str, ...]:
        return self._original.inexact_sums

    def updated(self, batch: Program) -> Approximation:
        return self._original.updated(batch)

    def marginals(self) -> dict[str, Any]:
        return self._original.marginals()

    def log_likelihoods(self, program: Program, scorer: Scorer) -> list[np.ndarray]:
        return self._original.log_likelihoods(program, scorer)

    def log_marginals(self, scorer: Scorer) -> list[np.ndarray]:
        return self._original.log_marginals(scorer)


def bootstrapped(outcome: Outcome, rng: np.random.Generator, count: int, is_parametric: bool) -> Bootstrapped:
    """Refit `count` data sets, each from the fit's own estimate."""
    fitted = to_be_refitted("bootstrap", outcome)
    data_sets, program_of, keeps_graph = _data_sets(fitted, count, rng, is_parametric)
    refitter = Refitter(fitted)
    if isinstance(fitted, Solved):
        refitter = SameUpdatesRefitter(fitted, count) if keeps_graph else RederivingRefitter(fitted)

    def refits(batch: Sequence[Any]) -> list[Refit]:
        return refitter.refits(list(map(program_of, batch)))

    progress_bar = fitted.settings.progress_bar
    found: Counted[HostArrays] = counted("bootstrap", refits, data_sets, count, refitter.batch_size, progress_bar)
    draws = stacked_draws(found.results)
    labels = Labels(fitted.program, found.results[0], with_params=True)
    return Bootstrapped(fitted, labels.aligned(draws, fitted.params), is_parametric, found.num_failed)


def to_be_refitted(job: str, outcome: Outcome) -> Approximation:
    """The outcome's estimate. Raises `UnsupportedModel` unless other data can be fitted in the same way."""
    fitted = outcome.approximation.without_bootstrap
    sites = quoted(list(fitted.params))
    if outcome.method != "EM":
        raise UnsupportedModel(f"{job} needs a fit by EM, and that of {sites} is by {outcome.method}. Fit it by EM.")
    if outcome.bounded_latents:
        raise UnsupportedModel(
            f"{job} needs {quoted(outcome.bounded_latents)} to be integrated out, and this fit has only a variational"
            " factor for them. Use refine or Gibbs."
        )
    if fitted.program.discrete_params or not fitted.holds_all_rows or not fitted.settings.tol:
        raise UnsupportedModel(
            f"{job} needs a fit of continuous sites to all its rows at once, with a tol above 0, and that of {sites} is"
            " not one. Fit them afresh."
        )
    fitted.program.require_all_rows(
        job, "Each refit would take as long as the fit. Use summary(), or a sample of rows."
    )
    _warn_of_mixed_frequencies(job, fitted.program)
    return fitted.with_statistics(job)


def _warn_of_mixed_frequencies(job: str, program: Program) -> None:
    """One fraction turns all of a table's frequencies into weights, which is a surprise if most look like counts."""
    for table in program.tables:
        frequencies = table.structure.unit_weights
        look_like_counts = (frequencies > 1) & (frequencies % 1 == 0)
        if not are_copies(frequencies) and look_like_counts.mean() > 0.5:
            warn(
                f"Some frequencies of {quoted(list(table.observed))} are not whole, so {job} takes each of them as the"
                " weight of one unit. If they count copies, round them.",
                UserWarning,
            )


def generating_values(fitted: Approximation) -> HostArrays:
    """The sites that keep their estimates in a simulation: the parameters, and any integrated fixed effects."""
    named = NamedLatents(fitted)
    return fitted.params | {name: named.means[name] for name in named.fixed_effects}


def _data_sets(
    fitted: Approximation, count: int, rng: np.random.Generator, is_parametric: bool
) -> tuple[Iterator[Any], Callable[[Any], Program], bool]:
    """Data sets without end, what makes a program of one, and whether that keeps the fit's graph."""
    if not is_parametric:
        return resamples(fitted.program, rng), lambda program: program, True
    data_sets = simulations(fitted.program, generating_values(fitted), count, rng)
    first = next(data_sets)
    observer = Observer(fitted.program, first)
    return itertools.chain([first], data_sets), observer.observing, observer.keeps_graph
