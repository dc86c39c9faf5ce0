"""Whether a fit can continue from a state, and if not, why."""

import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array
from ppl_em.errors import quoted
from ppl_em.graph.nodes import sources_of
from ppl_em.updates.bound import Expectations, State
from ppl_em.updates.derivation import Derivation

# The factor of precision that raw moments may lose before each component gets an origin of its own.
_RECENTRE_AT = 1e6
# The factor of precision lost at which a covariance is singular for all that float64 can tell.
_SINGULAR_AT = 1e12


def needs_origins(expected: Expectations) -> bool:
    """Whether the moments cancel so much that each component needs an origin of its own."""
    return float(expected.cancellation) >= _RECENTRE_AT


def is_precise(expected: Expectations) -> bool:
    """Whether the expectations are sound, and the present origins lose little to cancellation."""
    return is_sound(expected) and not needs_origins(expected)


def precise_flag(expected: Expectations) -> Array:
    """`is_precise` for compiled code."""
    flags = [jnp.isfinite(sums.count).all() for sums in expected.natural]
    flags += [jnp.logical_not(each) for each in expected.squeezed.values()]
    return jnp.stack([*flags, jnp.isfinite(expected.log_prior), expected.cancellation < _RECENTRE_AT]).all()


def is_sound(expected: Expectations) -> bool:
    """Whether the expectations are finite, with no site squeezed to a point and no singular covariance."""
    if not all(np.isfinite(np.asarray(sums.count)).all() for sums in expected.natural):
        return False
    if any(expected.squeezed.values()):
        return False
    return np.isfinite(float(expected.log_prior)) and float(expected.cancellation) < _SINGULAR_AT


def diagnosis(derivation: Derivation, state: State, expected: Expectations) -> str:
    """Say why a state is not sound, and what the user can do about it."""
    for term in derivation.prober.symbolic:
        site = term.piece.site
        if expected.squeezed.get(site) and "precision" in term.slots:
            return (
                f"the scale {quoted(term.slots['precision'].sources)} shrank to zero and took {site!r} with it. The"
                f" joint density is infinite there, so it has no mode. Use VBEM or Gibbs, or EM with latent=[{site!r}]"
            )
    symbolic = [term for table in derivation.tables for term in table.symbolic]
    precisions = [term.slots["precision"] for term in symbolic if "precision" in term.slots]
    scales = sorted(sources_of(precisions) & set(derivation.updates))
    if scales and not float(expected.cancellation) < _SINGULAR_AT:
        return (
            f"a component collapsed onto too few distinct rows, so the spread given by {quoted(scales)} became"
            " singular. Give it a proper prior that keeps it from zero (with prior=True), use fewer components,"
            " or remove constant and collinear columns, and any value so far out that it hides the spread of the rest"
        )
    broken = [name for name, each in (state.values | expected.draws).items() if not np.isfinite(np.asarray(each)).all()]
    if broken:
        remedy = "Give proper priors, and check that the data identify them"
        return f"{quoted(broken)} became infinite or undefined. {remedy}"
    observed = derivation.program.observed
    return (
        f"the log density of {quoted(observed)} or of a prior was not finite. Check that every covariate is finite,"
        " that some component can produce each row, and that each parameter's prior keeps it valid, or pass init_params"
    )
