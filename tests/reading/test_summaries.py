"""New rows that would bring their own summary of the data get a warning, at any level of a hierarchy."""

import warnings

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from reference import KEY

import ppl_em as em

RNG = np.random.default_rng(0)
GROUP, DAY = np.arange(48) % 12, np.arange(48) // 12  # The design is balanced, and the groups are interleaved.
SIZE = RNG.uniform(100, 900, 12)
Y = RNG.normal(RNG.normal(size=12)[GROUP] + DAY)


def as_it_is(x, _=None):
    return x


def centred(x, _=None):
    return x - x.mean()


def within_groups(x, group):
    return x - (np.bincount(group, x) / np.bincount(group))[group]


def mixed(of_day=as_it_is, of_size=as_it_is, is_crossed=False):
    def model(y, day, group, size):
        slopes = sample("slopes", dist.Normal().expand([2]).to_event(1))
        with plate("group", len(size)):
            u = sample("u", dist.Normal(slopes[0] * of_size(size) / 100, 1.0))
        with plate("day", 4):
            v = sample("v", dist.Normal())[day] if is_crossed else 0.0
        with plate("n", len(day)):
            sample("y", dist.Normal(u[group] + v + slopes[1] * of_day(day, group), 1.0), obs=y)

    return em.EM(model, latent=["u", "v"] if is_crossed else ["u"]).run(KEY, Y, DAY, GROUP, SIZE)


def predicted(fit):
    return fit.for_groups("new").impute(None, np.array([3, 2, 3]), np.array([0, 1, 1]), SIZE[:2])


@pytest.mark.parametrize(
    ("options", "site"),
    [({"of_day": centred}, "y"), ({"of_size": centred}, "u"), ({"of_size": centred, "is_crossed": True}, "u")],
)
def test_a_summary_over_the_groups_warns(options, site):
    with pytest.warns(UserWarning, match=f"Site '{site}' uses a summary"):
        predicted(mixed(**options))


def test_a_summary_within_each_group_does_not_warn():
    fit = mixed(of_day=within_groups)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        first, second = predicted(fit)["y"][1:]
    assert second - first == pytest.approx(fit.params["slopes"][1])


def test_centring_the_times_that_all_the_units_share_does_not_warn():
    def wide(y, time):
        slope = sample("slope", dist.Normal())
        with plate("group", len(y)):
            u = sample("u", dist.Normal())
            sample("y", dist.Normal(u[:, None] + slope * centred(time), 1.0).to_event(1), obs=y)

    y = Y.reshape(4, 12).T
    fit = em.EM(wide).run(KEY, y, np.arange(4.0))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        np.testing.assert_allclose(fit.log_likelihood(y[:3], np.arange(4.0)), fit.log_likelihood()[:3])


@pytest.mark.parametrize(("axis", "num_warnings"), [(None, 1), (0, 0)])
def test_a_summary_over_the_sequences_warns_and_one_within_each_does_not(axis, num_warnings):
    def chains(y, x):
        slope = sample("slope", dist.Normal())

        def step(before, given):
            with plate("sequence", y.shape[1]):
                state = sample("state", dist.Bernoulli(0.2 + 0.6 * before))
                sample("y", dist.Normal(2 * state + slope * given[1], 1.0), obs=given[0])
            return state, None

        scan(step, np.zeros(y.shape[1], int), (y, x - x.mean(axis)))

    y, x = Y.reshape(4, 12), RNG.normal(size=(4, 12))
    fit = em.EM(chains, num_starts=1).run(KEY, y, x)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        fit.log_likelihood(y[:, :3], x[:, :3])
    assert sum("uses a summary" in str(each.message) for each in seen) == num_warnings
