"""Fit a model with nothing but an installed wheel."""

from pathlib import Path

import jax
import numpy as np

import ppl_em as em
from ppl_em.models import gaussian_mixture

x = np.random.default_rng(0).normal(size=(200, 2)) + np.repeat([[-5], [5]], 100, 0)
fit = em.VBEM(gaussian_mixture).run(jax.random.key(0), x, 2)
np.testing.assert_allclose(np.sort(fit.params["means"][:, 0]), [-5, 5], atol=0.3)
assert fit.to_arviz(num_samples=10).posterior["means"].shape == (1, 10, 2, 2)
assert all(Path(em.__file__).parent.joinpath(name).exists() for name in ["py.typed", "results/report.html"])
print(fit, "from", Path(em.__file__).parent)
