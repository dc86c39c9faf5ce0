"""What a structure provides if its hidden values are integrated out all together.

Such a program has no statistics to sum over rows. Every method works on its marginal likelihood instead.
"""

from typing import Any, Protocol

import numpy as np

from ppl_em.backend import Array, Arrays, HostArrays

Moments = dict[str, tuple[np.ndarray, np.ndarray]]  # For each site, the mean and the variance of each entry.


class Conditional(Protocol):
    """The effects' distribution given one value of the parameters."""

    @property
    def values(self) -> HostArrays: ...

    @property
    def log_likelihood(self) -> float: ...

    @property
    def gradient(self) -> HostArrays:
        """The log likelihood's gradient in each of the `values`."""

    def expected_gradient(self, values: HostArrays) -> HostArrays:
        """The gradient, at other values, of the log joint's mean under this distribution. It must be exact."""


class Transport(Protocol):
    """A map from standard Normal noise to the effects, for compiled code. It is a pytree.

    For any parameters it gives nearly the effects' posterior. So a sampler that moves the parameters and the noise
    meets no funnel, and is exact once each draw has its weight.
    """

    @property
    def noise_size(self) -> int: ...

    @property
    def is_exact(self) -> bool:
        """Whether it gives the effects' posterior itself, so that the weight does not depend on the noise."""

    def log_likelihood(self, values: Arrays) -> Array:
        """The marginal log likelihood, as the map's Gaussian approximates it."""

    def given(self, values: Arrays) -> Any:
        """The map at these values, as a pytree."""

    def weighed(self, given: Any, noise: Array) -> tuple[Array, Arrays]:
        """Apply that map. Return a log weight, whose exponential averages to the likelihood, and the effects."""


class Marginal(Protocol):
    """The likelihood of the parameters alone. `draws` are of those, on a leading axis of length 1 for a point."""

    @property
    def names(self) -> list[str]:
        """The sites that are integrated out."""

    @property
    def is_exact(self) -> bool: ...

    @property
    def work(self) -> float:
        """About how long one evaluation takes, in multiplications."""

    @property
    def num_distinct(self) -> int:
        """The most values of the parameters under which one job finds the effects' distribution."""

    def given(self, values: HostArrays, near: Conditional | None = None, is_rough: bool = False) -> Conditional | None:
        """Integrate the effects out, or return None if they have no peak.

        A conditional that is `near` by shortens the search for that. So does `is_rough`, which leaves too few digits
        for differences to be taken.
        """

    def at(self, values: HostArrays) -> Conditional:
        """As `given`, but raise an error that says why there is no peak."""

    def confirm(self, conditional: Conditional) -> None:
        """Raise `UnsupportedModel` unless the curvature that was used is that of the density."""

    def error(self, conditional: Conditional) -> float:
        """Estimate the true log likelihood less the approximate one. The same random numbers serve every call."""

    def moments(self, draws: HostArrays) -> Moments:
        """The effects' posterior moments, averaged over the draws."""

    def covariance(self, name: str, values: HostArrays) -> np.ndarray:
        """The covariance of one unconstrained site's entries, given one value of the parameters."""

    def draws(self, draws: HostArrays, rng: np.random.Generator) -> HostArrays:
        """As many joint draws of the parameters and the effects. They repeat the first `num_distinct` of `draws`."""

    def transport(self, conditional: Conditional) -> Transport:
        """The map for a sampler whose parameters stay around those of the conditional."""
