"""`latent_class` on items with unequal numbers of levels, and with labels."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import unoptimized
from numpyro import handlers
from numpyro.infer import Predictive
from reference import KEY
from scipy.special import gammaln

import ppl_em as em
from ppl_em.models import latent_class

RNG = np.random.default_rng(0)
COUNTS = np.array([2, 3, 4, 2, 3])
CODES = RNG.binomial(COUNTS - 1, np.where(np.arange(400) % 2, 0.8, 0.2)[:, None])
FRAME = pd.DataFrame(
    {
        "smokes": CODES[:, 0] == 1,
        "size": pd.Categorical.from_codes(CODES[:, 1], ["small", "medium", "large", "unused"]),
        "letter": np.array(list("abcd"))[CODES[:, 2]],
        "side": pd.Categorical.from_codes(CODES[:, 3], [-1, 1]),
        "stars": CODES[:, 4] + 1,
    }
)


@pytest.fixture(scope="module")
def fit():
    return em.EM(latent_class).run(KEY, FRAME, 2)


def test_labels_give_the_fit_of_their_codes(fit):
    assert fit.objective == pytest.approx(em.EM(latent_class).run(KEY, CODES, 2).objective, abs=1e-4)
    assert fit.num_params == 1 + 2 * (COUNTS - 1).sum()
    np.testing.assert_array_equal(fit.params["probs"][0] > 1e-100, np.arange(4) < COUNTS[:, None])
    by_hand = fit.params["weights"] @ fit.params["probs"][:, range(5), CODES].prod(-1)
    np.testing.assert_allclose(fit.log_likelihood(), np.log(by_hand))


def test_labels_reach_the_results_and_the_saved_file(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    opened = em.load(tmp_path / "fit.nc", latent_class)
    table, posterior = opened.summary(), opened.to_arviz(num_samples=5, pointwise=False).posterior
    assert len(table) == 2 + 2 * COUNTS.sum()
    assert table.loc["probs[1, size, large]", "estimate"] == fit.params["probs"][1, 1, 2]
    assert posterior["probs"].sel(feature="smokes")["level"].values.tolist() == ["False", "True", "", ""]
    np.testing.assert_allclose(opened.responsibilities(FRAME, 2), fit.responsibilities())


def test_one_new_row_in_any_form(fit):
    row = FRAME.iloc[[7]]
    forms = row, row[row.columns[::-1]].assign(other=1), row.to_numpy(), pl.DataFrame(row.to_dict("list"))
    for each in forms:
        np.testing.assert_allclose(fit.responsibilities(each, 2), fit.responsibilities()[[7]])
    unanswered = fit.responsibilities(pd.DataFrame([dict.fromkeys(FRAME)]), 2)
    np.testing.assert_allclose(unanswered[0], fit.params["weights"])


def test_a_level_that_the_fit_never_saw(fit):
    with pytest.raises(em.DataError, match=r"'letter'.*level 'z', which the fit never saw"):
        fit.log_likelihood(FRAME[:3].assign(letter="z"), 2)
    with pytest.raises(em.DataError, match=r"Column 0.*level 2, which the fit never saw"):
        em.EM(latent_class, num_starts=1).run(KEY, CODES, 2).log_likelihood([[2, 0, 0, 0, 0]], 2)


def test_the_evidence_of_one_class_is_exact():
    tallies = [np.bincount(column) for column in CODES.T]
    exact = sum(
        (gammaln(t + 1.1) - gammaln(1.1)).sum() + gammaln(1.1 * len(t)) - gammaln(1.1 * len(t) + 400) for t in tallies
    )
    fit = em.VBEM(latent_class).run(KEY, CODES, 1)
    assert fit.objective == pytest.approx(exact, abs=1e-6)
    assert fit.refine(KEY).log_evidence == pytest.approx(exact, abs=0.05)
    np.testing.assert_allclose(fit.posterior["probs"].mean, fit.params["probs"], atol=1e-6)


def test_numpyro_alone_simulates_only_the_levels_that_exist():
    predictive = Predictive(handlers.uncondition(latent_class), num_samples=5)
    drawn = unoptimized.jit(lambda key: predictive(key, FRAME, 2)["x"])(KEY)
    np.testing.assert_array_equal(drawn.max((0, 1)), COUNTS - 1)
