"""New rows that would bring their own summary of the data get a warning, at any level of a hierarchy."""

import warnings

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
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
