"""Hidden Markov models."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan

from . import _discrete
from ._answers import coded
from ._gaussian import gaussians
from ._sequences import end_to_end
from ._shared import FEATURE, as_matrix, at, check_components
from ._summaries import centre_and_variance, count_rows, step_and_range

_EMISSIONS = ("gaussian", "poisson", "bernoulli", "categorical")


def hidden_markov(x: Any, num_states: int, emission: str = "gaussian", lengths: Any = None) -> None:
    """A mixture whose component, the site `state`, depends on that of the step before.

    The sites are `initial` (K,), `transitions` (K, K) from the row's state to the column's, and those of the emission.

    Args:
        x: (steps, features), in which several sequences lie end to end; or a list of sequences; or a batch
            (sequences, steps, features). A list of equally long flat lists is one sequence, with a list for each step.
        num_states: K.
        emission: `"gaussian"` has `means` and `covariances`, as in `gaussian_mixture`; `"poisson"` has `rates`, as in
            `poisson_mixture`; `"bernoulli"` and `"categorical"` have `probs`, as in `bernoulli_mixture` and
            `latent_class`.
        lengths: The steps in each sequence. By default there is one. A list or a batch has its own.
    """
    check_components(num_states, name="num_states")
    if emission not in _EMISSIONS:
        raise ValueError(f"emission must be one of {_EMISSIONS}, but got {emission!r}")
    x, lengths = end_to_end(x, lengths)
    anywhere = dist.Dirichlet(jnp.full(num_states, _discrete.SMOOTHING))
    initial = sample("initial", anywhere, infer={"event_dims": ["component"]})
    with plate("component", num_states):
        transitions = sample("transitions", anywhere, infer={"event_dims": ["next_component"]})
    x, emitted, labels = _emission(x, num_states, emission)

    def step(before: Any, given: tuple[Any, Any]) -> tuple[Any, None]:
        is_first, row = given
        probs = jnp.where(is_first, initial, at(transitions, before))
        state = sample("state", dist.Categorical(probs), infer={"enumerate": "parallel"})
        sample("x", emitted(state), obs=row, infer=FEATURE | labels)
        return state, None

    scan(step, 0, (_first_steps(lengths, len(x)), x))


def _emission(x: Any, num_states: int, emission: str) -> tuple[Any, Callable[[Any], Any], dict[str, Any]]:
    """The values to observe, their distribution in each state, and the names of their levels."""
    if emission == "categorical":
        x, items = coded(x, None, None)
        return x, _discrete.categoricals(items, num_states), items.labels
    x = as_matrix(x)
    if emission == "bernoulli":
        return x, _discrete.bernoullis(x, num_states), {}
    if emission == "poisson":
        return x, _discrete.poissons(x, num_states), {}
    centre, variance = centre_and_variance(x)
    step, _ = step_and_range(x, variance)
    return x, gaussians(centre, variance, step, count_rows(x, None), num_states, "full"), {}


def _first_steps(lengths: Any, num_steps: int) -> Any:
    """Return (steps,): whether each step is the first of its sequence."""
    xp = jnp if isinstance(lengths, jax.core.Tracer) else np
    lengths = xp.asarray([num_steps] if lengths is None else lengths)
    is_valid = lengths.ndim == 1 and lengths.dtype.kind in "iuf"
    if is_valid and xp is np:  # The values of a tracer cannot be checked.
        is_valid = not ((lengths < 1).any() or (lengths % 1).any() or lengths.sum() != num_steps)
    if not is_valid:
        raise ValueError(f"'lengths' must be positive whole numbers that add up to the {num_steps:,} rows of 'x'")
    return xp.isin(xp.arange(num_steps), xp.cumsum(lengths) - lengths)
