"""The natural parameters of a user's own family, which enter as ⟨phi, θ⟩ - nu A(θ)."""

import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, HostArrays, pytree, static
from ppl_em.families.base import Role
from ppl_em.families.natural import ExponentialFamily, Natural, interior_point, natural_parameter
from ppl_em.updates.block import Block, Link
from ppl_em.updates.conjugacy import Dependence
from ppl_em.updates.terms import SymbolicTerm


@pytree
class NaturalBlock(Block):
    """A site of natural parameters. It gets only a point, as the conjugate posterior has no known normalizer."""

    sites: tuple[str] = static()
    definition: ExponentialFamily = static()
    links: tuple[Link, ...]  # From whole vectors of the site to whole vectors of a term.
    interior: Array
    variational: bool = static(default=False)
    can_draw: ClassVar = False

    @classmethod
    def of(cls, found: Dependence, shape: tuple[int, ...], symbolic: list[SymbolicTerm]) -> "NaturalBlock | None":
        """Return None unless every use takes whole vectors of the site, unchanged, as one family's parameters."""
        families = {symbolic[relation.term].family for relation in found.relations}
        family = families.pop() if len(families) == 1 else None
        if found.obstacles or not shape or not isinstance(family, Natural):
            return None
        links = []
        size = shape[-1]
        for relation in found.having(Role.NATURAL):
            matrix = relation.matrix
            order = np.argsort(matrix.row)
            slot = symbolic[relation.term].slots["theta"]
            if slot.shape[-1] != size or matrix.nnz % size or (matrix.data != 1).any():
                return None
            # Each run of `size` nonzeros must map one whole vector of the site, in order, to one of the slot.
            pairs = np.stack([matrix.row[order], matrix.col[order]]).astype(int).reshape(2, -1, size)
            whole_vectors = pairs[..., :1] // size * size + np.arange(size)
            if (pairs != whole_vectors).any():
                return None
            rows, columns = pairs[..., 0] // size
            links.append(Link(relation.term, "tilt", rows, columns, np.ones(len(rows))))
        interior = interior_point(family.definition, size, found.site)
        return cls((found.site,), family.definition, tuple(links), interior)

    def is_exact(self, values: HostArrays, slots: list[HostArrays]) -> bool:
        """Whether nothing is added to the site on its way to the family, which the links do not show."""
        size = self.interior.shape
        vectors = values[self.sites[0]].reshape(-1, *size)
        for link in self.links:
            theta = slots[link.term]["theta"].reshape(-1, *size)
            if not np.allclose(theta[link.rows], vectors[link.columns], rtol=1e-12, atol=0):
                return False
        return True

    def point_mass(self) -> tuple[()]:
        return ()

    def expect(self, slots: list[Arrays], factor: tuple[()]) -> None:
        """A point is its own expectation."""

    def message(self, values: Arrays, slots: list[Arrays], gradients: list[Arrays]) -> tuple[Array, Array]:
        """Return phi, of shape (vectors, size), and nu, of shape (vectors,)."""
        phi = jnp.zeros_like(values[self.sites[0]]).reshape(-1, len(self.interior))
        nu = jnp.zeros(len(phi))
        for link in self.links:
            phi = phi.at[link.columns].add(link.read(gradients, self.interior.shape))
            nu = nu.at[link.columns].add(-gradients[link.term]["lift"].ravel()[link.rows])
        return phi, nu

    def solve(self, message: tuple[Array, Array], values: Arrays) -> tuple[Arrays, tuple[()]]:
        """Solve ∇A(θ) = phi / nu for each vector. One whose nu is not positive stays at its start."""
        phi, nu = message
        old = values[self.sites[0]]
        start = old.reshape(phi.shape)
        is_in_domain = jnp.isfinite(self.definition.log_normalizer(start))
        start = jnp.where(is_in_domain[:, None], start, self.interior)
        solver = functools.partial(natural_parameter, self.definition.log_normalizer)
        theta = jnp.where(nu[:, None] > 0, jax.vmap(solver)(phi / nu[:, None], start), start)
        return {self.sites[0]: theta.reshape(old.shape)}, ()
