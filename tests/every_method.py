"""Each shipped program and each structure on small data, and a check of every public member of its fit."""

import copy
import pickle
from typing import NamedTuple

import blend_programs
import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import structure_programs as own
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


class Case(NamedTuple):
    model: object
    args: tuple
    traits: str = "classes cells"  # Words that say which members have a meaning for its fit.
    latent: object = ()


SHIPPED = [
    Case(models.gaussian_mixture, (_POINTS, 2)),
    Case(models.dirichlet_process_mixture, (_POINTS, 3)),
    Case(models.factor_mixture, (_MEASURES, 2, 1)),
    Case(models.bernoulli_mixture, (_RNG.random((200, 6)) < 0.2 + 0.6 * _GROUP[:, None], 2), "classes cells items"),
    Case(models.poisson_mixture, (_RNG.poisson(2 + 8 * _GROUP[:, None], (200, 2)).astype(np.int32), 2)),
    Case(models.latent_class, (_RNG.binomial(2, 0.2 + 0.6 * _GROUP[:, None], (200, 5)), 2), "classes cells items"),
    Case(models.regression_mixture, (_COVARIATES, _RESPONSE, 2)),
    Case(models.bayesian_regression, (_COVARIATES, _RESPONSE), "cells"),
    Case(models.hidden_markov, (_POINTS, 2), "classes cells chain alone"),
    Case(models.kmeans, (_POINTS, 2)),
    Case(models.kmedoids, (np.abs(_POINTS[:, None] - _POINTS).sum(-1), 2), "classes"),
    Case(models.topic_model, (own.WORDS, 5), "blends sparse"),
]
STRUCTURED = [
    Case(own.classes_of_groups, (own.MEASURES, own.GROUP), "classes cells groups"),
    Case(own.classes_with_effects, (own.MEASURES, own.GROUP), "classes cells groups"),
    Case(own.random_intercepts, (own.LINES, own.X, own.GROUP), "cells groups", "auto"),
    Case(own.random_intercepts_of_counts, (own.COUNTS, own.X, own.GROUP), "cells groups", "auto"),
    Case(own.item_response, (own.ANSWERS,), "cells items"),
    Case(own.several_chains, (own.SEQUENCES,), "classes cells chain"),
    Case(own.crossed, (own.LINES, own.X, own.GROUP, own.OTHER), "cells groups", "auto"),
    Case(own.crossed_counts, (own.COUNTS, own.X, own.GROUP, own.OTHER), "cells groups", "auto"),
    Case(own.local_level, (own.SERIES,), "cells"),
    Case(own.local_level_of_counts, (own.SERIES_OF_COUNTS,), "cells"),
    Case(blend_programs.by_assignment, (own.DOCUMENT, own.WORD), "classes cells groups sparse"),
    Case(blend_programs.poisson_factors, (own.with_gaps(own.WORDS),), "blends"),
    Case(blend_programs.ancestry, (own.GENOTYPES,), "blends sparse"),
]
CASES = {case.model.__name__: case for case in SHIPPED + STRUCTURED}
_SHORT = {"num_warmup": 150, "num_samples": 200, "num_chains": 2}
METHODS = {
    "EM": lambda case: em.EM(case.model, latent=case.latent),
    "hard EM": lambda case: em.EM(case.model, latent=case.latent, hard=True),
    "VBEM": lambda case: em.VBEM(case.model),
    "Gibbs": lambda case: em.Gibbs(case.model, **_SHORT),
    "NUTS": lambda case: em.NUTS(case.model, **_SHORT),
}


def checks(fit, case, folder):
    """For each public member of a fit: a function that uses it, and asserts what must hold of any fit."""
    model, args, traits = case.model, case.args, case.traits.split()
    complete = [np.nan_to_num(each) if isinstance(each, np.ndarray) else each for each in args]

    def finite(value):
        assert all(np.isfinite(each).all() for each in (value.values() if isinstance(value, dict) else [value]))

    def valid(params):
        finite(params)
        # A sparse Dirichlet's values are too small for float32.
        with jax.enable_x64("sparse" in traits):
            given = jax.tree.map(jax.numpy.asarray, params)  # A loop cannot index a NumPy array by its state.
            assert np.isfinite(log_density(handlers.seed(model, 0), copy.deepcopy(complete), {}, given)[0])

    def responsibilities():
        np.testing.assert_allclose(fit.responsibilities().sum(1), 1)
        np.testing.assert_allclose(fit.responsibilities(*args), fit.responsibilities(), atol=1e-9)

    def assignments():
        found, marginal = fit.assignments(*args), fit.responsibilities().argmax(1)
        if "chain" in traits:  # A whole path need not take each step's likeliest state.
            assert (found["state"].ravel() == marginal).mean() > 0.95
        elif "blends" in traits:
            assert not found
        else:
            np.testing.assert_array_equal(found.get("z", 0), marginal)

    def save():
        fit.save(folder / "fit.nc")
        np.testing.assert_array_equal(em.load(folder / "fit.nc", model).log_likelihood(), fit.log_likelihood())

    def decompose():
        try:
            parts = fit.decompose(fit.responsibilities())
        except em.UnsupportedModel as error:
            is_plain_em = is_by_em and fit.__outcome__.approximation.sums_out and "sparse" not in traits
            if (is_plain_em and has_classes) or "decompose needs a fit by EM" not in str(error):
                raise
        else:
            np.testing.assert_allclose(parts, (fit.objective, 0), atol=1e-6)

    def for_groups():
        # Rows that begin with the fitted ones, in their order, would be taken for those same rows.
        rows = [each[::-1] for each in args] if "groups" in traits else args
        as_fitted, as_new = (fit.for_groups(which).log_likelihood(*rows) for which in ("fitted", "new"))
        if "groups" in traits:  # Rows are likelier once their groups have been seen.
            assert as_fitted.sum() > as_new.sum()
        else:
            np.testing.assert_allclose([as_fitted, as_new], [fit.log_likelihood()] * 2)

    def sample_missing():
        means = fit.impute()
        for site, draws in fit.sample_missing(KEY, 400).items():
            finite(draws)
            # EM imputes at the mode, but draws from around it. The other methods differ only by sampling error.
            allowed = draws.std(0) * (1 if is_by_em else 6 / np.sqrt(len(draws)))
            is_drawn = np.ptp(draws, 0) > 0
            assert (np.abs(draws.mean(0) - means[site]) <= allowed)[is_drawn].all()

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

    def residuals(by_site):
        cells = np.concatenate([each.ravel() for each in by_site.values()])
        assert np.isnan(cells).sum() == fit.num_missing
        finite(cells[~np.isnan(cells)])

    def classification_table(table):
        np.testing.assert_allclose(table.dropna().sum(axis=1), 1)

    def outcome_by_class(table):
        np.testing.assert_allclose(table["estimate"], 3)

    has_classes, has_items, has_cells, is_chain = (each in traits for each in ("classes", "items", "cells", "chain"))
    is_by_em = fit.__outcome__.method == "EM"
    return {
        "criteria": lambda: finite(fit.criteria()),
        "classification_table": lambda: refused_unless(has_classes, fit.classification_table, classification_table),
        "outcome_by_class": lambda: refused_unless(
            has_classes and "alone" not in traits,
            lambda: fit.outcome_by_class(np.full(len(fit.responsibilities()), 3)),
            outcome_by_class,
        ),
        "residuals": lambda: refused_unless(has_cells, fit.residuals, residuals),
        "bivariate_residuals": lambda: refused_unless(
            has_items, fit.bivariate_residuals, lambda x: finite(x.iloc[0, 1])
        ),
        "filtered": lambda: refused_unless(is_chain, fit.filtered, finite),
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
        "pickle": lambda: np.testing.assert_allclose(
            pickle.loads(pickle.dumps(fit)).log_likelihood(), fit.log_likelihood()
        ),
        "latent_moments": lambda: finite({site: np.stack(each) for site, each in fit.latent_moments().items()}),
        "impute": lambda: finite(fit.impute()),
        "sample_missing": sample_missing,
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
