"""Checks of what is known before fitting. NumPyro checks only what is concrete, and under a trace little is."""

import math

import jax
import numpy as np

from ppl_em.backend import memory
from ppl_em.errors import DataError
from ppl_em.graph.nodes import fold, sources_of
from ppl_em.tracing.argument_checks import (
    check_any_seen,
    check_arguments,
    check_complete,
    check_each,
    check_magnitudes,
    check_values,
)
from ppl_em.tracing.arguments import Call
from ppl_em.tracing.numpyro_validation import satisfies
from ppl_em.tracing.sites import Site, observed_value, with_data
from ppl_em.tracing.supports import base_constraint, is_circular, is_real

# A fit holds about this many copies of the unknowns, in the starts' states and statistics and the M-step's buffers.
USUAL_COPIES = 300
FEWEST_COPIES = 20  # A fit of topics holds this many, and no fit holds fewer.
_LARGEST_COUNT = 2.0**53  # Beyond this, a float cannot tell one count from the next.


def check_size(sites: list[Site], num_copies: int) -> None:
    """Refuse a model whose unknowns need more memory than there is."""
    sizes = {site.name: math.prod(site.value.shape) for site in sites if site.is_unknown}
    if largest := max(sizes, key=sizes.__getitem__, default=None):
        job = f"Fitting site {largest!r}, with its {sizes[largest]:,} values,"
        remedy = "Use fewer components or features, or diagonal covariances."
        memory.require(num_copies * sum(sizes.values()), job, remedy)


def check_constants(call: Call, sites: list[Site], with_priors: bool) -> None:
    """Check the observed values, and the known parameters of each distribution.

    The parameters of the priors are checked only if `with_priors`.
    """
    observed = [site for site in sites if site.is_data]
    wanted = [with_data(site.value, site.name) for site in observed]
    wanted += jax.tree.leaves([(s.support, s.scale, s.seen, s.cells, s.choices, s.arguments) for s in sites])
    fold([node for node in wanted if not node.sources])
    for site in observed:
        _check_observed(call, site)
    for site in sites:
        if site.is_unknown and not with_priors:
            continue
        for name, (constraint, value) in (site.arguments or {}).items():
            if not sources_of((constraint, value)) and not satisfies(fold(constraint), fold(value)):
                check_arguments(call)
                check_complete(call, [observed_value(each) for each in observed])
                _check_columns(call, observed)
                advice = "summarize them in a way that skips NaN" if call.incomplete else "look for a constant column"
                raise DataError(
                    f"Site {site.name!r} has an invalid {name}: it must satisfy {fold(constraint)}. If it is computed"
                    f" from the data, {advice}, or for too few rows; otherwise correct it in the model."
                )


def _check_columns(call: Call, observed: list[Site]) -> None:
    """Refuse a column with nothing in it, as it has no summary to give a prior."""
    for site in observed:
        values = np.atleast_1d(observed_value(site))
        empty = np.isnan(values).reshape(len(values), -1).all(0)
        if empty.any():
            if empty.all():
                check_any_seen(call, [site.name])
            columns = call.names_of(values) or range(len(empty))
            column = columns[empty.argmax()]
            raise DataError(f"Site {site.name!r} has no observed value in column {column!r}. Leave that column out.")


def _check_observed(call: Call, site: Site) -> None:
    """Check that the seen cells of an observed site are finite and, if its support is known, within that."""
    subject = f"Site {site.name!r}"
    values = observed_value(site)
    known_cells = True if site.cells is None or site.cells.sources else fold(site.cells)
    cells = np.broadcast_to(known_cells, values.shape)
    names = call.names_of(values)
    if site.piece and site.piece.label == "IntervalCensoredDistribution":
        _check_intervals(site, values, np.asarray(cells.all(-1)))
        return
    try:
        check_values(subject, values, cells, names)
    except DataError:
        check_magnitudes(call)  # The values may be a summary of the data, which has overflowed.
        raise
    if site.support.is_discrete and values.dtype.kind == "f" and (values[cells] > _LARGEST_COUNT).any():
        check_magnitudes(call)
    if sources_of(site.support) or is_real(site.support):
        return
    support = fold(site.support)
    valid = np.asarray(base_constraint(support)(values.view()))
    if not valid.all():
        is_seen_whole = cells.reshape(*values.shape[: valid.ndim], -1).all(-1)
        valid = valid | ~is_seen_whole
        seen = values[cells]
        starts_at_one = support.is_discrete and seen.size and seen.min() == 1 and not (seen % 1).any()
        remedy = "Its codes start at 1: subtract 1 from them." if starts_at_one else None
        if is_circular(support):
            remedy = "Give angles in radians from -π to π, as by (angle + np.pi) % (2 * np.pi) - np.pi."
        label = site.piece.label if site.piece else ""
        check_each(subject, values, valid, f"a {label} cannot produce", names, remedy)


def _check_intervals(site: Site, ends: np.ndarray, seen: np.ndarray) -> None:
    """Check that no interval ends before it begins. An end may be infinite, and one that is censored is not read."""
    flags = [value for name, (_, value) in (site.arguments or {}).items() if name.endswith("_censored")]
    if not sources_of(flags):
        is_in_order = ends[..., 0] <= ends[..., 1]
        has_one_censored_end = np.not_equal(*fold(flags))
        valid = is_in_order | has_one_censored_end | ~seen
        check_each(f"Site {site.name!r}", ends, valid, "ends before it begins")
