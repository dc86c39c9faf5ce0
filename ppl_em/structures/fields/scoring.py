"""The scores of a field, and the moments and draws of what is hidden in it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import logsumexp

from ppl_em.backend import HostArrays
from ppl_em.graph.nodes import Node
from ppl_em.program.coordinates import Coordinates
from ppl_em.program.program import Program
from ppl_em.program.scoring import Moments, TableScorer
from ppl_em.structures.fields.gaussian import Gaussian
from ppl_em.structures.fields.marginal import DISTINCT_IN_AN_AVERAGE

if TYPE_CHECKING:
    from ppl_em.structures.fields.structure import Field


class FieldScorer(TableScorer):
    """It lays out no rows, as all its scores come from the marginal likelihood."""

    def __init__(self, structure: Field, progress_bar: bool) -> None:
        self.table = structure.table
        self.progress_bar = progress_bar
        self._structure = structure
        self._field = structure.field

    def scores(self, values: HostArrays) -> np.ndarray:
        by_unit = self.of_units(values)
        return np.column_stack([by_unit, np.zeros(len(by_unit))])

    def of_units(self, values: HostArrays) -> np.ndarray:
        return self._of_units(self._field.at(values))

    def predictive(self, draws: HostArrays) -> np.ndarray:
        by_draw = list(map(self._of_units, self._field.gaussians(draws, DISTINCT_IN_AN_AVERAGE)))
        return logsumexp(by_draw, 0) - np.log(len(by_draw))

    def pointwise(self, draws: HostArrays) -> np.ndarray:
        """Each observed row's log likelihood given the effects."""
        nodes = [each.log_density for each in self._structure.observations]
        by_site = self._field.evaluated(nodes, *self._with_effects(draws))
        return np.hstack([each.reshape(len(each), -1) for each in by_site])

    def responsibilities(self, draws: HostArrays) -> np.ndarray:
        return np.ones((self.num_reported_rows, 1))

    @property
    def num_reported_rows(self) -> int:
        return len(self._structure.unit_weights)

    def mean_of(self, level: int, quantity: Node, draws: HostArrays) -> np.ndarray:
        if self._has_effects(draws):
            found = self._field.evaluated(quantity, *self._with_effects(draws))
        else:
            found = self._field.for_an_average(quantity, draws)
        return np.asarray(found.mean(0, keepdims=True))

    def latent_moments(self, program: Program, draws: HostArrays, jointly: bool) -> Moments:
        return self._field.moments(draws)

    def named_draws(self, program: Program, draws: HostArrays, rng: np.random.Generator) -> HostArrays:
        unnamed = program.call.integration.sites - program.call.integration.named
        return {name: each for name, each in self._field.draws(draws, rng).items() if name not in unnamed}

    def covariance_of(self, name: str, values: HostArrays) -> np.ndarray:
        return self._field.covariance(name, values)

    def hidden_draws(self, program: Program, draws: HostArrays, rng: np.random.Generator) -> HostArrays:
        """The result may also have other values of the parameters, which go with those effects."""
        if self._has_effects(draws):
            return {name: draws[name] for name in self._field.names}
        return self._field.draws(draws, rng)

    def _of_units(self, gaussian: Gaussian) -> np.ndarray:
        if earlier := self._structure.earlier:
            return np.array([gaussian.log_likelihood - earlier.at(gaussian.values).log_likelihood])
        return self._field.units.log_likelihoods(gaussian)

    def _has_effects(self, draws: HostArrays) -> bool:
        """Whether the draws come with their own effects, as a sampler's do."""
        return draws.keys() >= set(self._field.names)

    def _with_effects(self, draws: HostArrays) -> tuple[HostArrays, np.ndarray]:
        if self._has_effects(draws):
            return draws, Coordinates.of(self._structure.effects).positions_of(draws)
        return self._field.drawn(draws, np.random.default_rng(0), self._field.num_distinct)
