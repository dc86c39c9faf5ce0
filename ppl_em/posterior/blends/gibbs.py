"""Gibbs chains that draw every token's topic, and then the blends and the topics given those."""

import functools
from dataclasses import dataclass

import numpy as np

from ppl_em.backend import HostArrays, blas, memory, on_all_cores, progress
from ppl_em.errors import quoted
from ppl_em.fitting.blends.factors import Factor, family_for, prior_of
from ppl_em.fitting.blends.hyperparameters import Hyperparameters
from ppl_em.fitting.blends.local import inferred
from ppl_em.posterior.blends.allocation import Allocator
from ppl_em.posterior.blends.fitted import Blended
from ppl_em.posterior.blends.labels import TopicLabels
from ppl_em.posterior.blends.langevin import Evidence, Langevin
from ppl_em.posterior.chains import Chains
from ppl_em.posterior.running import Schedule
from ppl_em.program.blending import Blending
from ppl_em.program.program import Program
from ppl_em.rows.counts import Counts

# A word takes some tens of sweeps to enter or leave a topic. So a chain's draws are spread over about this many sweeps,
# unless that would take more than `_CELLS_IN_A_CHAIN` tokens x topics.
_SWEEPS_IN_A_CHAIN = 8000
_CELLS_IN_A_CHAIN = 2**31
_MOST_SWEEPS = 40  # No draw takes more, so that a short chain is quick.
_SWEEPS_IN_A_MOVE = 4  # The hyperparameters move once in so many sweeps. A draw of the warm-up takes no more.
_ROUND_CELLS = 2**24  # The work of one chain between two looks at Ctrl-C and the progress bar.
_FEWEST_DRAWS = 4  # Interrupted chains are kept only if each has this many draws.
_LOG_DENSITY = "#lp"  # This is the key of the log density, among a draw's sites.


def obstacle(program: Program, blending: Blending) -> str:
    """Why these chains cannot sample the program, as the end of a sentence, or "" if they can."""
    if not blending.corpus.is_in_memory:
        return f"needs the rows of {blending.observed!r} in memory, and they are Dask's. Pass a sparse matrix"
    counts = blending.corpus.gathered()
    if (counts.weights != 1).any() or (counts.matrix.data % 1).any():
        return f"needs whole counts of {blending.observed!r}, and one copy of each document. Repeat the rows instead"
    shared = blending.blends.hyperparameters & blending.topics.hyperparameters & set(program.latents)
    if shared:
        return (
            f"cannot draw {quoted(shared)}, which sets the priors of both the blends and the topics. Give each its own"
        )
    if not all(side.prior for side in blending.sides):
        return f"needs priors for both of {quoted([side.name for side in blending.sides])}. Give them some"
    return ""


@blas.single_threaded()
def chains_from(method: str, first: Blended, schedule: Schedule, rng: np.random.Generator) -> Chains:
    """Run chains from a fit by VBEM, whose labels they get. Raise `KeyboardInterrupt` if stopped before any draws."""
    sampler = _Sampler(first)
    records = sampler.blank_records(schedule)
    chains = [_Chain(sampler, own) for own in rng.spawn(schedule.num_chains)]
    in_a_chain = min(_SWEEPS_IN_A_CHAIN, _CELLS_IN_A_CHAIN // sampler.work)
    num_sweeps = int(np.clip(in_a_chain // schedule.num_samples, 1, _MOST_SWEEPS))
    length = _ROUND_CELLS // (num_sweeps * sampler.work) + 1

    def advance(numbers: range, index: int) -> None:
        for number in numbers:  # Those of the warm-up are negative.
            if number < 0:
                chains[index].iterate(min(num_sweeps, _SWEEPS_IN_A_MOVE), is_tuning=True)
                continue
            chains[index].iterate(num_sweeps, is_tuning=False)
            for name, value in chains[index].record().items():
                records[name][index, number] = value

    done = -schedule.num_warmup
    try:
        with progress(method, "draws", schedule.total, first.settings.progress_bar) as on_draws:
            while done < schedule.num_samples:
                numbers = range(done, min(done + length, schedule.num_samples))
                on_all_cores(functools.partial(advance, numbers), range(len(chains)))
                done = numbers.stop
                on_draws(len(numbers) * len(chains))
    except KeyboardInterrupt:
        if done < _FEWEST_DRAWS:
            raise

    log_densities = records.pop(_LOG_DENSITY)[:, :done]
    draws = {name: each[:, :done].reshape(-1, *each.shape[2:]) for name, each in records.items()}
    point = {name: each[-1, ...] for name, each in draws.items()}
    draws = TopicLabels(first.program, first.blending, point, first.program.latents).aligned(draws, first.params)
    diagnostics = {"lp": log_densities, "diverging": np.zeros(log_densities.shape, bool)}
    return Chains(draws, diagnostics, was_interrupted=done < schedule.num_samples)


@dataclass(frozen=True, eq=False)
class _Sampler:
    """What the chains share."""

    first: Blended

    @functools.cached_property
    def counts(self) -> Counts:
        return self.first.blending.corpus.gathered()

    @functools.cached_property
    def allocator(self) -> Allocator:
        return Allocator(self.counts)

    @functools.cached_property
    def hyperparameters(self) -> Hyperparameters:
        program = self.first.program
        return Hyperparameters.of(program, self.first.blending, program.latents)

    @functools.cached_property
    def blends(self) -> Factor:
        """The blends' factor in the first fit."""
        blending, params = self.first.blending, self.first.params
        if blending.blends.name in self.first.estimate.factors:
            return self.first.estimate.factors[blending.blends.name]
        topics = blending.topics.arranged(params[blending.topics.name])
        return inferred(blending.corpus, family_for(blending.blends), prior_of(blending.blends, params), topics).blends

    @property
    def work(self) -> int:
        """About how many numbers one sweep computes."""
        return (self.allocator.size + sum(self.counts.matrix.shape)) * self.first.blending.num_topics

    def blank_records(self, schedule: Schedule) -> HostArrays:
        side = self.first.blending.blends
        shapes = {name: value.shape for name, value in self.first.params.items()}
        shapes |= {side.name: side.as_value(self.blends.concentration).shape, _LOG_DENSITY: ()}
        size = schedule.num_chains * schedule.num_samples * sum(map(np.prod, shapes.values()))
        memory.require(4 * size, "Keeping the chains", "Draw fewer samples.")
        return {name: np.empty((schedule.num_chains, schedule.num_samples, *shape)) for name, shape in shapes.items()}


class _Chain:
    """One chain's state. Its lists have the blends first, and then the topics."""

    def __init__(self, sampler: _Sampler, rng: np.random.Generator) -> None:
        self._sampler = sampler
        self._rng = rng
        first = sampler.first
        self._sides = first.blending.sides
        self._families = [family_for(side) for side in self._sides]
        factors = sampler.blends, first.estimate.factors[first.blending.topics.name]
        self._values = [family.draws(rng, factor, 1)[0] for family, factor in zip(self._families, factors, strict=True)]
        self._priors = [prior_of(side, first.params) for side in self._sides]
        self._position = first.estimate.position

        hyperparameters = sampler.hyperparameters
        of_topics = hyperparameters.coordinates.select(first.blending.topics.hyperparameters)
        scales = first.estimate.spreads * ~of_topics, first.estimate.spreads * of_topics
        self._moves = [Langevin(hyperparameters, *each) for each in zip(self._sides, scales, strict=True)]

    def iterate(self, num_sweeps: int, is_tuning: bool) -> None:
        for sweep in range(num_sweeps):
            for index, counts in enumerate(self._sampler.allocator.drawn(self._rng, *self._values)):
                evidence = Evidence(counts, self._exposure(index))
                if sweep % _SWEEPS_IN_A_MOVE == 0 and self._moves[index].scales.any():
                    self._position, self._priors[index] = self._moves[index].moved(
                        self._rng, self._position, evidence, is_tuning
                    )
                family = self._families[index]
                self._values[index] = family.draws(self._rng, family.updated(self._priors[index], *evidence), 1)[0]

    def record(self) -> HostArrays:
        hyperparameters = self._sampler.hyperparameters
        found = hyperparameters.values_at(self._position)
        log_density = (
            hyperparameters.log_prior(self._position) + self._sampler.counts.log_likelihoods(*self._values).sum()
        )
        for side, family, prior, value in zip(self._sides, self._families, self._priors, self._values, strict=True):
            found[side.name] = side.as_value(value)
            log_density += family.log_density(prior, value).sum()
        return found | {_LOG_DENSITY: np.asarray(log_density)}

    def _exposure(self, index: int) -> np.ndarray | None:
        exposure = self._sampler.counts.exposure
        if exposure is None:
            return None
        blends, topics = self._values
        return exposure.transposed_times(blends) if index else exposure.times(topics)
