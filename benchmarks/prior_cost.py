"""What a prior that is not conjugate adds to a pass over a million rows."""

import jax.numpy as jnp
import numpyro.distributions as dist
from _timing import overlapping_clusters, passes_of, seconds_per_pass
from numpyro import plate, sample

import ppl_em as em

COMPONENTS = 8


def inverse_gamma():
    return jnp.sqrt(sample("variance", dist.InverseGamma(2.0, 1.0).expand([2]).to_event(1)))


def half_normal():
    return sample("sigma", dist.HalfNormal(2.0).expand([2]).to_event(1))


def inverse_wishart():
    return jnp.linalg.cholesky(sample("covariance", dist.InverseWishart(4.0, jnp.eye(2))))


def lkj():
    sigma = sample("sigma", dist.HalfCauchy(1.0).expand([2]).to_event(1))
    return sigma[..., None] * sample("corr", dist.LKJCholesky(2, 2.0))


def model(x, scales):
    w = sample("w", dist.Dirichlet(jnp.full(COMPONENTS, 2.0)))
    with plate("k", COMPONENTS):
        mu, scale = sample("mu", dist.Normal(0.0, 5.0).expand([2]).to_event(1)), scales()
    with plate("n", len(x)):
        z = sample("z", dist.Categorical(w))
        if scale.ndim == 2:
            sample("x", dist.Normal(mu[z], scale[z]).to_event(1), obs=x)
        else:
            sample("x", dist.MultivariateNormal(mu[z], scale_tril=scale[z]), obs=x)


x = overlapping_clusters(1_000_000, 2, COMPONENTS)
print("| Method | Prior | ms per pass | Conjugate prior, ms | Ratio |\n" + "|---" * 5 + "|")
for method in (em.EM, em.VBEM):
    for name, pair in {
        "HalfNormal": (half_normal, inverse_gamma),
        "LKJ and HalfCauchy": (lkj, inverse_wishart),
    }.items():
        other, conjugate = seconds_per_pass(*((passes_of(method, model, x, scales), 5, 105) for scales in pair))
        print(
            f"| {method.__name__} | {name} | {other * 1e3:.0f} | {conjugate * 1e3:.0f} | {other / conjugate:.2f} |",
            flush=True,
        )
