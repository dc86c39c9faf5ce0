"""Confirm that the formulas of a product give the log densities that NumPyro gives when the model is called again."""

import contextlib
import math

import numpy as np

from ppl_em.backend import HostArrays, memory
from ppl_em.checks.stock import Stock
from ppl_em.errors import warn
from ppl_em.fitting.blends.factors import Factor, family_for, prior_of
from ppl_em.graph.evaluating import evaluate
from ppl_em.graph.nodes import fold
from ppl_em.reading.frequencies import scale_of
from ppl_em.reading.reader import prior_piece
from ppl_em.structures.blends.product import Product, product_among
from ppl_em.tracing.arguments import Call
from ppl_em.tracing.failures import translating
from ppl_em.tracing.handler import trace_sites
from ppl_em.tracing.integration import Integration
from ppl_em.tracing.sites import Site
from ppl_em.updates.domains import trial_points

_MOST_CELLS = 2**20  # If NumPyro would compute more numbers, it is tried on only some rows.
_CELLS_OF_A_PART = 2**17  # Those rows give about so many numbers.
_SAFETY = 10  # The allowance for an ignored constant is this many times its expected effect.
_ARRAYS_AT_ONCE = 6  # It is taken to hold so many arrays of that size at once.
_TOLERANCE = 1e-9  # Relative to the total of the log densities' sizes.
_FLOAT32_TOLERANCE = 1e-5  # This applies if the model computes something in single precision.
_CONCENTRATION = 20.0  # The trial values are this near to even, so that no clip is reached.


def is_confirmed(call: Call, sites: list[Site], product: Product) -> bool:
    call = call.integrating(Integration())
    size = _size_in_numpyro(product)
    if size > _MOST_CELLS and _is_confirmed_on_some_rows(call, product, _CELLS_OF_A_PART / size):
        return True
    if memory.fits(_ARRAYS_AT_ONCE * size):
        return _agrees(call, sites, product)
    warn(
        f"The fit of {product.observed.name!r} could not be checked against the model: on all the rows that needs more"
        " memory than is free, and on some of them it fails. Pass every array that has rows as an argument."
    )
    return True


def trial_hyperparameters(sites: list[Site], product: Product) -> HostArrays:
    """Valid values of the unknowns other than the blends and the topics. The seed is fixed."""
    sides = product.blends.name, product.topics.name
    unknowns = {site.name: site for site in sites if site.is_unknown and site.name not in sides}
    return trial_points(unknowns, np.random.default_rng(0))[0] if unknowns else {}


def _size_in_numpyro(product: Product) -> int:
    cells = product.cells
    num_values = product.topics.simplex_length if cells.likelihood == "Categorical" else None
    return math.prod(cells.shape) * (num_values or 1)


def _is_confirmed_on_some_rows(call: Call, product: Product, share: float) -> bool:
    cuts = {length: np.arange(max(int(share * length), 2)) for length in product.cells.shape[:1]}
    with contextlib.suppress(Exception):  # The model need not run on a part of its data.
        part = call.with_rows(cuts)
        sites = trace_sites(part)
        own = product_among(sites, product.blends.name)
        return own is not None and _size_in_numpyro(own) < _size_in_numpyro(product) and _agrees(part, sites, own)
    return False


def _agrees(call: Call, sites: list[Site], product: Product) -> bool:
    rng = np.random.default_rng(0)
    own = {site.name for site in (*product.own_sites, product.topics.site)}
    others = [site for site in sites if site.name not in own]
    values = trial_hyperparameters(sites, product)
    priors = {site.name: prior_piece(site).log_prob for site in others if site.piece}
    ours = {name: each.sum() for name, each in evaluate(priors, values).items()} if priors else {}
    ours |= _own_log_densities(product, values, rng)

    with translating(call, {}):
        stock = Stock(call, values, [site.name for site in sites if site.piece])
    # NumPyro adds a site for the cells that an `obs_mask` hides.
    expected = {product.observed.name.removesuffix("observed") + "unobserved", *(site.name for site in sites)}
    if not expected.issuperset(stock.sites):
        return False
    theirs = stock.by_numpy(values).log_densities
    if product.assignment is not None:
        theirs[product.observed.name] = theirs[product.observed.name] + theirs.pop(product.assignment.name)
    rounding = _FLOAT32_TOLERANCE if stock.has_float32 else _TOLERANCE
    # A constant that is added to each of the K entries of a blend changes a probability by about K times itself.
    tolerance = rounding + _SAFETY * product.topics.num_topics * product.ignored
    return all(abs(ours[name] - each.sum()) <= tolerance * (1 + np.abs(each).sum()) for name, each in theirs.items())


def _own_log_densities(product: Product, values: HostArrays, rng: np.random.Generator) -> dict[str, float]:
    """The log densities of the product's sites. Random values of those sites are added to `values`."""
    counts = product.cells.reduced
    found = {}
    arranged = []
    for side, weights in (product.blends, counts.weights), (product.topics, 1.0):
        family = family_for(side)
        even = np.full((side.length, side.num_topics), _CONCENTRATION)
        arranged.append(family.draws(rng, Factor(even, even), 1)[0])
        if side.prior:
            found[side.name] = float(np.sum(weights * family.log_density(prior_of(side, values), arranged[-1])))
        values[side.name] = side.as_value(arranged[-1])

    found[product.observed.name] = float(counts.weights @ counts.log_likelihoods(*arranged))
    if (site := product.assignment) is not None:  # NumPyro gives the joint density of the tokens and their topics.
        values[site.name] = rng.integers(product.topics.num_topics, size=site.value.shape)
        log_shares = np.take_along_axis(product.log_shares(*arranged), values[site.name][..., None], -1)[..., 0]
        is_counted = True if site.seen is None else fold(site.seen)
        found[product.observed.name] += float(np.sum(scale_of(site) * is_counted * log_shares))
    return found
