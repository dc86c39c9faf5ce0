"""A field's precision matrix, which is minus the Hessian of its log joint, and that matrix's factor.

Vectors have the shape (variables, columns). The arrays may be NumPy's or JAX's. If a matrix that should be positive
definite is not, NumPy may raise `LinAlgError`. Otherwise the log determinant is NaN.
"""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.linalg

from ppl_em.backend import Array, pytree, static
from ppl_em.structures.fields.arrangement import Arrangement, Shape
from ppl_em.structures.fields.band import Band, factored, namespace, times
from ppl_em.structures.fields.links import Links


@pytree
class Rows:
    """Which variable each row of a bordered band belongs to."""

    shape: Shape
    of_variable: Array  # Each variable's row.
    variable: Array  # Each row's variable. Padding has the number of the variables.
    links: Links | None = static()

    @classmethod
    def of(cls, arrangement: Arrangement) -> "Rows":
        shape, rows, _ = arrangement
        variable = np.full(shape.band + shape.border, len(rows))
        variable[rows] = np.arange(len(rows))
        return cls(shape, rows, variable, Links.of(arrangement) if shape.num_links else None)

    def split(self, vectors: Array) -> tuple[Array, Array]:
        """Give the band's part of some vectors, as blocks, and the border's. Any variables that they lack are zero."""
        xp = namespace(vectors)
        num_lacking = len(self.of_variable) + 1 - len(vectors)
        by_row = xp.concatenate([vectors, xp.zeros((num_lacking, vectors.shape[1]))]).take(self.variable, 0)
        return self.as_blocks(by_row[: self.shape.band]), by_row[self.shape.band :]

    def joined(self, blocks: Array, border: Array) -> Array:
        """Undo `split`."""
        return namespace(border).concatenate([self.as_rows(blocks), border]).take(self.of_variable, 0)

    def as_blocks(self, by_row: Array) -> Array:
        return by_row.reshape(self.shape.num_blocks, self.shape.block, by_row.shape[-1])

    def as_rows(self, blocks: Array) -> Array:
        return blocks.reshape(self.shape.band, blocks.shape[-1])


@pytree
class Precision:
    """A symmetric matrix, in the parts that `Shape.parts` lists. With links, the corner has only its lower triangle."""

    rows: Rows
    diagonal: Array
    below: Array
    coupling: Array
    corner: Array

    @classmethod
    def summed(cls, rows: Rows, cells: Array, entries: Array) -> "Precision":
        """Add up entries of the lower triangle in their `cells`. Those in the cell after the last are dropped."""
        shape = rows.shape
        xp = namespace(entries)
        if xp is np:
            flat: Array = np.bincount(cells, entries, shape.num_cells + 1)
        else:
            flat = jnp.zeros(shape.num_cells + 1).at[cells].add(entries)
        stops = np.cumsum([0, *map(math.prod, shape.parts)])
        parts = zip(stops, stops[1:], shape.parts, strict=False)
        diagonal, below, coupling, corner = (flat[start:stop].reshape(own) for start, stop, own in parts)
        is_padding = rows.as_blocks(rows.variable[: shape.band, None] == len(rows.of_variable))
        diagonal = _mirrored(diagonal) + is_padding * np.eye(shape.block)
        return cls(rows, diagonal, below, coupling, corner if rows.links else _mirrored(corner))

    @property
    def flat(self) -> Array:
        """The entries in their cells, and a zero in the cell after the last."""
        parts = self.diagonal, self.below, self.coupling, self.corner
        return np.concatenate([*(each.ravel() for each in parts), [0.0]])

    @property
    def main_diagonal(self) -> Array:
        """Each variable's own entry."""
        xp = namespace(self.corner)
        return self.rows.joined(xp.linalg.diagonal(self.diagonal)[..., None], xp.diag(self.corner)[:, None])[:, 0]

    def plus_diagonal(self, added: Array) -> "Precision":
        """The matrix with a number added to each variable's own entry."""
        blocks, border = self.rows.split(added[:, None])
        diagonal = self.diagonal + blocks * np.eye(self.rows.shape.block)
        return replace(self, diagonal=diagonal, corner=self.corner + border * np.eye(len(border)))

    def among(self, is_kept: Array) -> "Precision":
        """The positive definite matrix that is left when the other variables' rows are made those of the identity."""
        is_dropped, _ = self.rows.split(namespace(self.corner).asarray(~is_kept[:, None], float))
        kept = 1 - is_dropped
        return Precision(
            rows=replace(self.rows, shape=replace(self.rows.shape, is_definite=True)),
            diagonal=self.diagonal * kept * kept.mT + is_dropped * np.eye(self.rows.shape.block),
            below=self.below * (kept[1:] * kept[:-1].mT)[: len(self.below)],
            coupling=self.coupling * self.rows.as_rows(kept),
            corner=self.corner,
        )

    def factor(self) -> "Factor":
        band = factored(self.diagonal, self.below, self.rows.shape.is_definite)
        if not len(self.corner):
            return Factor(self.rows, band, self.coupling, self.corner)
        if links := self.rows.links:
            inverse, _ = band.inverse()
            coupling = np.asarray(self.coupling)
            on_links = np.asarray(times(inverse[links.blocks], coupling[..., None]))[..., 0]
            rest = self.corner - links.lower_product(coupling, on_links)
            root = scipy.linalg.cholesky(rest.T, overwrite_a=True, check_finite=False).T
            return LinkedFactor(self.rows, band, links.as_matrix(on_links), root, on_links)
        gain = self.rows.as_rows(band.solve(self.rows.as_blocks(self.coupling)))
        rest = self.corner - self.coupling.T @ gain
        return Factor(self.rows, band, gain, namespace(rest).linalg.cholesky(rest))


@pytree
class Factor:
    """A precision matrix whose band has been eliminated.

    Attributes:
        gain: The band's inverse times its columns in the border.
        root: The Cholesky factor of what is left of the corner.
    """

    rows: Rows
    band: Band
    gain: Array
    root: Array

    @property
    def log_dets(self) -> Array:
        """Shares of the log of the absolute determinant, by variable. Those of a connected part add up to its own."""
        xp = namespace(self.root)
        return self.rows.joined(self.band.log_dets, 2 * xp.log(xp.diag(self.root))[:, None])[:, 0]

    @property
    def log_det(self) -> Array:
        """The total of the `log_dets`. A row of padding adds nothing."""
        xp = namespace(self.root)
        return self.band.log_dets.sum() + 2 * xp.log(xp.diag(self.root)).sum()

    def solve(self, vectors: Array) -> Array:
        """Multiply the vectors by the matrix's inverse."""
        blocks, border = self.rows.split(vectors)
        if not len(border):
            return self.rows.joined(self.band.solve(blocks), border)
        border = _solved(self.root, border - self.gain.T @ self.rows.as_rows(blocks))
        return self.rows.joined(self.band.solve(blocks) - self.rows.as_blocks(self.gain @ border), border)

    def correlated(self, noise: Array) -> Array:
        """Turn standard Normal noise into vectors whose covariance is the matrix itself."""
        blocks, border = self.rows.split(noise)
        blocks = self.band.correlated(blocks)
        return self.rows.joined(blocks, self.root @ border + self.gain.T @ self.rows.as_rows(blocks))

    def inverse(self) -> Precision:
        """The entries of the inverse in the band and in the border. This takes NumPy's arrays only."""
        diagonal, below = self.band.inverse()
        if not len(self.root):
            return Precision(self.rows, diagonal, below, self.gain, self.root)
        corner = _mirrored(_lower_inverse(self.root))
        coupling = -self.gain @ corner
        own, gain = self.rows.as_blocks(coupling), self.rows.as_blocks(self.gain)
        if len(below):
            below = below - times(own[1:], gain[:-1].mT)
        return Precision(self.rows, diagonal - times(own, gain.mT), below, coupling, corner)


@pytree
class LinkedFactor(Factor):
    """A factor whose `gain` is a sparse matrix, with these values on the links."""

    on_links: np.ndarray

    def inverse(self) -> Precision:
        links = self.rows.links
        assert links is not None
        diagonal, below = self.band.inverse()
        corner = _lower_inverse(self.root)
        coupling = -links.times_symmetric(self.on_links, corner)
        return Precision(self.rows, diagonal - links.by_block(coupling, self.on_links), below, coupling, corner)


def _lower_inverse(root: Array) -> np.ndarray:
    """The lower triangle of the inverse of the matrix that has this Cholesky factor."""
    upper, _ = scipy.linalg.lapack.dpotri(root.T, lower=False)  # LAPACK reads columns, so this needs no transposing.
    return np.asarray(upper.T)


def _mirrored(lower: Any) -> Array:
    """Complete symmetric matrices from their lower triangles, above which they must be zero."""
    if lower.shape[-1] == 1:
        return lower
    return lower + lower.mT * np.tri(lower.shape[-1], k=-1, dtype=bool).T


def _solved(root: Array, vectors: Array) -> Array:
    if isinstance(root, np.ndarray):
        return scipy.linalg.cho_solve((root.T, False), vectors, check_finite=False)
    return jax.scipy.linalg.cho_solve((root, True), vectors)
