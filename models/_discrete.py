"""Mixtures for binary, count and categorical data."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample

from ._answers import Items, coded
from ._membership import class_prior
from ._ragged import RaggedDirichlet
from ._shared import FEATURE, as_matrix, assignment, at, cell_counts, mixing_weights, namespace, rows

# Just over 1, so that a mode gives no outcome a probability of exactly zero.
SMOOTHING = 1.1

Component = Callable[[Any], Any]  # From an assignment to a row's distribution.


def bernoulli_mixture(x: Any, num_components: int, frequencies: Any = None) -> None:
    """Binary features that are independent within a component.

    `x` is (rows, features). The sites are `weights` (K,) and `probs` (K, features).
    """
    x = as_matrix(x)
    weights = mixing_weights(num_components)
    component = bernoullis(x, num_components)
    with rows(x, frequencies):
        sample("x", component(assignment(weights)), obs=x, infer=FEATURE)


def poisson_mixture(x: Any, num_components: int, exposure: Any = None, frequencies: Any = None) -> None:
    """Counts that are independent within a component, with means `rates` times each row's `exposure`.

    `x` is (rows, features) and `exposure` (rows,). The sites are `weights` (K,) and `rates` (K, features).
    """
    x = as_matrix(x)
    weights = mixing_weights(num_components)
    component = poissons(x, num_components, exposure, frequencies)
    with rows(x, frequencies):
        sample("x", component(assignment(weights)), obs=x, infer=FEATURE)


def latent_class(
    x: Any,
    num_components: int,
    num_categories: int | Sequence[int] | None = None,
    frequencies: Any = None,
    covariates: Any = None,
) -> None:
    """Categorical answers that are independent within a class.

    The sites are `weights` (K,) and `probs` (K, features, categories), which is 0 where an item lacks a level.

    Args:
        x: (rows, features). Whole numbers from 0 are their own places in `probs`. Text, booleans and categorical
            columns are numbered in their declared order, or else sorted.
        num_components: K.
        num_categories: For numbers: the levels of every item, or of each. By default an item has those that it shows.
        frequencies: (rows,): how many times each row was observed.
        covariates: Columns that predict the class, as in `gaussian_mixture`.
    """
    codes, items = coded(x, num_categories, frequencies)
    classes = class_prior(num_components, covariates, x, frequencies)
    component = categoricals(items, num_components)
    with rows(codes, frequencies):
        sample("x", component(assignment(classes)), obs=codes, infer=FEATURE | items.labels)


def bernoullis(x: Any, num_components: int) -> Component:
    """Sample `probs` (K, features), and return a function from an assignment to a row's distribution."""
    with plate("component", num_components):
        probs = sample("probs", dist.Beta(SMOOTHING, SMOOTHING).expand(x.shape[1:]).to_event(1), infer=FEATURE)
    return lambda z: dist.Bernoulli(at(probs, z)).to_event(1)


def poissons(x: Any, num_components: int, exposure: Any = None, frequencies: Any = None) -> Component:
    """Sample `rates` (K, features), and return a function from an assignment to a row's distribution."""
    exposure = np.ones(1) if exposure is None else as_matrix(exposure, "exposure")
    counts = cell_counts(x, frequencies)
    xp = namespace(x, frequencies)
    total_exposure = (exposure * counts).sum(0)
    total_events = (xp.where(counts > 0, x, 0) * counts).sum(0)
    inverse_rate = total_exposure / (total_events + 1)
    with plate("component", num_components):
        rates = sample("rates", dist.Gamma(SMOOTHING, 0.1 * inverse_rate).to_event(1), infer=FEATURE)
    return lambda z: dist.Poisson(at(rates, z) * exposure).to_event(1)


def categoricals(items: Items, num_components: int) -> Component:
    """Sample `probs` (K, features, categories), and return a function from an assignment to a row's distribution."""
    concentration = jnp.full(items.possible.shape, SMOOTHING)
    if items.possible.all():
        prior = dist.Dirichlet(concentration).to_event(1)
    else:
        prior = RaggedDirichlet(concentration, items.possible)
    with plate("component", num_components):
        probs = sample("probs", prior, infer={"event_dims": ["feature", "category"]} | items.labels)
    return lambda z: dist.Categorical(at(probs, z)).to_event(1)
