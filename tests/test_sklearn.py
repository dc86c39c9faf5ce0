"""The estimator agrees with its fit and with its model's bound arguments, and knows when it has no fit."""

import functools

import numpy as np
import pytest
from reference import FAITHFUL
from sklearn.exceptions import NotFittedError

from ppl_em.models import gaussian_mixture, hidden_markov
from ppl_em.sklearn import Mixture

ONE_START = {"num_starts": 1}


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments", [{}, {"model": hidden_markov}, {"model": hidden_markov, "model_kwargs": {"lengths": [200, 72]}}]
)
def test_the_criteria_count_rows_as_the_fit_does(arguments):
    x = FAITHFUL.copy()
    x[5], x[7, 0] = np.nan, np.nan
    found = Mixture(2, options=ONE_START, random_state=0, **arguments).fit(x)
    assert (found.bic(x), found.aic(x)) == pytest.approx((found.fit_.bic, found.fit_.aic))


@pytest.mark.parametrize(
    "bound", [{"model": functools.partial(gaussian_mixture, num_components=2)}, {"model_kwargs": {"num_components": 2}}]
)
def test_a_bound_number_of_components_is_kept(bound):
    estimator = Mixture(options=ONE_START, random_state=0, **bound)
    assert estimator.fit(FAITHFUL).fit_.params["weights"].shape == (2,)
    with pytest.warns(UserWarning, match="n_components=3 is ignored"):
        assert estimator.set_params(n_components=3).fit(FAITHFUL).fit_.params["weights"].shape == (2,)


def test_a_failed_fit_leaves_no_earlier_one():
    estimator = Mixture(2, options=ONE_START, random_state=0).fit(FAITHFUL)
    with pytest.raises(ValueError, match="covariance"):
        estimator.set_params(model_kwargs={"covariance": "none such"}).fit(FAITHFUL)
    for name in "predict", "predict_proba", "score", "score_samples", "bic", "aic":
        with pytest.raises(NotFittedError):
            getattr(estimator, name)(FAITHFUL)
    with pytest.raises(NotFittedError):
        estimator.sample()
