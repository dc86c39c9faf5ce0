"""A child that is forked before any work can fit, and one that is forked after a fit gets an error."""

import subprocess
import sys

import pytest

IN_CHILDREN = """
import multiprocessing
import numpy as np, numpyro, numpyro.distributions as dist
import ppl_em as em

def model(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal()), 1.0), obs=y)

def fitted():
    return em.EM(model).run(np.zeros(2, np.uint32), np.arange(3.0))

def mean_of(fit=None):
    return round(float((fit or fitted()).params["mean"]), 3)

def in_child(function, *args):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(function, args).get(timeout=120)
        except RuntimeError as error:
            return "refused" if "forked" in str(error) else error

def score(fit):
    return fit.log_likelihood()

def echo(fit):
    return fit

print(in_child(mean_of))
fit = fitted()
print(in_child(mean_of), in_child(score, fit), in_child(mean_of, fit), score(in_child(echo, fit)).shape)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Elsewhere a fork is unsafe or absent.")
def test_a_forked_child_works_or_is_refused():
    done = subprocess.run([sys.executable, "-c", IN_CHILDREN], capture_output=True, text=True, check=True)
    assert done.stdout == "0.75\nrefused refused 0.75 (3,)\n"
