"""The entry points. As in NumPyro, options go to the constructor, and all after `rng_key` goes to the model."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpyro.diagnostics import split_gelman_rubin

from ppl_em.derive.derivation import derive
from ppl_em.derive.plan import Plan, plan_of
from ppl_em.engine import nuts
from ppl_em.engine.fitting import Solution, solve
from ppl_em.engine.laplace import Peak
from ppl_em.engine.search import Settings
from ppl_em.errors import FitError, quoted, warn
from ppl_em.options import check_count, check_init_params, check_tolerance
from ppl_em.program.arguments import Call
from ppl_em.program.reading import Program, read
from ppl_em.results.approximations import Approximation, Mode, Sampled
from ppl_em.results.fit import Fit
from ppl_em.results.relabelling import aligned
from ppl_em.results.variational import Variational
from ppl_em.runtime import Array, generator, in_float64, progress

Model = Callable[..., Any]


@in_float64
def explain(model: Model, /, *args: Any, **kwargs: Any) -> Plan:
    """What is derived from the model's trace on these arguments, site by site. Nothing is fitted."""
    program = read(Call(model, args, kwargs))
    return plan_of(derive(program, program.latents))


class _CoordinateAscent:
    def __init__(
        self,
        model: Model,
        *,
        num_starts: int | None = None,
        max_steps: int = 10_000,
        tol: float = 1e-8,
        init_params: Mapping[str, Any] | None = None,
        progress_bar: bool = True,
    ) -> None:
        self._model, self._progress_bar, self._init_params = model, progress_bar, dict(init_params or {})
        self._num_starts = None if num_starts is None else check_count("num_starts", num_starts)
        self._max_steps, self._tol = check_count("max_steps", max_steps), check_tolerance(tol)

    @in_float64
    def run(self, rng_key: Array, /, *args: Any, **kwargs: Any) -> Fit:
        """Fit `model(*args, **kwargs)`. The same key gives the same fit."""
        start, rng = time.perf_counter(), generator(rng_key)
        approximation = self._approximate(read(Call(self._model, args, kwargs)), rng)
        solution = approximation.solution
        if not solution.converged and self._tol:
            warn(
                f"{type(self).__name__} stopped at max_steps={self._max_steps} with"
                f" {quoted(list(approximation.params))} still improving. Raise max_steps or tol."
            )
        for site, flagged in solution.modeless.items():
            warn(
                f"Site {site!r} has no mode in {flagged.sum()} of its entries: its prior is unbounded at the edge of"
                " the support, and too few rows pull them from it. Such weights were emptied, with their prior terms"
                " left out of the objective; such scales kept their last value. Use fewer components, a"
                " concentration of at least 1, or VBEM."
            )
        return Fit(type(self).__name__, approximation, solution.converged, time.perf_counter() - start)

    def _approximate(self, program: Program, rng: np.random.Generator) -> Approximation:
        raise NotImplementedError

    def _solve(self, program: Program, variational: list[str], rng: np.random.Generator) -> Solution:
        given = check_init_params(self._init_params, program)
        return solve(
            program,
            variational,
            Settings(self._num_starts, self._max_steps, self._tol, given, self._progress_bar),
            rng,
        )


class EM(_CoordinateAscent):
    """Maximize log p(data, θ), with the assignment summed out.

    The mode is that of each site as it is declared, with no Jacobian, as with NumPyro's `AutoDelta`.

    Args:
        model: An ordinary NumPyro function.
        prior: If false, leave the priors out, for maximum likelihood.
        num_starts: Independent starts, of which the best wins. By default up to 24, by the model and data.
        max_steps: The most passes over the data for one start.
        tol: Stop when the gain still to come, estimated per row, is under this. 0 runs exactly `max_steps`.
        init_params: Starting values for some or all sites.
        progress_bar: Show progress, once the work has lasted a few seconds.
    """

    def __init__(
        self,
        model: Model,
        *,
        prior: bool = True,
        num_starts: int | None = None,
        max_steps: int = 10_000,
        tol: float = 1e-8,
        init_params: Mapping[str, Any] | None = None,
        progress_bar: bool = True,
    ) -> None:
        super().__init__(
            model,
            num_starts=num_starts,
            max_steps=max_steps,
            tol=tol,
            init_params=init_params,
            progress_bar=progress_bar,
        )
        self._prior = prior

    def _approximate(self, program: Program, rng: np.random.Generator) -> Approximation:
        return Mode(self._solve(program if self._prior else program.without_priors(), [], rng))


class VBEM(_CoordinateAscent):
    """Maximize the ELBO, all constants included. `numpyro.param` sites get point estimates.

    The arguments are those of `EM`, less `prior`.
    """

    def _approximate(self, program: Program, rng: np.random.Generator) -> Approximation:
        return Variational(self._solve(program, program.latents, rng))


class NUTS:
    """NumPyro's sampler on the density with the assignment summed out, started near the EM mode.

    `numpyro.param` sites are held at their EM estimates. The draws of all chains get the same labels.

    Args:
        model: An ordinary NumPyro function.
        num_warmup: Iterations of adaptation in each chain.
        num_samples: Draws kept from each chain.
        num_chains: Chains, run on all cores.
        progress_bar: Show progress, once the work has lasted a few seconds.
    """

    def __init__(
        self,
        model: Model,
        *,
        num_warmup: int = 500,
        num_samples: int = 1000,
        num_chains: int = 4,
        progress_bar: bool = True,
    ) -> None:
        self._model, self._progress_bar = model, progress_bar
        self._num_warmup = check_count("num_warmup", num_warmup, least=0)
        self._num_samples = check_count("num_samples", num_samples)
        self._num_chains = check_count("num_chains", num_chains)

    @in_float64
    def run(self, rng_key: Array, /, *args: Any, **kwargs: Any) -> Fit:
        """Sample from the posterior of `model(*args, **kwargs)`. The same key gives the same draws."""
        start, rng = time.perf_counter(), generator(rng_key)
        program = read(Call(self._model, args, kwargs))
        first = self._first_fit(program, rng)
        if program.latents:
            peak, total = (
                Peak.near(program, first.params, program.latents),
                self._num_warmup + self._num_samples,
            )
            with progress("NUTS", "draws", total * self._num_chains, self._progress_bar) as advance:
                chains = nuts.sample(peak, rng, self._num_warmup, self._num_samples, self._num_chains, advance)
            chains = nuts.Chains(aligned(program, chains.draws, first.params), chains.diagnostics)
        else:
            warn(
                f"{quoted(list(first.params))} are all params, so NUTS only repeats their estimates. Give them priors."
            )
            shape = self._num_chains, self._num_samples
            draws = first.scoring_draws
            chains = nuts.Chains(
                {n: d.repeat(np.prod(shape), 0) for n, d in draws.items()},
                {"lp": np.full(shape, first.solution.history[-1])},
            )
        converged = self._diagnose(chains, program.latents)
        return Fit("NUTS", Sampled(first.solution, chains), converged, time.perf_counter() - start)

    def _first_fit(self, program: Program, rng: np.random.Generator) -> Approximation:
        """A posterior can be proper and have no mode, as when a scale's prior is densest at zero."""
        try:
            return EM(self._model, progress_bar=self._progress_bar)._approximate(program, rng)
        except FitError:
            return VBEM(self._model, progress_bar=self._progress_bar)._approximate(program, rng)

    def _diagnose(self, chains: nuts.Chains, sites: list[str]) -> bool:
        if divergences := int(np.sum(chains.diagnostics.get("diverging", 0))):
            warn(
                f"{divergences} transitions diverged, so the draws of {quoted(sites)} may be biased. Raise num_warmup,"
                " or give the scales priors that keep them from zero."
            )
        if self._num_samples < 4:
            return False
        with np.errstate(all="ignore"):
            by_chain = {n: chains.draws[n].reshape(self._num_chains, self._num_samples, -1) for n in sites}
            unmixed = [name for name, draws in by_chain.items() if (split_gelman_rubin(draws) > 1.05).any()]
        if unmixed:
            warn(
                f"The chains disagree on {quoted(unmixed)} (split R-hat over 1.05). Raise num_warmup and num_samples,"
                " or use fewer components."
            )
        return not unmixed
