"""Penguins with missing measurements, whose class depends on their mass in grams and on the year."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from reference import KEY

import ppl_em as em
from ppl_em import models

PENGUINS = pd.read_csv(Path(__file__).parents[2] / "examples" / "data" / "penguins.csv")
IS_WEIGHED = PENGUINS["body_mass_g"].notna()
IS_MISSING = np.random.default_rng(1).random((len(PENGUINS), 3)) < 0.08
MEASURES = PENGUINS[["bill_length_mm", "bill_depth_mm", "flipper_length_mm"]].mask(IS_MISSING)[IS_WEIGHED]
COVARIATES = PENGUINS.loc[IS_WEIGHED, ["body_mass_g", "year"]]


def fitted(**options):
    return em.EM(models.gaussian_mixture, **options).run(KEY, MEASURES, 4, covariates=COVARIATES)


@pytest.fixture(scope="module")
def fit():
    return fitted()


def test_the_default_search_does_as_well_as_a_long_one(fit):
    assert fit.objective > fitted(num_starts=18).objective - 0.01


def test_new_rows_without_their_covariates_are_refused_by_name(fit):
    with pytest.raises(em.DataError, match="also given 'covariates'"):
        fit.responsibilities(MEASURES[:3], 4)


def test_separation_is_found_though_rows_are_tied_on_its_boundary():
    with pytest.warns(em.ConvergenceWarning, match=r"body_mass_g.*separation"):
        fitted(prior=False)
