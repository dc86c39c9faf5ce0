"""A computation cut down to one row gives that row of the whole computation."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

from ppl_em.backend.compiling import jit_cold
from ppl_em.graph.nodes import Function
from ppl_em.graph.recording import named_input, record
from ppl_em.graph.slicing import Entangled, RowSlicer

# Every length is 3, so that nothing can be told from a shape.
RNG = np.random.default_rng(0)
X, Z = RNG.normal(size=(3, 3)), np.array([2, 0, 1])
ROOTS = RNG.normal(size=(3, 3, 3))
THETA = ROOTS @ ROOTS.mT + np.eye(3)

SEPARABLE = {
    "indexing": lambda t, z: t[z, 1] * X + t[0, z, :2].sum(1, keepdims=True) + t[:, z, 0].T,
    "by row number": lambda t, z: (X @ t[0])[jnp.arange(3), z] + jnp.asarray(X)[jnp.arange(3), z],
    "along an axis": lambda t, z: jnp.take_along_axis(jax.nn.softmax(X @ t[0]), z[:, None], 1),
    "products": lambda t, z: jnp.einsum("nd,nde,ne->n", X, t[z], X) + jax.nn.one_hot(z, 3) @ t[0, 0],
    "linear algebra": lambda t, z: (
        jnp.linalg.inv(t[z]) + jnp.linalg.cholesky(t[z]) * jnp.linalg.slogdet(t[z])[1][:, None, None]
    ),
    "diagonals": lambda t, z: jax.vmap(jnp.diag)(jnp.diagonal(t[z], 0, 1, 2)) + jnp.tril(t[z]),
    "assembly": lambda t, z: jnp.concatenate(
        [jnp.stack([z, X[:, 0]], 1), jnp.tile(t[z, 0], (1, 2)), jnp.pad(t[z, 1], [(0, 0), (1, 0)])], 1
    ),
    "updates": lambda t, z: t[z, 0].at[:, 1].set(X[:, 2]) + jax.vmap(lambda row, i: row.at[i].add(1.0))(t[z, 1], z),
    "within a row": lambda t, z: jnp.sort(t[z, 0]) + jnp.cumsum(t[z, 1], 1)[:, ::-1] + jnp.split(t[z, 2], 3, 1)[1],
    "merged axes": lambda t, z: jnp.sin(t[z].reshape(9, 3) @ t[0]).reshape(3, 9),
    "data statistics": lambda t, z: t[z, 0] * (jnp.cumsum(X, 0) - jnp.mean(X, 0)),
    "a density": lambda t, z: dist.MultivariateNormal(t[z, 0], precision_matrix=t[z], validate_args=False).log_prob(X),
}
ENTANGLED = {
    "shift": lambda t, z: t[jnp.roll(z, 1)],
    "lag": lambda t, z: t[jnp.concatenate([z[:1], z[:-1]])],
    "running total": lambda t, z: jnp.cumsum(t[z], 0),
    "mean over rows": lambda t, z: t[z] - t[z].mean(0),
    "reversal": lambda t, z: t[z][::-1],
    "product over rows": lambda t, z: X @ t[z, 0],
    "transposition": lambda t, z: t[z, 0].T,
    "another row's assignment": lambda t, z: t[z[Z]],
    "a latent for each row": lambda t, z: t[:, 0] + t[z, 1],
}


def sliced(function):
    node = record(
        lambda: function(named_input("t", jnp.zeros((3, 3, 3))), named_input("z", jnp.zeros(3, int))),
        np.array,
    )
    slicer = RowSlicer((3,), {"z"}, ())
    return slicer, slicer(node, (0,))


@pytest.mark.parametrize("name", SEPARABLE)
def test_each_row_is_reproduced(name):
    with jax.enable_x64():
        slicer, node = sliced(SEPARABLE[name])
        rows = {name: slicer.column(name) for name in node.sources - {"t", "z"}} | {"z": Z[:, None]}
        ours = jit_cold(lambda f, t, rows: jax.vmap(lambda row: f(row | {"t": t})[0])(rows))(
            Function.of(node), THETA, rows
        )
        np.testing.assert_allclose(ours, jit_cold(SEPARABLE[name])(THETA, Z), rtol=1e-12)


@pytest.mark.parametrize("name", ENTANGLED)
def test_dependence_between_rows_is_found(name):
    with jax.enable_x64(), pytest.raises(Entangled):
        sliced(ENTANGLED[name])


def test_large_batches_of_factorizations_are_chunked_without_changing_them():
    roots = RNG.normal(size=(5, 7, 12, 12))
    matrices = roots @ roots.mT + np.eye(12)

    def log_dets(matrices):
        return jax.lax.map(
            lambda m: jnp.linalg.slogdet(jnp.linalg.inv(m))[1] + jnp.linalg.cholesky(m)[:, 0, 0], matrices
        )

    with jax.enable_x64():
        compiled = jit_cold(log_dets)
        np.testing.assert_allclose(compiled(matrices), matrices[..., 0, 0] ** 0.5 - np.linalg.slogdet(matrices)[1])
        calls = [
            line for line in compiled.jitted.lower(matrices).as_text().splitlines() if "custom_call @lapack" in line
        ]
    assert calls
    assert not any("tensor<7x12x12" in call for call in calls)
