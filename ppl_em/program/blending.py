"""What a structure provides if each of its counts has a sum of products for its probability or its rate.

In the words of topic models, each *document* has a *blend* of the *topics*, and each topic has a weight for each
*column*. They may as well be people, ancestries and alleles. `make lint` lets only the structure and its own route
import this file.
"""

import functools
import math
from dataclasses import dataclass, field

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.graph.evaluating import evaluate
from ppl_em.graph.nodes import Node, fold, sources_of
from ppl_em.program.program import Program
from ppl_em.program.structure import Structure
from ppl_em.rows.corpus import Corpus
from ppl_em.rows.counts import Counts
from ppl_em.tracing.sites import Site


@dataclass(frozen=True, eq=False)
class Side:
    """One of the two sites in the products. It is *arranged* as (documents or columns, topics).

    Attributes:
        axis: The site's axis that runs over the topics.
        family: The conjugate family of its support: "Dirichlet", "Beta" or "Gamma". A Beta is arranged as a Dirichlet
            on (p, 1 - p), with two columns for each entry.
        prior: The prior's "concentration", and a Gamma's "rate". A `param` has none.
    """

    site: Site
    axis: int
    family: str
    prior: dict[str, Node]

    @property
    def name(self) -> str:
        return self.site.name

    @property
    def num_topics(self) -> int:
        return self.site.value.shape[self.axis]

    @property
    def length(self) -> int:
        """The number of documents or columns."""
        return math.prod(self._other_lengths)

    @property
    def simplex_length(self) -> int | None:
        """How many columns in a row sum to one, or None if the site is not a simplex over columns."""
        is_over_columns = self.family != "Gamma" and self.axis != len(self._shape) - 1
        return self._shape[-1] if is_over_columns else None

    @property
    def hyperparameters(self) -> frozenset[str]:
        return sources_of(self.prior)

    def prior_at(self, values: HostArrays) -> HostArrays:
        """The prior's arguments, each arranged. An axis along which one is constant has length 1."""
        found = evaluate(self.prior, values) if self.hyperparameters else fold(self.prior)
        return {name: self.arranged_argument(each) for name, each in found.items()}

    def arranged_argument(self, argument: np.ndarray) -> np.ndarray:
        """Arrange an array that broadcasts against the prior's concentration."""
        argument = np.asarray(argument, float)
        by_topic = np.moveaxis(
            argument.reshape((1,) * (len(self._shape) - argument.ndim) + argument.shape), self.axis, -1
        )
        first = by_topic[(0,) * (by_topic.ndim - 1)]
        if (by_topic == first).all():
            return first[None]
        return np.broadcast_to(by_topic, (*self._other_lengths, len(first))).reshape(-1, len(first))

    def arranged(self, value: np.ndarray) -> np.ndarray:
        """Arrange a value of the site."""
        whole = np.stack([value, 1 - value], -1) if self.family == "Beta" else value
        return np.ascontiguousarray(np.moveaxis(whole, self.axis, -1).reshape(-1, self.num_topics))

    def as_concentration(self, arranged: np.ndarray) -> np.ndarray:
        """Give an arranged array the shape of the prior's concentration. Any leading axes are kept."""
        *leading, length, num_topics = arranged.shape
        # An excerpt of the documents has fewer of them than the fit has.
        others = self._other_lengths if length == self.length else (length,)
        return np.moveaxis(arranged.reshape(*leading, *others, num_topics), -1, len(leading) + self.axis)

    def as_value(self, arranged: np.ndarray) -> np.ndarray:
        """The inverse of `arranged`. Any leading axes are kept."""
        whole = self.as_concentration(arranged)
        return np.ascontiguousarray(whole[..., 0] if self.family == "Beta" else whole)

    @functools.cached_property
    def _shape(self) -> tuple[int, ...]:
        return (*self.site.value.shape, 2) if self.family == "Beta" else self.site.value.shape

    @property
    def _other_lengths(self) -> tuple[int, ...]:
        return self._shape[: self.axis] + self._shape[self.axis + 1 :]


@dataclass(frozen=True, eq=False)
class Blending:
    """The two sites, and the counts that they explain.

    Attributes:
        at_hand: The documents on which the model was read: all of them, or an excerpt.
        observed: The site of the counts.
        is_by_code: Whether each count has a code for its document, and not just a place in the document's row.
        ignored: The largest of any small constants that only keep a probability off 0 or 1, and that the updates leave
            out. It is 0 if they are exact.
    """

    blends: Side
    topics: Side
    corpus: Corpus
    at_hand: Counts
    observed: str
    is_by_code: bool
    ignored: float = 0.0

    @property
    def num_topics(self) -> int:
        return self.topics.num_topics

    @property
    def has_exposure(self) -> bool:
        return self.at_hand.exposure is not None

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.blends, self.topics


@dataclass(frozen=True, eq=False)
class BlendStructure(Structure):
    """A structure that has a `Blending`. Its table is the program's only one."""

    blending: Blending = field(kw_only=True)

    @property
    def is_linear(self) -> bool:
        """Whether each row is one word, whose probability is linear in each side. Its scorer takes any weights."""
        return False


def blending_of(program: Program) -> Blending | None:
    structure = program.tables[0].structure
    return structure.blending if isinstance(structure, BlendStructure) else None
