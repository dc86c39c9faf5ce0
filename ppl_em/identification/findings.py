"""Examine a fit for what its data cannot tell, count that, and put it in words."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ppl_em.derive.derivation import Derivation, derive
from ppl_em.derive.domains import Domain, domain_of
from ppl_em.errors import Fault, quoted
from ppl_em.identification import suspects
from ppl_em.identification.flat import Flat, flat_directions, may_be_flat
from ppl_em.identification.runaway import Runaway, runaway
from ppl_em.identification.sensitivity import Neighbourhood
from ppl_em.posterior.approximations import Approximation, Solved
from ppl_em.program.chains import ChainTable
from ppl_em.program.coordinates import free_shape
from ppl_em.program.effects import effects_of
from ppl_em.program.names import entry_names
from ppl_em.program.program import Program
from ppl_em.witness.witnessing import chosen_rows, log_joints

# Work is counted in the cells that the density computes, over all its evaluations.
_WORK_ON_WITNESS_ROWS = 2**23  # Beyond this, compiling for fewer rows takes less time.
_WORK_OF_ANY_FIT, _SHARE_OF_A_FIT = 2**26, 0.1
_MOST_WORK = 2**31
_MOST_COORDINATES = 3000
_LEAST_UNITS = 64
_FEW_ROWS = 5.0  # A component with fewer has slopes that are collinear by chance.
_MOST_NAMED = 6
_INVOLVED = 1e-3  # A coordinate's share of the flat directions.
_ENDS: dict[Domain | None, tuple[str, str]] = {
    Domain.REAL: ("-infinity", "+infinity"),
    Domain.POSITIVE: ("zero", "infinity"),
}


class Findings(NamedTuple):
    """What the data cannot tell."""

    num_lost: int = 0  # Of the likelihood's coordinates.
    faults: tuple[Fault, ...] = ()


class Identification:
    """The examination of one fit. `has_faults` says that some component is empty, doubled or a spike."""

    def __init__(self, fitted: Approximation, has_faults: bool) -> None:
        self._fitted, self._program, self._has_faults = fitted, fitted.program, has_faults
        self._with_priors = {piece.site for piece in self._program.priors}

    @property
    def is_due(self) -> bool:
        """Whether it could find a fault. With priors on all the sites, only two kinds mislead."""
        program = self._program
        if not (self._applies and self._fitted.holds_all_rows and isinstance(self._fitted, Solved)):
            return False
        if set(program.unknowns) - self._with_priors - set(program.hyperparameters):
            return bool(self._sites)
        return self._has_collinear_covariates or suspects.has_one_value_in_each_unit(program)

    @property
    def is_quick(self) -> bool:
        """Whether it takes little time beside the fit."""
        of_fit = self._fitted.num_steps * max(len(self._fitted.starts), 1) * self._program.cells_per_pass
        return self.is_possible and self._work(self._sample) <= max(_WORK_OF_ANY_FIT, _SHARE_OF_A_FIT * of_fit)

    @property
    def is_possible(self) -> bool:
        """Whether it takes no more than about a minute."""
        if not (self._applies and self._sites):
            return True
        return self._num_coordinates <= _MOST_COORDINATES and self._work(self._sample) <= _MOST_WORK

    @functools.cached_property
    def findings(self) -> Findings:
        if not (self._applies and self._num_coordinates and self.is_possible):
            return Findings()
        near = Neighbourhood(self._program, self._fitted.params, self._sites)
        slopes = near.slopes(near.density_of([self._sample], by_component=False), is_central=False)
        flat = Flat.none(len(near.position))
        if may_be_flat(slopes):
            flat = flat_directions(near, self._sample, by_component=not self._may_confound_components)
        of_design = self._symmetries(near, flat)
        if not self._fitted.holds_all_rows:  # Earlier rows may have told what these cannot.
            return Findings(of_design.shape[1])

        weighted = slopes.matrix * np.sqrt(self._frequencies)[:, None]
        off = runaway(near, weighted, near.coordinates.select(self._may_run_away), flat, self._log_likelihood(near))
        faults = (
            self._of_ridges(near, flat, of_design),
            self._of_unused(near, flat),
            off and self._of_runaway(near, off),
        )
        return Findings(flat.count + (off.count if off else 0), tuple(filter(None, faults)))

    @property
    def _applies(self) -> bool:
        """A shipped program with a symmetry counts that itself, and hard EM has no likelihood to examine."""
        program, fitted = self._program, self._fitted
        is_counted = program.call.notes.num_unidentified > 0
        return fitted.settings.operation.sums_out and not (
            is_counted or program.discrete_params or fitted.was_interrupted
        )

    @functools.cached_property
    def _derivation(self) -> Derivation:
        return self._fitted.solution.derivation if isinstance(self._fitted, Solved) else derive(self._program, ())

    @functools.cached_property
    def _sites(self) -> list[str]:
        return suspects.suspect_sites(self._derivation, self._may_confound_components)

    @functools.cached_property
    def _num_coordinates(self) -> int:
        return sum(math.prod(free_shape(self._program.sites[name])) for name in self._sites)

    @functools.cached_property
    def _may_confound_components(self) -> bool:
        """Whether to look with the assignments summed out, and not at each component by itself."""
        if self._has_faults or not suspects.has_discrete_mixture(self._program):
            return False
        part = self._program.of_rows(chosen_rows(self._program))
        for table, log_joint in zip(part.tables, log_joints(part, self._fitted.params), strict=True):
            sizes = table.weights @ np.nan_to_num(table.probabilities(log_joint))
            if sizes[sizes > 0].min(initial=np.inf) < _FEW_ROWS:
                return False
        return True

    @functools.cached_property
    def _has_collinear_covariates(self) -> bool:
        sites = [name for name in self._program.unknowns if name not in self._program.hyperparameters]
        return suspects.has_collinear_covariates(self._program, sites, with_intercept=True)

    @functools.cached_property
    def _sample(self) -> Program:
        """The witness's rows if the work on those is small, and otherwise a few for each coordinate."""
        program, count = self._program, max(2 * self._num_coordinates, _LEAST_UNITS)
        usual = program.of_rows(chosen_rows(program))
        if self._work(usual) <= _WORK_ON_WITNESS_ROWS:
            return usual
        rows = [t.varied_rows(4 * count) if isinstance(t, ChainTable) else t.varied_rows(count) for t in program.tables]
        return min(usual, program.of_rows(list(map(np.unique, rows))), key=self._work)

    def _work(self, sample: Program) -> int:
        return self._num_coordinates * sample.cells_per_pass

    @property
    def _frequencies(self) -> np.ndarray:
        """Of the sample's rows that count."""
        return np.concatenate([table.weights[table.weights > 0] for table in self._sample.tables])

    def _log_likelihood(self, near: Neighbourhood) -> Callable[[np.ndarray], float]:
        """Of all the rows that are at hand."""
        tables = self._program.tables
        is_whole = sum(table.num_rows for table in tables) == sum(table.num_rows for table in self._sample.tables)
        is_compiled = is_whole and not any(isinstance(table, ChainTable) for table in tables)
        density = near.density_of([self._sample], False) if is_compiled else near.density_of_all_rows(False)
        weights = np.concatenate([table.weights[table.weights > 0] for table in tables])
        return lambda position: float(np.nan_to_num(weights @ density(position), nan=-np.inf))

    @property
    def _may_run_away(self) -> list[str]:
        """A probability of 0 or 1 is an estimate like any other, and a variance at zero has a warning of its own."""
        if not isinstance(self._fitted, Solved):
            return []
        named = {*self._fitted.solution.vanished, *self._fitted.solution.modeless, *self._with_priors}
        sites = [self._program.sites[name] for name in self._derivation.numerical_sites() if name not in named]
        return [site.name for site in sites if domain_of(site) not in (Domain.UNIT, Domain.SIMPLEX)]

    def _symmetries(self, near: Neighbourhood, flat: Flat) -> np.ndarray:
        """The flat directions that the model has by design, such as a softmax's shift or a rotation of factors.

        Each lies within one site. It is not due to collinear covariates, nor is it a trade between variances.
        """
        found = [flat.basis[:, :0]]
        for name in near.coordinates.names if flat.basis.size else ():
            is_variance = self._program.has_integrals and domain_of(self._program.sites[name]) is Domain.POSITIVE
            if not (is_variance or suspects.has_collinear_covariates(self._program, [name], with_intercept=False)):
                found.append(flat.within(near.coordinates.select([name])))
        return np.hstack(found)

    def _of_ridges(self, near: Neighbourhood, flat: Flat, of_design: np.ndarray) -> Fault | None:
        count = flat.basis.shape[1] - of_design.shape[1]
        is_involved = (flat.basis**2).sum(1) - (of_design**2).sum(1) > _INVOLVED
        if count <= 0 or not is_involved.any():
            return None
        sites = [name for name, flags in near.coordinates.split(is_involved).items() if flags.any()]
        has_priors = self._with_priors.issuperset(sites)
        has_one_value = suspects.has_one_value_in_each_unit(self._program)
        if self._has_collinear_covariates:
            cause, remedy = ", as their covariates are collinear", "Leave out the redundant columns."
        elif has_one_value:
            cause = ", as each unit has only one observed value"
            remedy = "Leave out the latent or its noise, or give each unit several rows."
        else:
            cause, remedy = "", "Leave out or fix one of them, or use fewer components."
        if has_priors and (not cause or not set(effects_of(self._program).names).isdisjoint(sites)):
            return None  # A Bayesian model may well leave that to its priors.
        outcome = "only their priors decide between them" if has_priors else "their estimates are arbitrary"
        directions = f"{count} direction{'s' * (count > 1)}"
        what = f"the data cannot tell {self._named(near, is_involved)} apart{cause}"
        return Fault(f"{what}: the likelihood is flat in {directions}, and {outcome}", remedy)

    def _of_unused(self, near: Neighbourhood, flat: Flat) -> Fault | None:
        is_arbitrary = flat.is_unused & ~near.coordinates.select(self._with_priors)
        if not is_arbitrary.any():
            return None
        return Fault(
            f"no row depends on {self._named(near, is_arbitrary)}, so what is given for that is no estimate",
            "Leave out columns of zeros, and levels that have no rows.",
        )

    def _of_runaway(self, near: Neighbourhood, off: Runaway) -> Fault:
        step = np.asarray(near.coordinates.to_sites_own(off.step))
        moves = np.abs(off.step) > _INVOLVED * near.reach
        ends = []
        for name in near.coordinates.names:
            own = moves & near.coordinates.select([name])
            low, high = _ENDS.get(domain_of(self._program.sites[name]), ("the edge of its support",) * 2)
            for chosen, end in ((own & (step < 0), low), (own & (step > 0), high)):
                ends += [f"{self._named(near, chosen)} to {end}"] if chosen.any() else []
        are_real = not near.is_bounded[moves].all()
        cause = "some responses are predicted perfectly (separation)" if are_real else "the data have no need of it"
        return Fault(
            f"the likelihood keeps rising, with {' and '.join(ends)}, as {cause}. The fit stopped at arbitrary values",
            "Keep a prior on those sites, or leave out the covariate, the item or the term that they belong to.",
        )

    def _named(self, near: Neighbourhood, chosen: np.ndarray) -> str:
        """The entries that these coordinates stand for, or their sites where there is no such match."""
        names: list[str] = []
        for name, flags in near.coordinates.split(chosen).items():
            site = self._program.sites[name]
            if flags.shape == site.value.shape and not flags.all():
                names += np.array(entry_names(self._program, site))[flags.ravel()].tolist()
            elif flags.any():
                names.append(name)
        more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
        return quoted(names[:_MOST_NAMED]) + more
