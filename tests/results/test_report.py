"""The report's verdict, its size, and its treatment of names."""

import base64
import re
from xml.etree import ElementTree

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpyro import sample
from reference import FAITHFUL, KEY

import ppl_em as em
from ppl_em.models import bernoulli_mixture, gaussian_mixture

RNG = np.random.default_rng(0)
HOSTILE = r"<b>$\x_$ & co"


def written(fits, folder):
    page = em.report(fits, folder / "report.html").read_text("utf-8")
    assert [path.name for path in folder.iterdir()] == ["report.html"]
    assert not re.search(r'(src|href)="(?!data:)', page)
    assert len(page) < 5e6
    return page


def test_names_stay_text_and_overlap_is_called_out(tmp_path):
    overlapping = RNG.normal(size=(272, 2)) + np.repeat([[0, 0], [3, 0]], 136, 0)
    fit = em.VBEM(gaussian_mixture).run(KEY, pd.DataFrame(overlapping, columns=[HOSTILE, "chain"]), 2)
    figures = pyplot.get_fignums()
    page = written({f"_{HOSTILE}": fit}, tmp_path)
    assert pyplot.get_fignums() == figures
    assert "<b>" not in page + fit._repr_html_()
    assert "some are too narrow" in page
    pictures = [ElementTree.fromstring(base64.b64decode(each)) for each in re.findall(r'base64,([^"]+)', page)]
    assert {HOSTILE, f"_{HOSTILE}", f"means[0, {HOSTILE}]"} <= {text for each in pictures for text in each.itertext()}


@pytest.mark.slow
def test_a_wide_unfinished_fit_is_reported_as_such(tmp_path):
    pixels = RNG.random((300, 784)) < np.repeat(RNG.random((2, 784)), 150, 0)
    with pytest.warns(em.ConvergenceWarning):
        fit = em.VBEM(bernoulli_mixture, max_steps=1, num_starts=1).run(KEY, pixels, 2)
    page = written(fit, tmp_path)
    assert "It was stopped" in page
    assert "Not checked" in page
    assert page.count("<tr>") < 100


def test_empty_and_duplicated_components_are_named(tmp_path):
    twins = {"weights": [0.5, 0.5], "means": FAITHFUL.mean(0), "covariances": np.cov(FAITHFUL.T)}
    fits = {"twins": em.VBEM(gaussian_mixture, init_params=twins, tol=0, max_steps=2).run(KEY, FAITHFUL, 2)}
    with pytest.warns(em.ConvergenceWarning, match="is empty"):
        fits["empty"] = em.VBEM(gaussian_mixture, init_params=twins | {"means": [[3, 70], [99, 0]]}).run(
            KEY, FAITHFUL, 2
        )
    page = written(fits, tmp_path)
    assert "components 0 and 1 are nearly the same" in page
    assert "component 1 is empty" in page


def test_draws_that_differ_only_by_rounding_get_no_density(tmp_path):
    def model(y):
        sample("constant", dist.Normal(1.0, 1e-15))
        sample("y", dist.Normal(sample("mean", dist.Normal()), 1.0), obs=y)

    fit = em.VBEM(model).run(KEY, np.linspace(-1, 1, 20))
    assert 0 < np.ptp(fit.get_samples(KEY, 200)["constant"]) < 1e-13
    assert "mean" in written(fit, tmp_path)


def test_fits_that_agree_share_their_answers_and_pictures(tmp_path):
    fits = {name: method(gaussian_mixture).run(KEY, FAITHFUL, 2) for name, method in [("a", em.EM), ("b", em.VBEM)]}
    page = written(fits, tmp_path)
    assert re.findall("<h2>(.*?)<", page)[:3] == ["Verdict", "Criteria", "Estimates"]
    assert [page.count(text) for text in ("Did it converge?", "means[0, 1]", "<img", 'class="words"')] == [1, 1, 5, 1]


def test_plot_draws_the_fitted_density_of_each_component():
    fit = em.EM(gaussian_mixture, prior=False).run(KEY, FAITHFUL, 2)
    points, *outlines = fit.plot(ax=Figure().subplots()).collections
    np.testing.assert_array_equal(points.get_offsets(), FAITHFUL)
    for outline, mean, covariance in zip(outlines, fit.params["means"], fit.params["covariances"], strict=True):
        gaps = outline.get_paths()[0].vertices - mean
        np.testing.assert_allclose((gaps @ np.linalg.inv(covariance) * gaps).sum(1), 4, rtol=0.01)
    assert fit.plot(features=[1], ax=Figure().subplots()).get_xlabel() == "x[1]"
    with pytest.raises(ValueError, match="features must be"):
        fit.plot(features=["height"])
