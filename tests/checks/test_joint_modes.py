"""EM says so when it maximizes over effects."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, handlers, plate, sample
from numpyro.infer.reparam import LocScaleReparam
from reference import KEY

import ppl_em as em
from ppl_em.program.effects import effects_of
from ppl_em.reading.reader import read
from ppl_em.tracing.arguments import Call

RNG = np.random.default_rng(1)
GROUP = np.arange(60) // 5
X, NOISE = RNG.normal(size=(2, 60))
Y = NOISE + 2 * RNG.normal(size=12)[GROUP]


def real(name, *shape, scale=1.0):
    return sample(name, dist.Normal(0.0, scale).expand(shape).to_event(len(shape)))


def positive(name, *shape):
    return sample(name, dist.HalfNormal(2.0).expand(shape).to_event(len(shape)))


def observe(location):
    sample("y", dist.Normal(location, positive("noise")), obs=Y)


def centred():
    spread = positive("spread")
    with plate("group", 12):
        u = sample("u", dist.Normal(0.0, spread))
    observe(u[GROUP])


def correlated_slopes():
    u = (positive("spread", 2)[:, None] * sample("root", dist.LKJCholesky(2))) @ real("u", 2, 12)
    observe(u[0, GROUP] + u[1, GROUP] * X)


def conjugate_coefficients():
    noise = positive("noise")
    sample("y", dist.Normal(real("b", 12, scale=10 * noise)[GROUP], noise), obs=Y)


def mixture_summed_by_hand():
    means = real("means", 3, scale=positive("spread"))
    factor("y", jax.nn.logsumexp(dist.Normal(means).log_prob(Y[:, None]), 1).sum())


def masked_mixture_summed_by_hand():
    means = real("means", 3, scale=positive("spread"))
    with plate("row", 60), handlers.mask(mask=X > -1):
        factor("y", jax.nn.logsumexp(dist.Normal(means).log_prob(Y[:, None]), 1))


def sticks_summed_by_hand():
    cuts = sample("cuts", dist.Beta(1.0, positive("concentration")).expand([3]).to_event(1))
    weights = jnp.append(cuts, 1.0) * jnp.append(1.0, jnp.cumprod(1 - cuts))
    factor("y", jax.nn.logsumexp(jnp.log(weights) + dist.Normal(real("means", 4)).log_prob(Y[:, None]), 1).sum())


def in_plates(y):
    noise = positive("noise")
    with plate("person", len(y), dim=-2):
        u = sample("u", dist.Normal())
        with plate("replicate", y.shape[1]):
            sample("y", dist.Normal(u, noise), obs=y)


def mixture():
    means = real("means", 3, scale=positive("spread"))
    sample("y", dist.MixtureSameFamily(dist.Categorical(jnp.ones(3) / 3), dist.Normal(means)), obs=Y)


@pytest.mark.parametrize(
    ("model", "effects"),
    [
        (centred, ["u"]),
        (handlers.reparam(centred, {"u": LocScaleReparam(0)}), ["u_decentered"]),
        (correlated_slopes, ["u"]),
        (lambda: observe(jnp.exp(real("log_spread")) * real("u", 12)[GROUP]), ["u"]),
        (lambda: observe(real("slope") * jnp.asarray(X).at[:5].set(real("gaps", 5))), ["gaps"]),
        (lambda: observe(jnp.append(0.0, real("levels", 11))[GROUP]), []),
        (conjugate_coefficients, []),
        (lambda: in_plates(Y.reshape(30, 2)), ["u"]),
        (lambda: in_plates(Y.reshape(2, 30)), []),
        (mixture, []),
        (mixture_summed_by_hand, []),
        (masked_mixture_summed_by_hand, []),
        (sticks_summed_by_hand, []),
        (lambda: factor("y", dist.Normal(np.vander(X, 3) @ real("b", 3), positive("noise")).log_prob(Y)), []),
    ],
)
def test_which_sites_are_effects(model, effects):
    with jax.enable_x64():
        assert effects_of(read(Call(model, (), {}))).names == effects


@pytest.mark.filterwarnings("ignore:.*is degenerate")
@pytest.mark.parametrize(("prior", "said"), [(True, "joint mode"), (False, "fitted as fixed effects")])
def test_the_warning_gives_the_remedy(prior, said):
    with pytest.warns(em.ConvergenceWarning, match=rf"{said}.*latent=\['u'\]"):
        em.EM(centred, prior=prior).run(KEY)


@pytest.mark.slow
def test_a_funnel_ends_a_start_early():
    def model():
        spread = sample("spread", dist.HalfCauchy(1.0))
        u = sample("u", dist.StudentT(4.0, real("mean"), spread).expand([12]).to_event(1))
        sample("y", dist.Poisson(jnp.exp(u[GROUP])), obs=np.arange(60) % 5)

    with pytest.warns(em.ConvergenceWarning, match="joint mode"), pytest.raises(em.FitError, match="shrank to zero"):
        em.EM(model, num_starts=1, max_steps=1000).run(KEY)
