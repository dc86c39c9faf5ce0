"""Examine a fit for what its data cannot tell, if that could mislead and takes little time."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ppl_em.backend import blas
from ppl_em.checks import identification_faults, suspects
from ppl_em.checks.fitted import Fitted
from ppl_em.checks.flat_directions import Flat, flat_directions, has_all_rows, jittered, may_be_flat, null_space
from ppl_em.checks.runaways import LogLikelihood, at_an_edge, num_saturated, separation
from ppl_em.checks.sensitivity import DensityFunction, Neighbourhood, Slopes
from ppl_em.checks.witness import chosen_rows, log_joints
from ppl_em.errors import Fault
from ppl_em.program.coordinates import free_shape
from ppl_em.program.counts import has_clusters
from ppl_em.program.program import Program
from ppl_em.tracing.sites import Kind
from ppl_em.updates.derivation import Derivation, derive
from ppl_em.updates.domains import Domain, domain_of

# Work is counted in the cells that the density computes, over all its evaluations.
_WORK_ON_WITNESS_ROWS = 2**23  # Beyond this, compiling for fewer rows takes less time.
_WORK_OF_ANY_FIT = 2**26  # This much counts as quick, however small the fit was.
_SHARE_OF_A_FIT = 0.1  # This share of the fit's own work also counts as quick.
_MOST_WORK = 2**31  # This takes about a minute.
_MOST_COORDINATES = 3000  # The factorization of their slopes is cubic in these, and takes about as long.
_LEAST_UNITS = 64  # With fewer units in a sample, the overhead of a call is most of the time.
_FEW_ROWS = 5.0  # A component with fewer rows has slopes that are collinear by chance.


class Findings(NamedTuple):
    """What the data cannot tell."""

    num_lost: int = 0  # The number of the likelihood's coordinates that the data leave open.
    faults: tuple[Fault, ...] = ()


class Identification:
    """The examination of one fit. `has_faults` says that some component is empty, doubled or a spike."""

    def __init__(self, fitted: Fitted, has_faults: bool) -> None:
        self._fitted = fitted
        self._program = fitted.program
        self._has_faults = has_faults
        self._with_priors = {piece.site for piece in self._program.priors}

    @functools.cached_property
    def could_find_a_fault(self) -> bool:
        """Whether the examination could find a fault.

        With priors on all the sites, it looks only for collinear covariates and latents with one observation each.
        """
        program = self._program
        if not (self._applies and self._fitted.holds_all_rows and self._fitted.is_an_optimum):
            return False
        sites = program.likelihood_sites
        if not self._with_priors.issuperset(sites):
            return bool(self._sites)
        is_collinear = bool(suspects.collinear_covariates(program, sites, with_intercept=True))
        return is_collinear or suspects.has_one_value_in_each_unit(program)

    @property
    def is_quick(self) -> bool:
        """Whether the examination takes little time beside the fit."""
        of_fit = self._fitted.num_passes * self._program.cells_per_pass
        return self.is_within_limits and self._work(self._sample) <= max(_WORK_OF_ANY_FIT, _SHARE_OF_A_FIT * of_fit)

    @property
    def is_within_limits(self) -> bool:
        """Whether the examination takes no more than about a minute."""
        if not (self._applies and self._sites):
            return True
        return self._num_coordinates <= _MOST_COORDINATES and self._work(self._sample) <= _MOST_WORK

    @functools.cached_property
    @blas.single_threaded()
    def findings(self) -> Findings:
        """Look for flat directions, unused coordinates, and estimates that have run off towards infinity."""
        if not (self._applies and self._num_coordinates and self.is_within_limits):
            return Findings()
        near = Neighbourhood(self._program, self._fitted.params, self._sites)
        density = near.density_of([self._sample], by_component=False)
        slopes = near.slopes(density, is_central=False)
        flat = Flat.none(len(near.position))
        if may_be_flat(slopes):
            flat = flat_directions(near, self._sample, by_component=not self._may_confound_components)
        structural = self._structural_directions(near, flat)
        symmetries = self._symmetries(near, structural)
        if not self._fitted.holds_all_rows:  # Earlier rows may have told what these cannot.
            return Findings(symmetries.shape[1])
        # Both bases are orthonormal, so a direction's part in the symmetries has a length of 0 or 1.
        ridges = flat.basis @ null_space(symmetries.T @ flat.basis, 0.5)
        is_collinear = self._is_collinear(near, density, flat, structural)
        faults = [
            identification_faults.of_ridges(near, ridges, is_collinear),
            identification_faults.of_unused(near, flat),
        ]
        runaways = self._runaways(near, density, slopes, flat)
        num_lost = flat.num_directions + runaways.num_lost
        return Findings(num_lost, (*filter(None, faults), *runaways.faults))

    def _runaways(self, near: Neighbourhood, density: DensityFunction, slopes: Slopes, flat: Flat) -> Findings:
        """The estimates that run to an edge of their support, and then those that run off under separation."""
        num_lost = 0
        faults = []
        whole_density, whole = self._on_all_rows(near, density)
        of_sample = _log_likelihood(density, self._sample)
        of_all_rows = _log_likelihood(whole_density, whole)
        is_free = near.coordinates.select(self._may_run_away) & ~flat.is_unused
        if edge := at_an_edge(near, is_free & near.is_bounded, of_sample, of_all_rows):
            faults.append(identification_faults.of_an_edge(near, edge))
            num_lost += edge.num_directions
            is_free &= edge.step == 0
        weighted = near.for_a_doubling(slopes) * np.sqrt(_frequencies(self._sample))[:, None]
        if separated := separation(near, weighted, is_free, flat, of_all_rows):
            faults.append(identification_faults.of_separation(near, separated))
            num_lost += num_saturated(near, separated, whole_density)
        return Findings(num_lost, tuple(faults))

    @property
    def _applies(self) -> bool:
        """Whether this kind of fit is examined at all.

        A shipped program with a symmetry counts that itself, and hard EM has no likelihood to examine.
        Fits that have discrete parameters, or were interrupted, are not examined either.
        """
        program = self._program
        fitted = self._fitted
        is_counted = program.call.notes.num_unidentified > 0
        return fitted.sums_out and not (is_counted or program.discrete_params or fitted.was_interrupted)

    @functools.cached_property
    def _derivation(self) -> Derivation:
        return self._fitted.derivation or derive(self._program, ())

    @functools.cached_property
    def _sites(self) -> list[str]:
        """The sites to examine."""
        derivation = self._derivation
        sites = suspects.suspect_sites(derivation, self._may_confound_components)
        # Under EM a variational site is a latent that has been integrated out, and no parameter.
        is_bayesian = derivation.variational.issuperset(self._program.latents) and not self._program.left_out
        return sites if is_bayesian else [name for name in sites if name not in derivation.variational]

    @functools.cached_property
    def _num_coordinates(self) -> int:
        return sum(math.prod(free_shape(self._program.sites[name])) for name in self._sites)

    @functools.cached_property
    def _may_confound_components(self) -> bool:
        """Whether to look with the assignments summed out, and not at each component by itself."""
        if self._has_faults or not suspects.has_discrete_mixture(self._program):
            return False
        part = self._witnessed
        for table, log_joint in zip(part.tables, log_joints(part, self._fitted.params), strict=True):
            sizes = table.weights @ np.nan_to_num(table.probabilities(log_joint))
            if has_clusters(self._program, table) and sizes.min() < _FEW_ROWS:
                return False
        return True

    @functools.cached_property
    def _witnessed(self) -> Program:
        """The program on the rows that the witness looks at."""
        return self._program.of_rows(chosen_rows(self._program))

    @functools.cached_property
    def _sample(self) -> Program:
        """The program on the witness's rows if the work on those is small, or else on a few for each coordinate."""
        program = self._program
        count = max(2 * self._num_coordinates, _LEAST_UNITS)
        usual = self._witnessed
        if self._work(usual) <= _WORK_ON_WITNESS_ROWS:
            return usual
        structures = [table.structure for table in program.tables]
        rows = [structure.varied_rows(structure.rows_in_a_stretch * count) for structure in structures]
        varied = program.of_rows(list(map(np.unique, rows)))
        return min(usual, varied, key=self._work)

    def _work(self, sample: Program) -> int:
        """The cells that are computed if the sample's density is evaluated once for each coordinate."""
        return self._num_coordinates * sample.cells_per_pass

    def _on_all_rows(self, near: Neighbourhood, density: DensityFunction) -> tuple[DensityFunction, Program]:
        """The density of all the rows that are at hand, and their program. The sample has the given `density`."""
        # The sample's density has any ties between rows cut short.
        are_units = all(table.structure.rows_are_units for table in self._program.tables)
        if has_all_rows(self._sample, self._program) and are_units:
            return density, self._sample
        return near.density_of_all_rows(by_component=False), self._program

    @property
    def _may_run_away(self) -> list[str]:
        """The sites in which to look for runaways.

        A probability of 0 or 1 is an estimate like any other, and a variance at zero has a warning of its own.
        """
        if not self._fitted.is_an_optimum:
            return []
        exempt = self._fitted.named_at_a_boundary | self._with_priors
        sites = [self._program.sites[name] for name in self._derivation.numerical_sites() if name not in exempt]
        return [site.name for site in sites if domain_of(site) not in (Domain.UNIT, Domain.SIMPLEX)]

    def _structural_directions(self, near: Neighbourhood, flat: Flat) -> Flat:
        """The flat directions that do not come from collinear covariates."""
        if not flat.basis.size:
            return flat
        covariates = suspects.collinear_covariates(self._program, self._sites, with_intercept=True)
        if any(covariate.name for covariate in covariates):
            by_component = not self._may_confound_components
            flat = flat.also_in(near, near.density_of([jittered(self._sample, covariates)], by_component))
        # A constant, such as a table of the groups' covariates, cannot be jittered, so its sites are set aside.
        suspected = [name for name in self._sites if covariates and self._has_collinear_constants(name)]
        return flat._replace(basis=flat.within(~near.coordinates.select(suspected)))

    def _is_collinear(self, near: Neighbourhood, density: DensityFunction, flat: Flat, structural: Flat) -> bool:
        """Whether collinear covariates are the cause of some flat direction."""
        has_factor = any(site.kind is Kind.FACTOR for site in self._program.sites.values())
        if has_factor and structural.num_directions < flat.num_directions:
            # Jitter also separates two equal components that a factor sums. Unlike collinear covariates, those are
            # flat only where they are equal, so the directions are tested again at a random point.
            shift = np.random.default_rng(0).normal(size=len(flat.units)) * flat.units
            flat = flat.also_in(near, lambda position: density(position + shift))
        return structural.num_directions < flat.num_directions

    def _has_collinear_constants(self, name: str) -> bool:
        """Whether some collinear covariate of this site is a constant array, and not a column of the rows."""
        # A vector may hold an intercept beside its slopes. A softmax's matrix of slopes has a shift by design.
        may_hold_intercept = len(self._program.sites[name].value.shape) == 1
        covariates = suspects.collinear_covariates(self._program, [name], may_hold_intercept)
        return any(covariate.name is None for covariate in covariates)

    def _symmetries(self, near: Neighbourhood, flat: Flat) -> np.ndarray:
        """The flat directions that the model has by design, such as a softmax's shift or a rotation of factors.

        Each lies within one site. If the model integrates latents out, its positive sites are taken to have none.
        """
        found = [flat.basis[:, :0]]
        if not flat.basis.size:
            return np.hstack(found)
        for name in near.coordinates.names:
            site = self._program.sites[name]
            is_variance = self._program.has_integrals and domain_of(site) is Domain.POSITIVE
            if not is_variance:
                found.append(flat.within(near.coordinates.select([name])))
        return np.hstack(found)


def _log_likelihood(density: DensityFunction, program: Program) -> LogLikelihood:
    """The sum of the rows' log densities, weighted by frequency, as a function of the position. NaN counts as -inf."""
    frequencies = _frequencies(program)
    return lambda position: float(np.nan_to_num(frequencies @ density(position), nan=-np.inf))


def _frequencies(program: Program) -> np.ndarray:
    """The frequencies of the rows that have any weight."""
    return np.concatenate([table.weights[table.weights > 0] for table in program.tables])
