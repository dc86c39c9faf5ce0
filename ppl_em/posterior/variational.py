"""A variational posterior: its means, its joint draws and its marginals."""

import math
from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from ppl_em.backend import HostArrays, on_host, to_numpy
from ppl_em.families import dirichlet_posterior
from ppl_em.families.base import EPSILON
from ppl_em.fitting.solving import Solution
from ppl_em.graph.nodes import fold, sources_of
from ppl_em.models._ragged import RaggedDirichlet
from ppl_em.posterior.approximations import repeated
from ppl_em.posterior.solved import Solved
from ppl_em.program.coordinates import bijection, fixed_support
from ppl_em.program.program import Program
from ppl_em.program.scoring import Scorer
from ppl_em.tracing.supports import is_circular, is_real
from ppl_em.updates import bound
from ppl_em.updates.derivation import rederive
from ppl_em.updates.e_step import derived_scores
from ppl_em.updates.gaussian_block import GaussianBlock
from ppl_em.updates.numerical import Numerical
from ppl_em.updates.scale_block import ScaleBlock
from ppl_em.updates.simplex_block import SimplexBlock

_DRAWS_FOR_MEANS = 4096  # The most draws from which the moments of the numerical sites are estimated.
_CELLS_FOR_MEANS = 2**23  # In draws x coordinates. A larger posterior gets fewer draws.
_FEWEST_DRAWS = 64  # This many draws are added to those that the cells allow.


class _Constrained(dist.TransformedDistribution):
    """A transformed distribution with moments that were estimated from draws. NumPyro's own has none."""

    pytree_data_fields = ("moments",)

    def __init__(self, base: Any, transform: Any, moments: tuple[np.ndarray, np.ndarray]) -> None:
        super().__init__(base, transform)
        self.moments = moments

    @property
    def mean(self) -> np.ndarray:
        return self.moments[0]

    @property
    def variance(self) -> np.ndarray:
        return self.moments[1]


class Variational(Solved):
    """The posterior that VBEM found. Its `params` are the sites' means, and `point` is the solution's own point."""

    has_a_bound = True

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution)
        self.problem = solution.derivation.problem
        first_sites = (block.sites[0] for block in self.problem.blocks)
        self.factors = dict(zip(first_sites, solution.state.factors, strict=True))
        self.scales = {b.sites[0]: b for b in self.problem.blocks if isinstance(b, ScaleBlock) and b.variational}
        self.point = self.params
        means = dict(self.point)
        for site, block in self.scales.items():
            mean = block.family.site_mean(*self.factors[site][:2], block.power)
            means[site] = np.asarray(mean.mean(0) if site in self.problem.conditional else mean)
        if numerical := self.problem.numerical.variational:
            size = len(self.problem.numerical.varying)
            count = min(_DRAWS_FOR_MEANS, _CELLS_FOR_MEANS // size + _FEWEST_DRAWS)
            half = np.random.default_rng(0).normal(size=(count // 2, size))
            # Mirrored and rescaled, the noise has a mean of exactly 0 and a variance of exactly 1.
            noise = np.concatenate([half, -half]) / np.sqrt((half**2).mean(0))
            draws = self._numerical_draws(noise)
            self.moments = {name: (draws[name].mean(0), draws[name].var(0)) for name in numerical}
            means |= self.mean_of(draws, sites=numerical)
        self.params = means

    def sample(self, rng: np.random.Generator, num_samples: int) -> HostArrays:
        draws = repeated(self.point, num_samples)
        factors = dict(self.factors)
        if self.problem.numerical.variational:
            noise = rng.normal(size=(num_samples, len(self.problem.numerical.varying)))
            draws |= self._numerical_draws(noise)
            if self.problem.conditional:
                factors |= bound.conditional_factors(self.problem, self.solution.state, self.solution.statistics, noise)
        taus = {}
        for site, scale in self.scales.items():
            shape, rate = map(np.asarray, factors[site][:2])
            if site in self.problem.conditional:  # Its factor already has an axis of draws.
                taus[site] = scale.family.sample(rng, shape, rate, 1)[0]
            else:
                taus[site] = scale.family.sample(rng, shape, rate, num_samples)
            draws[site] = scale.family.raised(taus[site], 1 / scale.power)
        for block in self.problem.blocks:
            if block.variational and isinstance(block, SimplexBlock):
                simplex = dirichlet_posterior.sample(rng, factors[block.sites[0]].counts + 1, num_samples)
                draws[block.sites[0]] = np.minimum(simplex[..., 0], 1 - EPSILON) if block.is_beta else simplex
            elif block.variational and isinstance(block, GaussianBlock):
                draws |= self._gaussian_draws(block, rng, num_samples, taus)
        return draws

    def responsibilities(self, program: Program, scorer: Scorer) -> list[np.ndarray]:
        """Return the variational posterior of each table's assignments, from the expected log joint."""
        solution = self.solution
        if program is self.program:
            scores = derived_scores(solution.derivation, solution.state, solution.statistics)
        else:
            scores = derived_scores(rederive(solution.derivation, program), solution.state)
        return [table.probabilities(each[:, 1:]) for table, each in zip(program.tables, scores, strict=True)]

    def marginals(self) -> dict[str, Any]:
        found = self._numerical_marginals()
        for block in (block for block in self.problem.blocks if block.variational):
            site = block.sites[0]
            factor = self.factors[site]
            if isinstance(block, GaussianBlock):
                found |= self._gaussian_marginals(block)
            elif isinstance(block, SimplexBlock):
                found[site] = _simplex_marginal(block, factor.counts + 1)
            elif isinstance(block, ScaleBlock) and site in self.problem.conditional:
                shape, rate = (np.moveaxis(each, 0, -1) for each in factor[:2])
                evenly = dist.Categorical(logits=np.zeros(shape.shape[-1]))
                found[site] = dist.MixtureSameFamily(evenly, block.family.distribution(shape, rate, block.power))
            elif isinstance(block, ScaleBlock):
                found[site] = block.family.distribution(factor.shape, factor.rate, block.power)
        return {name: to_numpy(found[name]) for name in self.params if name in found}

    def _numerical_draws(self, noise: np.ndarray) -> HostArrays:
        numerical = self.problem.numerical
        return numerical.coordinates.values_at_each(_displaced(numerical, self.solution.state.free, noise))

    def _gaussian_draws(
        self, block: GaussianBlock, rng: np.random.Generator, num_samples: int, taus: HostArrays
    ) -> HostArrays:
        """Draw the block's sites. If its precision follows a scale site, each draw uses that site's draw in `taus`."""
        covariance = np.asarray(block.padded(self.factors[block.sites[0]].covariance))
        noise = rng.normal(size=(num_samples, *block.members.shape, 1))
        offsets: np.ndarray
        if block.coupled_to is None:
            offsets = np.linalg.cholesky(covariance) @ noise
        else:
            scale = self.scales[block.coupled_to]
            mean_tau = np.asarray(scale.tau(self.point)).reshape(-1, *scale.event)[block.owner]
            tau = taus[block.coupled_to].reshape(num_samples, -1, *scale.event)[:, block.owner]
            if scale.event:
                multiple = (covariance * mean_tau).sum((-2, -1), keepdims=True) / scale.event[0]
                offsets = np.linalg.solve(np.linalg.cholesky(tau / multiple).mT, noise)
            else:
                offsets = np.sqrt(mean_tau / tau)[..., None, None] * (np.linalg.cholesky(covariance) @ noise)
        flat = np.zeros((num_samples, block.size + 1))  # The last column takes the groups' padding.
        flat[:, block.members] = offsets[..., 0]
        return {site: self.point[site] + offset for site, offset in block.unflatten(flat).items()}

    def _gaussian_marginals(self, block: GaussianBlock) -> dict[str, Any]:
        """Return each site's marginal, which is Normal, or Student-t once a coupled scale is integrated out."""
        covariance = self.factors[block.sites[0]].covariance
        df = None
        if block.coupled_to is not None:
            twice_shape = 2 * self.factors[block.coupled_to].shape.ravel()[block.owner]
            dimension = max((*self.scales[block.coupled_to].event, 1))
            df = twice_shape - dimension + 1
            covariance = covariance * (twice_shape / df)[:, None, None]
        # Each element of the block belongs to one covariance matrix, and has a place in it.
        group_of, place_of = np.zeros((2, block.size + 1), int)
        group_of[block.members], place_of[block.members] = np.indices(block.members.shape)
        found = {}
        for site, element in block.unflatten(np.arange(block.size)).items():
            mean = self.point[site]
            group = group_of[element]
            place = place_of[element]
            is_vector = mean.ndim and mean.shape[-1] > 1
            if is_vector and (group == group[..., :1]).all():  # Each vector lies within one covariance matrix.
                matrix = covariance[group[..., :1, None], place[..., :, None], place[..., None, :]]
                if df is None:
                    found[site] = dist.MultivariateNormal(mean, matrix)
                else:
                    found[site] = dist.MultivariateStudentT(df[group[..., 0]], mean, np.linalg.cholesky(matrix))
            else:
                scale = np.sqrt(covariance[group, place, place])
                if df is None:
                    found[site] = dist.Normal(mean, scale)
                else:
                    found[site] = dist.StudentT(df[group], mean, scale)
        return found

    def _numerical_marginals(self) -> dict[str, Any]:
        """Return the marginals of the sites in no block, whose posterior is Gaussian in unconstrained coordinates."""
        numerical = self.problem.numerical
        if not numerical.variational:
            return {}
        size = len(numerical.varying)
        free = self.solution.state.free
        is_correlated = len(numerical.triangle[0]) or numerical.coordinates.shear is not None
        basis = np.eye(size) if is_correlated else np.ones((1, size))
        coordinates = numerical.coordinates
        means = coordinates.split(coordinates.in_sites_own(np.asarray(free)[: coordinates.size]))
        centred = np.concatenate([np.zeros(coordinates.size), free[coordinates.size :]])
        # About a mean of zero, the displacements by the basis make up a root of the covariance.
        roots = coordinates.split(coordinates.without_shift().in_sites_own(_displaced(numerical, centred, basis)))
        found = {}
        for name in numerical.variational:
            support = self.program.sites[name].support
            mean = means[name]
            root = np.moveaxis(np.asarray(roots[name]), 0, -1)
            if sources_of(support):  # With bounds that are themselves unknown, it has no simple marginal.
                continue
            if name in coordinates.shifted_sites:  # A constrained slope shifts it, so only its moments are matched.
                own_mean, variance = self.moments[name]
                found[name] = dist.Normal(own_mean, np.sqrt(variance))
                continue
            base = dist.Normal(mean, np.sqrt((root**2).sum(-1)))
            if type(fixed_support(self.program.sites[name])) is type(constraints.positive):
                found[name] = dist.LogNormal(base.loc, base.scale)
                continue
            if len(basis) > 1 and math.prod(mean.shape[-1:]) > 1:
                base = dist.MultivariateNormal(mean, root @ root.mT)
            unconstrained = is_real(support) or is_circular(support)
            found[name] = base if unconstrained else _Constrained(base, bijection(fold(support)), self.moments[name])
        return found


def _simplex_marginal(block: SimplexBlock, concentration: np.ndarray) -> Any:
    if block.is_beta:
        return dist.Beta(concentration[..., 0], concentration[..., 1])
    return dist.Dirichlet(concentration) if block.possible.all() else RaggedDirichlet(concentration, block.possible)


_displaced = on_host(Numerical.displaced)
