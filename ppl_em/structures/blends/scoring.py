"""The scores of documents, and the moments and draws of their blends. Each blend is found given the topics."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ppl_em.backend import HostArrays, memory, num_draws
from ppl_em.errors import UnsupportedModel
from ppl_em.fitting.blends.factors import TINY, Factor, family_for, prior_of
from ppl_em.fitting.blends.local import Inferred, bounds_of, inferred, rows_of
from ppl_em.program.blending import Blending
from ppl_em.program.program import Program
from ppl_em.program.scoring import Moments, TableScorer, each_draw
from ppl_em.rows.counts import ByColumn

if TYPE_CHECKING:
    from ppl_em.structures.blends.structure import Blends


class BlendScorer(TableScorer):
    """It finds the blends at the mean of any draws of the parameters. Every log likelihood is a lower bound."""

    def __init__(self, structure: Blends, progress_bar: bool) -> None:
        self.table = structure.table
        self.progress_bar = progress_bar
        self._structure = structure
        self._blending = structure.blending
        self._family = family_for(structure.blending.blends)
        self._last: tuple[HostArrays, Inferred] | None = None

    @staticmethod
    def topics_in(blending: Blending, values: HostArrays) -> ByColumn:
        return np.maximum(blending.topics.arranged(values[blending.topics.name]), TINY)

    def predictive(self, draws: HostArrays) -> Any:
        return self._blending.corpus.like_its_rows(self._inferred(draws).bounds.copy())

    def pointwise(self, draws: HostArrays) -> np.ndarray:
        """The bounds under each draw, all with the blends' factors that suit the draws' mean."""
        blends = self._inferred(draws).blends
        counts = self._blending.corpus.gathered()
        bounds = [
            bounds_of(counts, self._family, self._prior(values), blends, self.topics_in(self._blending, values))
            for values in each_draw(draws, self.progress_bar)
        ]
        return np.stack(bounds)

    def responsibilities(self, draws: HostArrays) -> Any:
        """Each document's blend, as the shares of its expected counts."""
        shares = self._family.mean(self._inferred(draws).blends)
        if self._blending.has_exposure:
            topics = self.topics_in(self._blending, _mean_of(draws))
            exposure = self._blending.at_hand.exposure
            assert exposure is not None
            shares = shares * (exposure.by_column @ topics if exposure.by_column.any() else topics.sum(0))
        return self._blending.corpus.like_its_rows(shares / shares.sum(1, keepdims=True))

    def likeliest(
        self, program: Program, responsibilities: np.ndarray, draws: HostArrays, params: HostArrays
    ) -> HostArrays:
        product = self._structure.product
        if product.assignment is None:
            return {}
        weights = self._family.weights(self._inferred(draws).blends)
        return {product.assignment.name: product.log_shares(weights, self.topics_in(self._blending, params)).argmax(-1)}

    def latent_moments(self, program: Program, draws: HostArrays, jointly: bool) -> Moments:
        side, factor = self._blending.blends, self._inferred(draws).blends
        return {side.name: (side.as_value(self._family.mean(factor)), side.as_value(self._family.variance(factor)))}

    def named_draws(self, program: Program, draws: HostArrays, rng: np.random.Generator) -> HostArrays:
        return self.hidden_draws(program, draws, rng)

    def hidden_draws(self, program: Program, draws: HostArrays, rng: np.random.Generator) -> HostArrays:
        side = self._blending.blends
        if side.name in draws:  # A sampler has drawn them.
            return {side.name: draws[side.name]}
        factor = self._inferred(draws).blends
        count = num_draws(draws)
        memory.require(
            4 * count * factor.concentration.size, f"Making {count:,} draws of {side.name!r}", "Ask for fewer."
        )
        return {side.name: side.as_value(self._family.draws(rng, factor, count))}

    def scores(self, values: HostArrays) -> np.ndarray:
        bounds = self._inferred({name: each[None] for name, each in values.items()}).bounds
        return np.column_stack([bounds, np.zeros(len(bounds))])

    def mean_of(self, level: int, quantity: object, draws: HostArrays) -> np.ndarray:
        raise UnsupportedModel(f"This job cannot average over {self._blending.blends.name!r}. Use latent_moments.")

    def _inferred(self, draws: HostArrays) -> Inferred:
        """The blends at the mean of the draws. Those of the last draws are kept, as a fit asks for them again."""
        if self._last is None or self._last[0] is not draws:
            values = _mean_of({name: each for name, each in draws.items() if name != self._blending.blends.name})
            topics = self.topics_in(self._blending, values)
            self._last = draws, inferred(self._blending.corpus, self._family, self._prior(values), topics)
        return self._last[1]

    def _prior(self, values: HostArrays) -> Factor:
        prior = prior_of(self._blending.blends, values)
        return prior if self._structure.chosen is None else rows_of(prior, self._structure.chosen)


def _mean_of(draws: HostArrays) -> HostArrays:
    return {name: each.mean(0) for name, each in draws.items()}
