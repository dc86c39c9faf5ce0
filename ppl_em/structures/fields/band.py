"""Factor a symmetric block-tridiagonal matrix by cyclic reduction.

Each level eliminates every other block at once, so a chain of T steps takes log T batched operations and no loop over
time. For a state-space model this is the Kalman filter and smoother in information form. No library with wheels gives
the entries of the inverse, which the gradient needs.

Blocks have the shape (blocks, size, size), and vectors (blocks, size, columns). All may be NumPy's arrays or JAX's.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, pytree
from ppl_em.structures.fields.tridiagonal import Tridiagonal


@pytree
class Pivots:
    """Diagonal blocks that are eliminated together.

    Attributes:
        inverse: The inverse of each block.
        root: Each block's Cholesky factor, or None if the matrix is not meant to be positive definite.
        log_dets: As (blocks, size, 1), each row's share of the log of the absolute determinant.
    """

    inverse: Array
    root: Array | None
    log_dets: Array

    @classmethod
    def of(cls, blocks: Array, is_definite: bool) -> "Pivots":
        xp = namespace(blocks)
        size = blocks.shape[-1]
        if size == 1:
            return cls(1 / blocks, xp.sqrt(blocks), xp.log(blocks))
        if is_definite:
            root = xp.linalg.cholesky(blocks)
            inverse_root = xp.linalg.inv(root)
            return cls(inverse_root.mT @ inverse_root, root, 2 * xp.log(xp.linalg.diagonal(root))[..., None])
        inverse = xp.linalg.inv(blocks)
        is_first_row = np.arange(size)[:, None] == 0
        return cls((inverse + inverse.mT) / 2, None, xp.linalg.slogdet(blocks)[1][:, None, None] * is_first_row)


@pytree
class BlockDiagonal:
    """The factor of a matrix whose blocks are not coupled. It is the last level of any reduction."""

    pivots: Pivots

    @property
    def log_dets(self) -> Array:
        return self.pivots.log_dets

    def solve(self, vectors: Array) -> Array:
        return times(self.pivots.inverse, vectors)

    def correlated(self, noise: Array) -> Array:
        """Turn standard Normal noise into vectors whose covariance is the matrix itself."""
        assert self.pivots.root is not None
        return times(self.pivots.root, noise)

    def inverse(self) -> tuple[Array, Array]:
        """The inverse's blocks on the diagonal, and those just below it wherever the matrix has any."""
        return self.pivots.inverse, self.pivots.inverse[:0]


@pytree
class Reduced:
    """The factor of a matrix whose odd blocks have been eliminated. Its methods are those of `BlockDiagonal`.

    Attributes:
        pivots: The odd blocks.
        on_earlier: For each odd block, its inverse times its coupling to the block before.
        on_later: The same for the block after. It is zero if there is none.
        even: The factor of what is left, which is block-tridiagonal again.
    """

    pivots: Pivots
    on_earlier: Array
    on_later: Array
    even: "Band"

    @property
    def log_dets(self) -> Array:
        return _interleaved(self.even.log_dets, self.pivots.log_dets)

    def solve(self, vectors: Array) -> Array:
        of_even, of_odd = vectors[::2], vectors[1::2]
        even = self.even.solve(of_even - self._passed_on(of_odd, len(of_even)))
        earlier, later = _neighbours(even, len(of_odd))
        odd = times(self.pivots.inverse, of_odd) - times(self.on_earlier, earlier) - times(self.on_later, later)
        return _interleaved(even, odd)

    def correlated(self, noise: Array) -> Array:
        odd = BlockDiagonal(self.pivots).correlated(noise[1::2])
        even = self.even.correlated(noise[::2])
        return _interleaved(even + self._passed_on(odd, len(even)), odd)

    def inverse(self) -> tuple[Array, Array]:
        """This is Takahashi's recurrence, which needs no block of the inverse outside the band."""
        num_odd = len(self.on_earlier)
        even, below = self.even.inverse()
        earlier, later = _neighbours(even, num_odd)
        across = _padded(below, num_odd)
        with_earlier = -times(self.on_earlier, earlier) - times(self.on_later, across)
        with_later = -times(self.on_earlier, across.mT) - times(self.on_later, later)
        odd = self.pivots.inverse - times(with_earlier, self.on_earlier.mT) - times(with_later, self.on_later.mT)
        diagonal = _interleaved(even, odd)
        return diagonal, _interleaved(with_earlier, with_later.mT)[: len(diagonal) - 1]

    def _passed_on(self, of_odd: Array, num_even: int) -> Array:
        """What the odd blocks' parts of some vectors add to the even blocks' parts."""
        return _onto_even(times(self.on_earlier.mT, of_odd), times(self.on_later.mT, of_odd), num_even)


Band = BlockDiagonal | Reduced | Tridiagonal


def factored(diagonal: Array, below: Array, is_definite: bool) -> Band:
    """Factor the matrix that has these blocks on its diagonal and just below it. `below` may be empty.

    If it is not `is_definite`, each principal submatrix of whole blocks must still be invertible.
    """
    if not len(below):
        return BlockDiagonal(Pivots.of(diagonal, is_definite))
    if is_definite and diagonal.shape[-1] == 1 and namespace(diagonal) is np:
        return Tridiagonal.of(np.asarray(diagonal), np.asarray(below))
    even, odd = diagonal[::2], diagonal[1::2]
    pivots = Pivots.of(odd, is_definite)
    to_earlier = below[::2]
    to_later = _padded(below[1::2], len(odd)).mT
    on_earlier = times(pivots.inverse, to_earlier)
    on_later = times(pivots.inverse, to_later)
    taken = _onto_even(times(to_earlier.mT, on_earlier), times(to_later.mT, on_later), len(even))
    across = -times(to_later.mT, on_earlier)[: len(even) - 1]
    return Reduced(pivots, on_earlier, on_later, factored(even - taken, across, is_definite))


def namespace(array: Array) -> Any:
    """NumPy for its own arrays, and `jax.numpy` inside compiled code."""
    return np if isinstance(array, np.ndarray) else jnp


def times(left: Array, right: Array) -> Array:
    """Multiply batches of matrices. For blocks of one number, broadcasting is many times quicker than `@`."""
    return left * right if left.shape[-1] == 1 else left @ right


def _padded(blocks: Array, length: int, before: int = 0) -> Array:
    """Put so many zero blocks `before` these, and then cut them or add more zeros to reach the length."""
    xp = namespace(blocks)
    after = max(length - before - len(blocks), 0)
    if not (before or after):
        return blocks[:length]
    shape = blocks.shape[1:]
    return xp.concatenate([xp.zeros((before, *shape)), blocks, xp.zeros((after, *shape))])[:length]


def _onto_even(for_earlier: Array, for_later: Array, num_even: int) -> Array:
    """Add up what each even block gets from the odd ones on its two sides."""
    return _padded(for_earlier, num_even) + _padded(for_later, num_even, before=1)


def _neighbours(even: Array, num_odd: int) -> tuple[Array, Array]:
    """For each odd block, the even one before it and the even one after it."""
    return even[:num_odd], _padded(even[1:], num_odd)


def _interleaved(even: Array, odd: Array) -> Array:
    pairs = namespace(even).stack([even, _padded(odd, len(even))], axis=1)
    return pairs.reshape(2 * len(even), *even.shape[1:])[: len(even) + len(odd)]
