"""The posterior means and 95% intervals of effects, states and signals."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy.special import ndtri

from ppl_em.backend import HostArrays, num_draws
from ppl_em.errors import FitError
from ppl_em.posterior.approximations import Approximation, Sampled, repeated
from ppl_em.posterior.named_latents import NamedLatents
from ppl_em.program.simulation import REPORTED, Simulator, run_forwards
from ppl_em.results.quantities import Quantity, Subject
from ppl_em.tracing.admission import Message
from ppl_em.tracing.missing import conditional_mean
from ppl_em.tracing.pieces import unwrapped
from ppl_em.tracing.sites import Kind, Site
from ppl_em.tracing.supports import is_real

_TAILS = (0.025, 0.975)  # A band is a central 95% interval.
_FEWEST_DRAWS = 200  # With these, five draws still lie beyond each end.
_MOST_DRAWS = 2000  # With these, the noise of an end is too small to see.
_MOST_CELLS = 2**22  # In draws x cells. It sets the number of draws between those limits.
_CENTRED_ON_LOC = (dist.Cauchy, dist.StudentT, dist.MultivariateNormal, dist.MultivariateStudentT)


class Band(NamedTuple):
    """A mean and the ends of its 95% interval, as arrays of one shape."""

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of_draws(cls, draws: np.ndarray) -> "Band":
        return cls(draws.mean(0), *np.quantile(draws, _TAILS, 0))

    @classmethod
    def of_normal(cls, mean: np.ndarray, variance: np.ndarray) -> "Band":
        half_width = ndtri(_TAILS[1]) * np.sqrt(variance)
        return cls(mean, mean - half_width, mean + half_width)

    def at(self, index: object) -> "Band":
        return Band(*(each[index] for each in self))  # type: ignore[call-overload]


class Bands:
    """The bands of one fit. Under EM, those of integrated sites are given the fitted parameters."""

    def __init__(self, named: NamedLatents) -> None:
        self._named = named
        self._approximation = named.approximation
        self._program = named.program

    def of(self, quantity: Quantity) -> Band:
        """The quantity's band, with the shape (length, columns). That of data is the band of their mean."""
        if quantity.subject is Subject.SIGNAL:
            by_site = {name: Band.of_draws(each) for name, each in self._signal_draws(quantity).items()}
        else:
            by_site = {site.name: self._of_site(site) for site in quantity.sites}
        return Band(
            mean=quantity.arranged({name: each.mean for name, each in by_site.items()}),
            lower=quantity.arranged({name: each.lower for name, each in by_site.items()}),
            upper=quantity.arranged({name: each.upper for name, each in by_site.items()}),
        )

    def _of_site(self, site: Site) -> Band:
        is_integrated = site.kind is Kind.INTEGRATED
        if is_integrated and is_real(site.support) and not isinstance(self._approximation, Sampled):
            return Band.of_normal(*self._moments[site.name])
        band = Band.of_draws(self._draws[site.name])
        return band if is_integrated else band._replace(mean=self._approximation.params[site.name])

    def _signal_draws(self, data: Quantity) -> HostArrays:
        shapes = {site.name: site.value.shape for site in data.sites}
        rng = np.random.default_rng(0)
        return run_forwards(self._program, self._draws, rng, lambda values, _key: _MeanReporter(values, shapes))

    @functools.cached_property
    def _moments(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        return self._named.moments()

    @functools.cached_property
    def _draws(self) -> HostArrays:
        num_cells = sum(math.prod(site.value.shape) for site in self._program.sites.values())
        count = int(np.clip(_MOST_CELLS // num_cells, _FEWEST_DRAWS, _MOST_DRAWS))
        return joint_draws(self._approximation, count)


def joint_draws(approximation: Approximation, count: int) -> HostArrays:
    """Draw the parameters together with every site that is integrated out. The seed is fixed."""
    program = approximation.program
    rng = np.random.default_rng(0)
    draws = _parameter_draws(approximation, count, rng)
    for table in program.tables:
        if any(level.latents.keys() - draws.keys() for level in table.levels):
            draws = draws | table.structure.scorer().hidden_draws(program, draws, rng)
    return draws


def _parameter_draws(approximation: Approximation, count: int, rng: np.random.Generator) -> HostArrays:
    """A point estimate is repeated if effects were integrated out, or if it has no Laplace approximation."""
    if isinstance(approximation, Sampled):
        return approximation.sample_with_hidden(rng, min(count, num_draws(approximation.chains.draws)))
    if approximation.is_point and approximation.program.has_integrals:
        return repeated(approximation.params, count)
    try:
        return approximation.quick_sample(count)
    except FitError:
        return repeated(approximation.params, count)


class _MeanReporter(Simulator):
    """Reports the mean of each site in `shapes` given the `values`. Later sites still see the observed cells."""

    def _draw(self, message: Message) -> None:
        shape = self.shapes[message["name"]]
        if self.step is not None:
            shape = shape[1:]  # One step has no axis for time.
        distribution = unwrapped(message["fn"])
        if isinstance(distribution, _CENTRED_ON_LOC):
            mean = distribution.loc
        else:
            mean = conditional_mean(distribution, jnp.zeros(shape), jnp.zeros(shape, bool))
        mean = jnp.broadcast_to(jnp.asarray(mean, float), shape)
        message[REPORTED] = mean
        if message["value"] is None:
            message["value"] = mean
        elif jnp.issubdtype(jnp.result_type(message["value"]), jnp.floating):
            message["value"] = jnp.where(jnp.isnan(message["value"]), mean, message["value"])
