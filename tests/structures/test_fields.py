"""The marginal likelihood of a field and its sparse algebra, against dense algebra."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from field_programs import (
    PANEL,
    SPELLINGS,
    crossed,
    dense_laplace,
    effects,
    local_level,
    many_series,
    scale,
    smooth_trend,
)
from numpyro import sample
from reference import KEY
from scipy import sparse, stats

import ppl_em as em
from ppl_em.program.coordinates import Coordinates
from ppl_em.program.marginal import marginal_of
from ppl_em.reading.latent_sites import read_with_latents
from ppl_em.structures.fields.arrangement import arranged
from ppl_em.structures.fields.precision import Precision, Rows
from ppl_em.tracing.arguments import Call

QUICK = 3  # The first spellings run with the quick tests.
MODELS = [pytest.param(each, marks=[pytest.mark.slow] * (number >= QUICK)) for number, each in enumerate(SPELLINGS)]


def read(model, *args, latent=()):
    return read_with_latents(Call(model, args, {}), list(latent), may_join=True)[0]


@pytest.mark.parametrize("model", MODELS, ids=lambda each: each.__name__)
def test_a_marginal_equals_dense_algebra(model):
    args, names, is_exact = SPELLINGS[model]
    rng = np.random.default_rng(0)
    with jax.enable_x64():
        program = read(model, *args, latent=names)
        marginal, coordinates = marginal_of(program), Coordinates.of(program.unknowns.values())
        position, direction = rng.normal(-0.3, 0.2, (2, coordinates.size))
        values = coordinates.values_at(position)
        found = marginal.at(values)
        log_likelihood, mode, covariance = dense_laplace(model, args, marginal.names, values)
        assert marginal.is_exact == is_exact
        assert found.log_likelihood == pytest.approx(log_likelihood, abs=1e-6)
        np.testing.assert_allclose(found.mode, mode, atol=1e-6)
        np.testing.assert_allclose(found.variances, np.diag(covariance), rtol=1e-6)
        offsets, _ = found.offsets(np.eye(found.noise_size))
        np.testing.assert_allclose(offsets.T @ offsets, covariance, atol=1e-6)

        before, after = (coordinates.values_at(position + step * direction) for step in (-1e-4, 1e-4))
        rise = marginal.at(after).log_likelihood - marginal.at(before).log_likelihood
        assert sum(np.vdot(found.gradient[name], after[name] - before[name]) for name in values) == pytest.approx(
            rise, rel=1e-3
        )


@pytest.mark.parametrize(("size", "width", "num_dense"), [(900, 1, 0), (1001, 3, 2), (700, 0, 5), (40, 30, 0)])
def test_a_bordered_band_equals_a_dense_matrix(size, width, num_dense):
    rng = np.random.default_rng(0)
    order = rng.permutation(size)
    is_dense = order < num_dense
    is_linked = np.abs(order[:, None] - order) <= width
    matrix = np.tril(rng.normal(size=(size, size)) * (is_linked | is_dense | is_dense[:, None]))
    matrix += matrix.T
    matrix += np.diag(np.abs(matrix).sum(1) + 1)
    arrangement = arranged(sparse.csr_array(is_linked & ~is_dense & ~is_dense[:, None]), is_dense, np.full(size, size))
    assert arrangement.shape.border == num_dense
    assert_equals_dense(arrangement, matrix)


def assert_equals_dense(arrangement, matrix):
    size = len(matrix)
    entries = np.nonzero(np.tril(matrix))
    cells = arrangement.cells(*entries)
    factor = Precision.summed(Rows.of(arrangement), cells, matrix[entries]).factor()
    inverse, root = np.linalg.inv(matrix), factor.correlated(np.eye(size))
    assert factor.log_dets.sum() == pytest.approx(factor.log_det)
    assert factor.log_det == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(factor.solve(np.eye(size)), inverse, atol=1e-12)
    np.testing.assert_allclose(factor.inverse().flat[cells], inverse[entries], atol=1e-12)
    np.testing.assert_allclose(root @ root.T, matrix, atol=1e-9)


@pytest.mark.parametrize("block", [1, 2])
def test_blocks_with_few_links_equal_a_dense_matrix(block):
    rng = np.random.default_rng(0)
    num_blocks, border = 300, 250
    own = np.kron(np.eye(num_blocks), np.ones((1, block)))[np.arange(900) % num_blocks]
    design = np.column_stack([own, np.eye(border)[rng.integers(border, size=900)], np.ones(900)])
    design *= rng.normal(size=design.shape)
    matrix = design.T @ design + np.eye(design.shape[1])
    is_dense = np.arange(len(matrix)) == len(matrix) - 1
    graph = sparse.csr_array((matrix != 0) & ~is_dense & ~is_dense[:, None])
    sizes = [num_blocks * block, border, 1]
    arrangement = arranged(graph, is_dense, np.repeat(sizes, sizes))
    assert arrangement.shape.num_links
    assert_equals_dense(arrangement, matrix)


def test_each_factor_of_a_crossed_design_takes_one_colour_however_unequal_its_levels():
    rng = np.random.default_rng(0)
    first, second = (rng.geometric(chance, 600) - 1 for chance in (0.02, 0.03))
    with jax.enable_x64():
        joint = marginal_of(read(crossed, *np.zeros((2, 600)), first, second, latent=["a", "b"])).analysis.joint
    assert (len(joint.products), len(joint.pairs)) == (0, 3)


@pytest.mark.parametrize("model", [local_level, smooth_trend])
def test_the_matrix_of_a_series_grows_in_line_with_its_steps(model):
    with jax.enable_x64():
        short, long = (marginal_of(read(model, np.zeros(steps))).analysis.assembly.rows.shape for steps in (500, 2000))
    assert long.num_cells < 4.1 * short.num_cells


@pytest.mark.slow
@pytest.mark.parametrize("length", [12, 45])
def test_series_in_a_plate_are_scored_one_by_one(length):
    y = PANEL[:length]
    fit = em.EM(many_series, prior=False).run(KEY, y)
    steps = np.arange(1, length + 1)
    covariance = fit.params["drift"] ** 2 * np.minimum.outer(steps, steps) + fit.params["noise"] ** 2 * np.eye(length)
    np.testing.assert_allclose(fit.log_likelihood(), stats.multivariate_normal(cov=covariance).logpdf(y.T))
    assert fit.bic == pytest.approx(2 * np.log(y.size) - 2 * fit.objective)


def test_a_field_that_is_too_large_is_refused_with_its_size():
    def model(y):
        field = effects("field", scale("spread"), len(y))
        sample("y", dist.Poisson(jax.numpy.exp(field - field.mean())), obs=y)

    with pytest.raises(em.FitError, match=r"20,000 values of 'field' are too many.*dense matrix of 20,000 rows"):
        em.EM(model, latent=["field"]).run(KEY, np.ones(20_000, int))
