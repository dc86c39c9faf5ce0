"""Latents in which the log density is quadratic. One Newton step finds their posterior, and nothing is approximate."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import helmert

from ppl_em.backend import Array, ByRow, pytree
from ppl_em.structures.groups.integrals import (
    DrawKeys,
    Integral,
    Integrand,
    Peak,
    Seeding,
    Vectors,
    gradient,
    inverse_root,
    times,
)

_SHRINKAGE = 0.9  # The share of a guess that is kept. One that fitted the data exactly would leave no noise.


@pytree
class GaussianIntegral(Integral):
    """The exact integral of a Gaussian, whose logarithm is the posterior mean of the log density plus the entropy.

    The log density is quadratic, so its mean is its average over the corners of a simplex about the mode.
    """

    centre: Array  # The prior's mean, or NaN where the parameters set it.
    spread: Array  # The prior's standard deviation, or NaN where the parameters set it.

    @property
    def has_known_prior(self) -> bool:
        """Whether the latents' prior has no unknown in its mean or its variance."""
        return bool(np.isfinite([self.centre, self.spread]).all())

    @property
    def is_exact(self) -> bool:
        return True

    @property
    def num_nodes(self) -> int:
        return self.size + 1

    @property
    def in_words(self) -> str:
        return "exactly, as a Gaussian"

    @property
    def seeding_powers(self) -> tuple[float, ...]:
        """The first guess all but ignores the latents' prior, and the next two give it a tenth of its weight."""
        return 1e8, 10.0, 10.0

    def peak(self, integrand: Integrand, prior: Integrand, num_rows: int) -> Peak:
        origin = jnp.zeros((self.size, num_rows))

        def along(axis: Array) -> tuple[Vectors, Vectors]:
            return jax.jvp(lambda at: gradient(integrand, at)[1], [origin], [origin + axis[:, None]])

        slope, curvature = jax.vmap(along, out_axes=(None, 0))(np.eye(self.size))
        root = inverse_root(-curvature)
        newton_step = times(root, times(root.swapaxes(0, 1), slope))
        return Peak(newton_step, root)

    def log_integral(self, integrand: Integrand, peak: Peak) -> ByRow:
        # These corners have a mean of zero, and the identity as their covariance.
        corners = np.sqrt(self.num_nodes) * helmert(self.num_nodes).T
        expected = jax.vmap(lambda corner: integrand(peak.at(corner[:, None])))(corners).mean(0)
        return expected + peak.log_det + self.size * np.log(2 * np.pi * np.e) / 2

    def drawn(self, integrand: Integrand, guide: Integrand, peak: Peak, keys: DrawKeys) -> ByRow:
        noise = jax.random.normal(keys.choice, peak.mode.shape)
        return integrand(peak.at(noise)) + peak.log_det + (noise**2 + np.log(2 * np.pi)).sum(0) / 2

    def seeded(self, peak: Peak, seeding: Seeding, weight: ByRow) -> Vectors:
        """A guess near the latents' least-squares values.

        It is moved and scaled to agree with their prior, so that the parameters do the rest.
        """
        guess = peak.at(seeding.noise(peak.mode.shape) * jax.lax.rsqrt(jnp.maximum(seeding.power, 1.0)))
        is_uninformed = (peak.mode == 0).all(1, keepdims=True)
        guess = jnp.where(is_uninformed, seeding.noise(guess.shape), guess)
        weight = weight / jnp.maximum(weight.sum(), 1e-300)
        mean = (guess * weight).sum(1)
        offsets = guess - mean[:, None]
        spread = jnp.sqrt((offsets**2 * weight).sum(1))
        stretch = jnp.where(jnp.isnan(self.spread) | ~(spread > 0), 1.0, self.spread / spread)
        shrunk = _SHRINKAGE * offsets
        # The noise restores the variance. It is reversed, or it would repeat the noise that is in the guess.
        noise = np.sqrt(1 - _SHRINKAGE**2) * spread[:, None] * seeding.noise(guess.shape)[:, ::-1]
        blurred = shrunk + noise
        centre = jnp.where(jnp.isnan(self.centre), mean, self.centre)
        return centre[:, None] + stretch[:, None] * blurred
