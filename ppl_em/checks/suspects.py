"""Find the sites that the data might not identify. Most sites of most mixtures need no examination."""

import numpy as np

from ppl_em.checks.flat_directions import null_space
from ppl_em.errors import DataError, quoted
from ppl_em.graph.nodes import Node
from ppl_em.program.predictors import covariates_among, values_of
from ppl_em.program.program import Program
from ppl_em.updates.derivation import Derivation

# Standardized covariates are collinear if they have a singular value under this. It allows for rounding to float32.
_COLLINEAR = 1e-6


def suspect_sites(derivation: Derivation, may_confound_components: bool) -> list[str]:
    """The likelihood's sites, less those that are a family's own parameter, which its rows always identify."""
    program = derivation.program
    sites = program.likelihood_sites
    if program.has_integrals or may_confound_components:
        return sites
    return [name for name in sites if not _is_own_parameter(derivation, name)]


def has_discrete_mixture(program: Program) -> bool:
    """Whether components are told apart by discrete values alone, which may have too few patterns to do so."""
    for table in program.tables:
        observed = [program.sites[name] for level in table.levels for name in level.data]
        has_components = any(level.num_components > 1 for level in table.levels)
        if has_components and observed and all(site.support.is_discrete for site in observed):
            return True
    return False


def has_one_value_in_each_unit(program: Program) -> bool:
    """Whether some latent has at most one observed value in each row, so that it may be confounded with the noise."""
    for table in program.tables:
        if not any(level.latents for level in table.levels):
            continue
        sizes = [level.columns[name].size for level in table.levels for name in level.data.values()]
        if sum(sizes) <= max(level.num_rows for level in table.levels if level.latents):
            return True
    return False


def collinear_covariates(program: Program, sites: list[str], with_intercept: bool) -> list[Node]:
    """The covariates that multiply these sites, if some of them add nothing to the others.

    The responses in a `factor` look like covariates too, so this alone does not prove a flat direction.
    """
    found: list[Node] = []
    levels = (level for table in program.tables for level in table.structure.plain_tables)
    for level in levels:
        covariates = covariates_among([piece.log_prob for piece in level.pieces], level, sites)
        matrices = dict(zip(covariates, values_of(covariates, level), strict=True))
        for length in set(map(len, matrices.values())):
            together = [covariate for covariate in covariates if len(matrices[covariate]) == length]
            design = np.nan_to_num(np.hstack([matrices[each] for each in together]), posinf=0, neginf=0)
            if design.shape[1] < length:
                is_collinear = _is_collinear(design, with_intercept)
            else:  # A wide constant may be no design at all, but columns that outnumber the rows are one.
                is_collinear = length == level.num_rows > 1
            if is_collinear:
                found += together
    return found


def check_flat_latents(program: Program) -> None:
    """Blame collinear covariates for a failed fit, if their coefficients are integrated out under a flat prior."""
    flat = sorted(name for name in program.call.integration.named if program.sites[name].has_a_flat_prior)
    if flat and collinear_covariates(program, flat, with_intercept=True):
        raise DataError(
            f"The covariates of {quoted(flat)} are collinear, so under a flat prior there is no integral over them."
            " Leave out the redundant columns."
        ) from None


def _is_collinear(design: np.ndarray, with_intercept: bool) -> bool:
    """Whether the columns are collinear. Beside an intercept they are centred, lest a date pass for a constant."""
    design = design[:, design.any(0)]  # A column of zeros leaves its coefficient unused, which is another fault.
    is_constant = np.ptp(design, 0) == 0
    if is_constant.sum() > 1:
        return True
    if with_intercept or is_constant.any():
        design = (design - design.mean(0))[:, ~is_constant]
    return bool(null_space(design / np.linalg.norm(design, axis=0), _COLLINEAR).size)


def _is_own_parameter(derivation: Derivation, name: str) -> bool:
    """Whether each of the site's entries is, by itself, a parameter of a known family for some rows."""
    if derivation.updates[name] != "closed_form":
        return False
    problem = derivation.problem
    unknowns = derivation.program.unknowns
    # The terms are numbered with the priors first, so this keeps the relations to the rows' terms.
    relations = [each for each in derivation.found[name].relations if each.term >= len(problem.priors)]
    for relation in relations:
        slot = derivation.prober.symbolic[relation.term].slots[relation.slot]
        row_term = problem.row_terms[relation.term - len(problem.priors)]
        has_regressors = "regressors" in dict(row_term.shapes)
        is_one_to_one = len(np.unique(relation.matrix.row)) == relation.matrix.nnz
        if has_regressors or not is_one_to_one or slot.sources.intersection(unknowns) != {name}:
            return False
    used = {column for relation in relations for column in relation.matrix.col.tolist()}
    return bool(relations) and len(used) == relations[0].matrix.shape[1]
