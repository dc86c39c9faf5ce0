"""Fields: crossed effects, continuous states in time and processes in space, integrated out all together."""

import dataclasses
import functools
import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.graph.evaluating import evaluate
from ppl_em.program.marginal import MarginalStructure
from ppl_em.program.names import dims_of, frame_labels
from ppl_em.program.program import Program
from ppl_em.program.structure import Dimensions
from ppl_em.program.tables import Table
from ppl_em.structures.fields.joining import joined
from ppl_em.structures.fields.joint import size_of
from ppl_em.structures.fields.marginal import FieldMarginal
from ppl_em.structures.fields.observations import Observations
from ppl_em.structures.fields.recognition import field_among
from ppl_em.structures.fields.scoring import FieldScorer
from ppl_em.structures.independent.plain_tables import by_itself
from ppl_em.tracing.sites import Site

_FEWEST_LEFT_OUT = 2000  # A row is cheap to score once the effects are drawn.
_MOST_NAMES_SHOWN = 6  # A Python loop makes a site for each step.


@dataclass(frozen=True, eq=False)
class Field(MarginalStructure):
    """All the data in one row, with effects whose Hessian is sparse.

    Attributes:
        field: The marginal likelihood.
        observations: The rows as the user counts them.
        effects: The sites that are integrated out.
        earlier: The marginal of any earlier rows, which `field` includes and the scores are conditioned on.
    """

    field: FieldMarginal = dataclasses.field(kw_only=True)
    observations: list[Observations] = dataclasses.field(kw_only=True)
    effects: tuple[Site, ...] = dataclasses.field(kw_only=True)

    earlier: FieldMarginal | None = None

    @classmethod
    def claimed_jointly(cls, sites: list[Site]) -> tuple[Table, list[Site]]:
        return field_among(sites, cls)

    @property
    def marginal(self) -> FieldMarginal:
        return self.field

    def scorer(self, progress_bar: bool = False) -> FieldScorer:
        return FieldScorer(self, progress_bar)

    @property
    def plain_tables(self) -> list[Table]:
        # A saved fit is known by its density at these values, so they come from no generator, which could change.
        shapes = self.field.effects
        return [self._given({name: np.sin(np.arange(1, 1 + math.prod(own))).reshape(own) for name, own in shapes})]

    def conditioned(self, program: Program, rng: np.random.Generator) -> tuple[list[Table], HostArrays]:
        values = {name: rng.normal(size=shape) for name, shape in self.field.effects}
        return [self._given(values)], values

    def _given(self, effects: HostArrays) -> Table:
        return by_itself(self.table, {name: each[None] for name, each in effects.items()}, {}, self.table.weights)

    @property
    def unit_weights(self) -> np.ndarray:
        return np.ones(1 if self.earlier else self.field.units.size)

    @property
    def pointwise_weights(self) -> np.ndarray:
        return np.concatenate([each.weights.ravel() for each in self.observations])

    @property
    def total_frequency(self) -> float:
        return float(self.pointwise_weights.sum())

    @property
    def num_observations(self) -> float:
        """Groups count once each, as they do where they are integrated out one by one. Series count by their steps."""
        analysis = self.field.analysis
        is_in_time = analysis.assembly.rows.shape.is_coupled or any(site.scan for site in self.effects)
        is_of_groups = self.field.units.size > 1 and not (is_in_time or analysis.lagrangian.states)
        return self.field.units.size if is_of_groups else self.total_frequency

    def of_some_units(self, count: int) -> Table:
        """The whole field, with a sample of its rows for LOO to leave out."""
        share = max(count, _FEWEST_LEFT_OUT) / len(self.pointwise_weights)
        return self._with(observations=[each.sampled(share) for each in self.observations])

    def given_earlier(self, earlier: Table, shared: Collection[str]) -> Table:
        assert isinstance(earlier.structure, Field)
        marginal = earlier.structure.field
        return self._with(field=joined(self.field, marginal, shared), earlier=marginal)

    def densities_by_row(self, params: HostArrays) -> HostArrays:
        effects = {name: np.full(shape, 0.5) for name, shape in self.field.effects}  # Zero would hide their covariates.
        return evaluate({each.site.name: each.log_density for each in self.observations}, params | effects)

    def _with(self, **changes: Any) -> Table:
        return replace(self.table, structure_of=functools.partial(self.table.structure_of, **changes))

    def size_in_words(self, level: Table) -> str:
        noun = "steps" if any(each.site.scan for each in self.observations) else "rows"
        return f"{len(self.pointwise_weights):,} {noun}"

    def hidden_in_words(self, level: Table, program: Program) -> list[str]:
        names = self.field.names
        shown = " and ".join(names) if len(names) <= _MOST_NAMES_SHOWN else f"{names[0]} to {names[-1]}"
        method = "exactly" if self.field.is_exact else "by Laplace's approximation"
        return [f"{shown} ({size_of(self.field.effects):,} values) integrated out together, {method}"]

    def pointwise_dims(self, program: Program, count: int) -> Dimensions:
        if len(self.observations) > 1:
            return ("all_rows",), (count,)
        ((site, log_density, _),) = self.observations
        return dims_of(program, site)[: len(log_density.shape)], log_density.shape

    def labels(self, program: Program) -> dict[str, np.ndarray]:
        dims, lengths = self.pointwise_dims(program, len(self.pointwise_weights))
        if len(self.observations) > 1 or not dims:
            return {}
        observed = [column[0] for column in self.table.columns.values() if column.shape[1:2] == lengths[:1]]
        return frame_labels(program, dims[0], lengths[0], observed)
