"""The entry points. As in NumPyro, options go to the constructor, and all after `rng_key` goes to the model."""

import contextlib
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ppl_em.backend import Array, generator, in_float64
from ppl_em.errors import FitError, UnsupportedModel, quoted, warn
from ppl_em.fitting.records import Settings
from ppl_em.options import check_count, check_latent, check_rate, check_tolerance
from ppl_em.posterior import gibbs, nuts
from ppl_em.posterior.approximations import Approximation, Sampled, repeated
from ppl_em.posterior.chains import Chains
from ppl_em.posterior.collapsed import sampling
from ppl_em.posterior.outcome import Outcome, warn_of_inexact_sums
from ppl_em.posterior.routes import OwnSampler, route_of
from ppl_em.posterior.running import Sample, Schedule, run_chains
from ppl_em.posterior.solved import Solved
from ppl_em.program.program import Program
from ppl_em.reading.excerpts import call_of
from ppl_em.reading.latent_sites import AUTO, read_with_latents
from ppl_em.reading.reader import read
from ppl_em.results.fit import Fit
from ppl_em.results.for_groups import fit_of
from ppl_em.tracing.arguments import Call
from ppl_em.updates.operations import HARD, SOFT
from ppl_em.updates.plan import Plan

Model = Callable[..., Any]


@in_float64
def explain(model: Model, /, *args: Any, **kwargs: Any) -> Plan:
    """What is derived from the model's trace on these arguments, site by site. Nothing is fitted."""
    return route_of(read(call_of(model, args, kwargs))).plan()


class _CoordinateAscent:
    """What `EM` and `VBEM` share: the options, and the run from reading the model to the outcome."""

    def __init__(
        self,
        model: Model,
        *,
        num_starts: int | None = None,
        max_steps: int = 10_000,
        tol: float = 1e-8,
        init_params: Mapping[str, Any] | None = None,
        batch_size: int | None = None,
        forgetting: float = 0.0,
        progress_bar: bool = True,
    ) -> None:
        self._model = model
        self._settings = Settings(
            num_starts=None if num_starts is None else check_count("num_starts", num_starts),
            max_steps=check_count("max_steps", max_steps),
            tol=check_tolerance(tol),
            init_params=dict(init_params or {}),
            batch_size=None if batch_size is None else check_count("batch_size", batch_size),
            forgetting=check_rate("forgetting", forgetting),
            progress_bar=progress_bar,
        )

    @in_float64
    def run(self, rng_key: Array, /, *args: Any, **kwargs: Any) -> Fit:
        """Fit `model(*args, **kwargs)`. The same key gives the same fit."""
        return fit_of(self.__fit__(rng_key, args, kwargs).warned_if_degenerate())

    def __fit__(self, rng_key: Array, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Outcome:
        """Fit with no warning of degeneracy, for `select`, which names degenerate fits in its own way."""
        start = time.perf_counter()
        rng = generator(rng_key)
        found = self._approximate(call_of(self._model, args, kwargs), rng)
        outcome = Outcome(type(self).__name__, found, found.converged, time.perf_counter() - start)
        return outcome.warned_of_trouble()

    def _approximate(self, call: Call, rng: np.random.Generator) -> Approximation:
        raise NotImplementedError


class EM(_CoordinateAscent):
    """Maximize log p(data, θ), with the assignment summed out.

    The mode is that of each site as it is declared, with no Jacobian, as with NumPyro's `AutoDelta`.

    Args:
        model: An ordinary NumPyro function.
        prior: If false, leave the priors out, for maximum likelihood. `latent` sites keep theirs.
        hard: Give each row wholly to one component, as K-means does.
        latent: Sites to integrate out, in place of maximizing them. `"auto"` stands for the model's effects.
        num_starts: Independent starts, which by default stop once enough agree. The best is then improved by
            splitting and merging components.
        max_steps: The most passes over the data for one start, besides those that set it up or try a move.
        tol: Stop when the gain still to come, estimated per row, is under this. 0 runs exactly `max_steps`.
        init_params: Starting values for some or all sites. Nothing is then split or merged, so the fit stays near them.
        batch_size: Update the parameters after each batch of this many rows.
        forgetting: The share of the earlier rows' weight that each `Fit.update` discards.
        progress_bar: Show progress, once the work has lasted a few seconds.
    """

    def __init__(
        self,
        model: Model,
        *,
        prior: bool = True,
        hard: bool = False,
        latent: Collection[str] = (),
        num_starts: int | None = None,
        max_steps: int = 10_000,
        tol: float = 1e-8,
        init_params: Mapping[str, Any] | None = None,
        batch_size: int | None = None,
        forgetting: float = 0.0,
        progress_bar: bool = True,
    ) -> None:
        super().__init__(
            model,
            num_starts=num_starts,
            max_steps=max_steps,
            tol=tol,
            init_params=init_params,
            batch_size=batch_size,
            forgetting=forgetting,
            progress_bar=progress_bar,
        )
        self._settings = replace(self._settings, operation=HARD if hard else SOFT)
        self._prior = prior
        self._latent = latent if isinstance(latent, str) else list(latent)

    def _approximate(self, call: Call, rng: np.random.Generator) -> Approximation:
        program, names = read_with_latents(call, self._latent, may_join=not self._settings.takes_rows_apart)
        check_latent(names, program)
        is_automatic = self._latent == AUTO and AUTO not in program.sites
        route_of(program).warn_of_effects(names, self._prior, is_automatic)
        try:
            return self._fitted(program, names, rng)
        except (FitError, UnsupportedModel) as error:
            plain = route_of(program).fallback(error)
            if plain is None:
                raise
            warn(f"{error} Here they get a variational factor instead, so the objective is only a bound.")
        return self._fitted(plain, names, rng)

    def _fitted(self, program: Program, names: list[str], rng: np.random.Generator) -> Approximation:
        latent = [name for name in names if name in program.latents]
        if not self._prior:
            program = program.with_priors_of(latent)
        return route_of(program).by_em(self._settings, rng, latent)


class VBEM(_CoordinateAscent):
    """Maximize the ELBO, all constants included. `numpyro.param` sites get point estimates.

    The arguments are those of `EM`, less `prior`, `hard` and `latent`.
    """

    def _approximate(self, call: Call, rng: np.random.Generator) -> Approximation:
        return route_of(read(call)).by_vbem(self._settings, rng)


class _MarkovChain:
    """What `Gibbs` and `NUTS` share: the options, and the first fit that starts the chains."""

    _sample: Sample
    _sample_collapsed: sampling.Sample

    def __init__(
        self,
        model: Model,
        *,
        num_warmup: int = 500,
        num_samples: int = 1000,
        num_chains: int = 4,
        progress_bar: bool = True,
    ) -> None:
        self._model = model
        self._progress_bar = progress_bar
        self._schedule = Schedule(
            check_count("num_warmup", num_warmup, least=0),
            check_count("num_samples", num_samples),
            check_count("num_chains", num_chains),
        )

    @in_float64
    def run(self, rng_key: Array, /, *args: Any, **kwargs: Any) -> Fit:
        """Sample from the posterior of `model(*args, **kwargs)`. The same key gives the same draws."""
        return fit_of(self.__fit__(rng_key, args, kwargs).warned_if_degenerate())

    def __fit__(self, rng_key: Array, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Outcome:
        start = time.perf_counter()
        rng = generator(rng_key)
        method = type(self).__name__
        program = read(call_of(self._model, args, kwargs))
        if own := route_of(program).own_sampler(method):
            return self._by_its_route(own, rng, start)
        program.require_all_rows(method, "Use VBEM or EM.")
        if sampler := sampling.Sampler.of(program, Settings(progress_bar=self._progress_bar), rng):
            return self._collapsed(sampler, rng, start)
        first = self._first_fit(program, rng)
        try:
            if first.was_interrupted:
                raise KeyboardInterrupt
            found = Sampled(first, self._chains(first, rng))
        except KeyboardInterrupt:
            return self._without_draws(first, start)
        warn_of_inexact_sums(first)
        return Outcome.of_chains(method, found, start)

    def _by_its_route(self, sampler: OwnSampler, rng: np.random.Generator, start: float) -> Outcome:
        first = sampler.first_fit(Settings(progress_bar=self._progress_bar), rng)
        with contextlib.suppress(KeyboardInterrupt):
            if not first.was_interrupted:
                found = Sampled(first, sampler.chains(first, self._schedule, rng))
                return Outcome.of_chains(type(self).__name__, found, start)
        return self._without_draws(first, start)

    def _collapsed(self, sampler: sampling.Sampler, rng: np.random.Generator, start: float) -> Outcome:
        """Sample a hierarchy through its marginal likelihood."""
        method = type(self).__name__
        if not sampler.surface.program.latents:
            raise UnsupportedModel(
                f"{quoted(list(sampler.program.unknowns))} are all params, so {method} has nothing to draw. Give them"
                " priors, or use EM."
            )
        try:
            chains = sampler.chains(method, self._sample_collapsed, self._schedule, rng)
        except KeyboardInterrupt:
            return self._without_draws(sampler.mode, start)
        return Outcome.of_chains(method, Sampled(sampler.start, chains), start)

    def _without_draws(self, first: Approximation, start: float) -> Outcome:
        first.was_interrupted = True
        method = type(self).__name__
        name = "EM" if first.is_point else "VBEM"
        warn(f"{method} was interrupted before its first draw, so this is the fit by {name} that was to start it.")
        return Outcome(name, first, False, time.perf_counter() - start)

    def _chains(self, first: Solved, rng: np.random.Generator) -> Chains:
        method = type(self).__name__
        schedule = self._schedule
        if first.program.latents:
            return run_chains(method, self._sample, first, schedule, rng)
        warn(f"{quoted(list(first.params))} are all params, so {method} repeats their estimates. Give them priors.")
        log_density = np.full((schedule.num_chains, schedule.num_samples), first.history[-1])
        return Chains(repeated(first.params, log_density.size), {"lp": log_density})

    def _first_fit(self, program: Program, rng: np.random.Generator) -> Any:
        """Fit by EM, or by VBEM if that finds no mode.

        A posterior can be proper and have no mode, as when a scale's prior is densest at zero.
        """
        settings = Settings(progress_bar=self._progress_bar)
        route = route_of(program).with_statistics
        with contextlib.suppress(FitError):
            mode = route.by_em(settings, rng)
            if not (isinstance(mode, Solved) and mode.has_stuck_variance):
                return mode
        return route.by_mean_field(settings, rng)


class Gibbs(_MarkovChain):
    """Draws from the exact posterior by the derived conditionals, started at the EM mode.

    Sites with no closed form take Hamiltonian moves, and so do all sites where overlap makes the sweeps slow.
    `numpyro.param` sites are held at their EM estimates. The draws of all chains get the same labels.

    Args:
        model: An ordinary NumPyro function.
        num_warmup: Warm-up iterations in each chain. They tune the moves and the thinning.
        num_samples: Draws kept from each chain.
        num_chains: Chains, run on all cores.
        progress_bar: Show progress, once the work has lasted a few seconds.
    """

    _sample = staticmethod(gibbs.sample)
    _sample_collapsed = staticmethod(sampling.by_gibbs)


class NUTS(_MarkovChain):
    """NumPyro's sampler on the density with the assignment summed out, whitened by the curvature at the EM mode.

    `numpyro.param` sites are held at their EM estimates. The draws of all chains get the same labels.

    Args:
        model: An ordinary NumPyro function.
        num_warmup: Iterations of adaptation in each chain.
        num_samples: Draws kept from each chain.
        num_chains: Chains, run on all cores.
        progress_bar: Show progress, once the work has lasted a few seconds.
    """

    _sample = staticmethod(nuts.sample)
    _sample_collapsed = staticmethod(sampling.by_nuts)
