"""`hidden_markov` takes several sequences as a list or as a batch."""

import numpy as np
import pandas as pd
import pytest
from chain_programs import simulated
from numpyro import handlers
from reference import KEY

import ppl_em as em
from ppl_em.models import hidden_markov
from ppl_em.models._sequences import end_to_end

X = simulated(60, (2,))
PARTS = [X[:10], X[10:45], X[45:]]
FRAMES = [pd.DataFrame(part, columns=["a", "b"]) for part in PARTS]
FRAMES[1] = FRAMES[1][["b", "a"]]


@pytest.mark.parametrize(
    ("x", "steps", "lengths"),
    [
        (PARTS, X, [10, 35, 15]),
        (FRAMES, X, [10, 35, 15]),
        ([part[:, 0].tolist() for part in PARTS], X[:, :1], [10, 35, 15]),
        (X.reshape(3, 20, 2), X, [20, 20, 20]),
        (X.tolist(), X, None),
    ],
)
def test_sequences_are_laid_end_to_end(x, steps, lengths):
    found, expected = end_to_end(x, None)
    np.testing.assert_array_equal(found, steps)
    assert expected == lengths


@pytest.mark.parametrize(
    ("x", "lengths", "message"),
    [
        (PARTS, [10, 35, 15], "'lengths' is for sequences that lie end to end"),
        ([X, X[:5, :1]], None, "Sequence 1 of 'x' has 1 features"),
        ([X, X[:0]], None, "'x' is empty"),
    ],
)
def test_sequences_that_do_not_fit_together(x, lengths, message):
    with pytest.raises(em.DataError, match=message):
        em.explain(hidden_markov, x, 2, lengths=lengths)


@pytest.mark.slow
def test_a_list_is_fitted_saved_and_run_by_stock_numpyro(tmp_path):
    joined = em.EM(hidden_markov).run(KEY, X, 2, lengths=[10, 35, 15])
    em.EM(hidden_markov).run(KEY, FRAMES, 2).save(tmp_path / "fit")
    fit = em.load(tmp_path / "fit", hidden_markov)
    assert fit.objective == pytest.approx(joined.objective)
    np.testing.assert_allclose(fit.log_likelihood(FRAMES[1:], 2), joined.log_likelihood()[1:])
    trace = handlers.trace(handlers.seed(hidden_markov, 0)).get_trace(PARTS, 2)
    np.testing.assert_allclose(trace["x"]["value"], X, rtol=1e-6)
