"""Each shipped program on small data, and a check of every public member of its fit."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density
from reference import FAITHFUL, KEY

import ppl_em as em
from ppl_em import models

_RNG = np.random.default_rng(0)
_GROUP = np.arange(200) % 2
_POINTS, _COVARIATES = FAITHFUL[:200].astype(np.float32), _RNG.normal(size=(200, 2)).astype(np.float32)
_RESPONSE = _RNG.normal(_COVARIATES[:, 0] * (4 * _GROUP - 2) + 3 * _GROUP, 0.5).astype(np.float32)
_MEASURES = np.random.default_rng(1).normal(4 * _GROUP[:, None] + _COVARIATES[:, :1] * [1, 2, -1, 1], 0.5)
ARGUMENTS = {
    "gaussian_mixture": (_POINTS, 2),
    "dirichlet_process_mixture": (_POINTS, 3),
    "factor_mixture": (_MEASURES, 2, 1),
    "bernoulli_mixture": (_RNG.random((200, 6)) < 0.2 + 0.6 * _GROUP[:, None], 2),
    "poisson_mixture": (_RNG.poisson(2 + 8 * _GROUP[:, None], (200, 2)).astype(np.int32), 2),
    "latent_class": (_RNG.binomial(2, 0.2 + 0.6 * _GROUP[:, None], (200, 5)).astype(np.int32), 2),
    "regression_mixture": (_COVARIATES, _RESPONSE, 2),
    "bayesian_regression": (_COVARIATES, _RESPONSE),
    "hidden_markov": (_POINTS, 2),
    "kmeans": (_POINTS, 2),
    "kmedoids": (np.abs(_POINTS[:, None] - _POINTS).sum(-1), 2),
}
METHODS = {
    "EM": em.EM,
    "hard EM": lambda model: em.EM(model, hard=True),
    "VBEM": em.VBEM,
    "Gibbs": lambda model: em.Gibbs(model, num_warmup=150, num_samples=200, num_chains=2),
    "NUTS": lambda model: em.NUTS(model, num_warmup=150, num_samples=200, num_chains=2),
}


def checks(fit, name, folder):
    """For each public member of a fit: a function that uses it, and asserts what must hold of any fit."""
    model, args = getattr(models, name), ARGUMENTS[name]

    def finite(value):
        assert all(np.isfinite(each).all() for each in (value.values() if isinstance(value, dict) else [value]))

    def valid(params):
        finite(params)
        assert np.isfinite(log_density(handlers.seed(model, 0), args, {}, params)[0])

    def responsibilities():
        np.testing.assert_allclose(fit.responsibilities().sum(1), 1)
        np.testing.assert_allclose(fit.responsibilities(*args), fit.responsibilities(), atol=1e-9)

    def assignments():
        found, marginal = fit.assignments(*args), fit.responsibilities().argmax(1)
        if "state" in found:  # A whole path need not take each step's likeliest state.
            assert (found["state"] == marginal).mean() > 0.95
        else:
            np.testing.assert_array_equal(found.get("z", 0), marginal)

    def save():
        fit.save(folder / "fit.nc")
        np.testing.assert_array_equal(em.load(folder / "fit.nc", model).log_likelihood(), fit.log_likelihood())

    def decompose():
        try:
            parts = fit.decompose(fit.responsibilities())
        except ValueError as error:
            is_plain_em = fit.__outcome__.method == "EM" and fit.__outcome__.approximation.sums_out
            if is_plain_em or "decompose needs a fit by EM" not in str(error):
                raise
        else:
            np.testing.assert_allclose(parts, (fit.objective, 0), atol=1e-6)

    def for_groups():
        for which in ("fitted", "new"):  # No shipped program has groups with these arguments.
            np.testing.assert_allclose(fit.for_groups(which).log_likelihood(*args), fit.log_likelihood())

    def to_arviz():
        exported = fit.to_arviz(num_samples=20)
        finite({site: exported.posterior[site].values for site in fit.params})
        finite({site: each.values for site, each in exported.log_likelihood.items()})

    def refused_unless(is_meaningful, method, check):
        if is_meaningful:
            check(method())
        else:
            with pytest.raises(em.UnsupportedModel):
                method()

    def classification_table(table):
        np.testing.assert_allclose(table.dropna().sum(axis=1), 1)

    def outcome_by_class(table):
        np.testing.assert_allclose(table["estimate"], 3)

    has_classes, is_by_em = name != "bayesian_regression", fit.__outcome__.method == "EM"
    has_items, has_cells = name in ("bernoulli_mixture", "latent_class"), name != "kmedoids"
    return {
        "criteria": lambda: finite(fit.criteria()),
        "classification_table": lambda: refused_unless(has_classes, fit.classification_table, classification_table),
        "outcome_by_class": lambda: refused_unless(
            has_classes and name != "hidden_markov", lambda: fit.outcome_by_class(np.full(200, 3)), outcome_by_class
        ),
        "residuals": lambda: refused_unless(has_cells, fit.residuals, finite),
        "bivariate_residuals": lambda: refused_unless(
            has_items, fit.bivariate_residuals, lambda x: finite(x.iloc[0, 1])
        ),
        "filtered": lambda: refused_unless(name == "hidden_markov", fit.filtered, finite),
        "bootstrap": lambda: refused_unless(
            is_by_em and has_cells,
            lambda: fit.bootstrap(KEY, num_samples=3, parametric=True),
            lambda found: finite(found.get_samples(KEY, 3)),
        ),
        **{each: lambda each=each: finite(getattr(fit, each)) for each in ("aic", "bic", "num_params")},
        "params": lambda: valid(fit.params),
        "posterior": lambda: finite({site: each.log_prob(fit.params[site]) for site, each in fit.posterior.items()}),
        "responsibilities": responsibilities,
        "log_likelihood": lambda: np.testing.assert_allclose(fit.log_likelihood(*args), fit.log_likelihood()),
        "assignments": assignments,
        "summary": lambda: finite(fit.summary()["estimate"]),
        "pickle": lambda: np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).bic, fit.bic),
        "latent_moments": lambda: finite({site: np.stack(each) for site, each in fit.latent_moments().items()}),
        "impute": lambda: finite(fit.impute()),
        "sample_missing": lambda: finite(fit.sample_missing(KEY, 2)),
        "for_groups": for_groups,
        "get_samples": lambda: valid({site: each[0] for site, each in fit.get_samples(KEY, 2).items()}),
        "decompose": decompose,
        "update": lambda: valid(fit.update(*args).params),
        "refine": lambda: valid(fit.refine(KEY, num_samples=500).params),
        "plot": lambda: plt.close(fit.plot().figure),
        "save": save,
        "to_arviz": to_arviz,
        "report": lambda: em.report(fit, folder / "report.html"),
    }
