"""mclust's shapes and poLCA's covariates, against their published optima and against plain logistic regression."""

import numpy as np
import pandas as pd
import pytest
from reference import KEY
from sklearn.datasets import load_iris
from sklearn.linear_model import LogisticRegression

import ppl_em as em
from ppl_em import models

RNG = np.random.default_rng(1)
IRIS = load_iris().data
# The log likelihood and the count of parameters that mclust 6 gives for three components.
OF_MCLUST = {
    "EII": (-401.80, 15),
    "VEI": (-339.47, 20),
    "EEE": (-256.35, 24),
    "EVE": (-258.11, 30),
    "EVV": (-222.78, 42),
}


@pytest.mark.parametrize("shape", OF_MCLUST)
def test_a_shape_is_as_it_is_named_and_no_worse_than_mclusts(shape):
    fit = em.EM(models.gaussian_mixture, prior=False).run(KEY, IRIS, 3, shape)
    objective, num_params = OF_MCLUST[shape]
    assert fit.objective > objective - 0.02
    assert fit.num_params == num_params
    estimates = fit.summary()["estimate"]
    covariances = estimates[estimates.index.str.startswith("covariances")].to_numpy().reshape(3, 4, 4)
    volumes = np.linalg.det(covariances) ** 0.25
    axes = np.linalg.eigvalsh(covariances) / volumes[:, None]
    assert np.allclose(volumes, volumes[0]) == (shape[0] == "E")
    assert np.allclose(axes, axes[0]) == (shape[1] != "V")


@pytest.mark.parametrize("shape", ["VEI", "VEE"])
def test_the_priors_give_the_same_clusters_in_any_units(shape):
    method = em.EM(models.gaussian_mixture)
    first, second = (method.run(KEY, IRIS * units, 3, shape) for units in (1, [1e-3, 1, 50, 1e4]))
    np.testing.assert_allclose(np.sort(first.responsibilities()), np.sort(second.responsibilities()), atol=0.01)


@pytest.fixture(scope="module")
def survey():
    """Classes so far apart that they are as good as known, and covariates in their own units."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"year": rng.normal(2000, 5, 600), "region": rng.choice(["east", "north", "west"], 600)})
    log_odds = np.outer(frame["year"] - 2000, [0, 0.2, -0.1]) + np.outer(frame["region"] == "west", [0, 1, 1])
    z = (log_odds + rng.gumbel(size=(600, 3))).argmax(1)
    return frame, rng.normal(20.0 * z)


def test_coefficients_are_those_of_a_multinomial_logit_against_class_0(survey):
    frame, x = survey
    fit = em.EM(models.gaussian_mixture, prior=False).run(KEY, x, 3, covariates=frame)
    design = np.column_stack([frame["year"] - 2000, frame["region"] == "north", frame["region"] == "west"])
    theirs = LogisticRegression(C=1e9, tol=1e-10, max_iter=1000).fit(design, fit.assignments()["z"]).coef_
    np.testing.assert_allclose(fit.params["coefficients"][:, 1:], theirs[1:] - theirs[0], atol=2e-3)
    assert {"coefficients[1, intercept]", "coefficients[2, region=west]"} <= set(fit.summary().index)
    one_row = fit.log_likelihood(x[:1], 3, covariates=frame.iloc[:1, ::-1])
    assert one_row == pytest.approx(fit.log_likelihood()[0])


def test_fits_with_other_reference_classes_are_aligned(survey):
    frame, x = survey
    starts = {"first": [[0.0], [20.0], [40.0]], "second": [[40.0], [0.0], [20.0]]}
    fits = {
        name: em.EM(models.gaussian_mixture, num_starts=1, init_params={"means": means}).run(
            KEY, x, 3, covariates=frame
        )
        for name, means in starts.items()
    }
    assert np.abs(fits["first"].params["coefficients"] - fits["second"].params["coefficients"]).max() > 0.1
    assert em.compare(fits)["max_mean_error"].max() < 0.02


@pytest.mark.parametrize(
    ("covariates", "message"),
    [(np.ones(5), "'0' is constant"), ([1, 2, np.nan, 4, 5], "missing in row 2"), (np.arange(4), "has 4 rows")],
)
def test_bad_covariates_are_named(covariates, message):
    with pytest.raises(em.DataError, match=message):
        em.EM(models.latent_class).run(KEY, np.arange(10).reshape(5, 2) % 3, 2, covariates=covariates)
