"""Latents: continuous hidden values in each row or group, which are integrated out exactly or by quadrature."""

import functools
from dataclasses import dataclass, field, replace

from ppl_em.backend import Array, HostArrays, to_numpy
from ppl_em.graph.nodes import inputs_of
from ppl_em.program.accuracy import Accuracy
from ppl_em.program.tables import Table
from ppl_em.structures.groups.integrals import Integral
from ppl_em.structures.groups.structure import Groups
from ppl_em.structures.independent.plain_tables import by_itself, joint_choices
from ppl_em.structures.latents.expansion import Regression, expanded_sums
from ppl_em.structures.latents.gaussian import GaussianIntegral
from ppl_em.structures.latents.quadrature import ALLOWED_ERROR
from ppl_em.structures.latents.quadrature_check import QUADRATURE
from ppl_em.structures.latents.recognition import integral_of
from ppl_em.tracing.arguments import Call
from ppl_em.tracing.sites import Site
from ppl_em.updates.table_terms import TableTerms
from ppl_em.updates.terms import Sums, Term


@dataclass(frozen=True, eq=False)
class Latents(Groups):
    """A level whose rows have continuous latents. It may have members too, which share those latents."""

    integral: Integral = field(kw_only=True)

    @classmethod
    def recognized(cls, table: Table, latents: list[Site], call: Call) -> Table | None:
        if not latents:
            return None
        inputs = inputs_of(table.pieces)
        shapes = [inputs[site.name].shape for site in latents]
        integral = integral_of(table, latents, shapes, call.integration.rule)
        return replace(table, structure_of=functools.partial(cls, integral=integral))

    def allowed_error(self, num_units: float) -> float:
        if self.integral.is_exact:
            return 0.0
        in_all, for_each_unit = ALLOWED_ERROR[self.integral.size]
        return max(in_all, for_each_unit * num_units)

    @property
    def accuracy(self) -> Accuracy | None:
        return None if self.integral.is_exact else QUADRATURE

    @property
    def seeding_powers(self) -> tuple[float, ...] | None:
        return self.integral.seeding_powers

    @property
    def tables_to_reduce(self) -> list[Table]:
        """Nodes that the rows share are like the values of an assignment, so what depends on them has statistics."""
        table = self.table
        if self.integral.shared_nodes is None:
            return self.plain_tables
        plain = by_itself(table, {}, joint_choices([table.choices, self.inner_choices(0)]), table.weights)
        return [replace(plain, latents={})]

    def inner_choices(self, part: int) -> HostArrays:
        nodes = self.integral.shared_nodes
        return super().inner_choices(part) if nodes is None else to_numpy(nodes.values)

    @property
    def evaluations(self) -> list[int]:
        return super().evaluations if self.integral.shared_nodes is None else [1]

    def expanded(
        self,
        terms: TableTerms,
        regressions: list[tuple[Term, Array | None, Sums]],
        found: list[Sums],
        fitted_to: list[Sums],
    ) -> list[Sums] | None:
        """Expand the sums if the latents are one Gaussian site with a known prior, and regressors in their own rows."""
        integral = self.integral
        if not isinstance(integral, GaussianIntegral) or self.table.members or len(integral.shapes) > 1:
            return None
        with_scores = [index for index, reduced in enumerate(terms.reduced) if reduced.has_scores]
        if not (with_scores and integral.has_known_prior):
            return None
        changed = expanded_sums(
            integral,
            [Regression(*regressions[index]) for index in with_scores],
            [found[index] for index in with_scores],
            [fitted_to[index] for index in with_scores],
        )
        by_index = dict(zip(with_scores, changed, strict=True))
        return [by_index.get(index, sums) for index, sums in enumerate(found)]
