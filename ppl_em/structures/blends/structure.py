"""Documents that each blend the topics. A blend is integrated out by a variational bound, given the topics."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.errors import UnsupportedModel
from ppl_em.fitting.blends.factors import Factor, family_for, prior_of
from ppl_em.program.blending import BlendStructure
from ppl_em.program.program import Program
from ppl_em.program.tables import Table
from ppl_em.program.without_pass import StructureWithoutPass
from ppl_em.rows.corpus import Corpus
from ppl_em.structures.blends import recognition
from ppl_em.structures.blends.product import Product
from ppl_em.structures.blends.scoring import BlendScorer
from ppl_em.tracing.arguments import Call
from ppl_em.tracing.sites import Site

_FINGERPRINT_DOCUMENTS = 64  # A saved fit is known by the density of so many documents.


@dataclass(frozen=True, eq=False)
class Blends(StructureWithoutPass, BlendStructure):
    """A row for each document.

    Attributes:
        product: The model as it was read, on all the documents or on an excerpt.
        chosen: The numbers of the table's documents, if it has only some.
    """

    product: Product = dataclasses.field(kw_only=True)
    chosen: np.ndarray | None = None

    keeps_rows: ClassVar[bool] = False
    hides_only_assignments: ClassVar[bool] = False
    is_scored_at_params: ClassVar[bool] = True

    @classmethod
    def program_of(
        cls, call: Call, sites: list[Site], usual: Callable[[], Program], is_for_a_fit: bool
    ) -> Program | None:
        return recognition.program_of(call, sites, usual, is_for_a_fit, cls)

    @classmethod
    def takes_the_whole(cls, first: Call, second: Call | None, name: str) -> bool:
        return recognition.takes_the_whole(first, second, name)

    def scorer(self, progress_bar: bool = False) -> BlendScorer:
        return BlendScorer(self, progress_bar)

    def _has_no_pass(self) -> UnsupportedModel:
        return UnsupportedModel(
            f"This job needs each row's density, and with {self.blending.blends.name!r} integrated out there is only a"
            " bound on it. Use EM, VBEM or Gibbs."
        )

    @property
    def plain_tables(self) -> list[Table]:
        return []

    def own_log_densities(self, values: HostArrays) -> dict[str, float]:
        # A saved fit is known by its density at these blends, so they come from no generator, which could change.
        blending = self.blending
        counts = blending.at_hand
        family = family_for(blending.blends)
        shape = len(counts), blending.num_topics
        blends = family.mean(Factor(2 + np.sin(np.arange(np.prod(shape))).reshape(shape), np.ones(shape)))
        of_blends = family.log_density(prior_of(blending.blends, values), blends)
        first = slice(_FINGERPRINT_DOCUMENTS)
        of_counts = counts.at(first).log_likelihoods(blends[first], BlendScorer.topics_in(blending, values))
        return {blending.blends.name: float(of_blends[first].sum()), blending.observed: float(of_counts.sum())}

    @property
    def width(self) -> int:
        return int(self.blending.corpus.census.sizes.mean() + 1) * self.blending.num_topics

    def of_some_units(self, count: int) -> Table:
        if count >= self.table.num_rows:
            return self.table
        chosen = self.sampled_rows(count)
        blending = replace(self.blending, corpus=Corpus.of(self.blending.corpus.gathered(chosen)))
        structure_of = functools.partial(Blends, blending=blending, product=self.product, chosen=chosen)
        return replace(self.table.of_rows(chosen), structure_of=structure_of)

    def declared(self, values: np.ndarray, combine: Callable[..., Any]) -> np.ndarray:
        return values

    def hidden_in_words(self, level: Table, program: Program) -> list[str]:
        blending = self.blending
        return [f"{blending.blends.name} blends {blending.num_topics} topics, and is integrated out by a lower bound"]
