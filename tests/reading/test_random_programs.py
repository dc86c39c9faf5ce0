"""A few of the random programs, against their plain twins. benchmarks/sweeps.py runs 2,000."""

import jax
import pytest
from random_programs import random_program
from reference import KEY, assert_is_a_maximum, assert_never_falls

import ppl_em as em


@pytest.mark.filterwarnings("ignore:.*is degenerate")
@pytest.mark.parametrize("seed", [0, 1, 2, 480, 999])
def test_em_finds_a_maximum_of_the_plain_density(seed):
    model, args, twin, _ = random_program(seed)
    assert_is_a_maximum(twin, (), em.EM(model, num_starts=3).run(KEY, *args))


@pytest.mark.parametrize("seed", [27])
def test_the_bound_never_falls(seed):
    model, args, *_ = random_program(seed)
    for key in jax.random.split(KEY, 3):
        # With no tolerance the steps are plain ones, and a real fall would end the start with an error.
        fit = em.VBEM(model, num_starts=1, tol=0, max_steps=40).run(key, *args)
        assert_never_falls(fit.history)
        assert fit.history[-1] > fit.history[0]
