"""Read a node of the graph as a polynomial in the entries of some sites.

So `blend @ topics`, an `einsum`, and a product that is broadcast and summed all come out alike. The arrays are compact,
as in `indexing.py`.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ppl_em.graph.nodes import Node
from ppl_em.structures.blends.indexing import (
    MOVES,
    NotAProduct,
    Positions,
    along,
    known,
    moved,
    positions_in,
    with_rank,
)

NEGLIGIBLE = 1e-5  # A clip that is this near to 0 or to 1 is only for safety.
_MOST_TERMS = 8  # A product with a few constants has no more, so a longer polynomial is given up.


class Lookup(NamedTuple):
    """Entries of a site, with an array of indices for each of its axes."""

    site: str
    indices: tuple[np.ndarray, ...]
    is_simplex: bool  # Whether the site sums to one along its last axis.
    last_length: int

    def varies_along(self, axis: int) -> bool:
        return any(index.shape[axis] > 1 for index in self.indices)

    def sums_to_one_along(self, axis: int) -> bool:
        *others, last = self.indices
        takes_each_once = last.size == last.shape[axis] and np.array_equal(last.ravel(), np.arange(self.last_length))
        return self.is_simplex and takes_each_once and all(index.shape[axis] == 1 for index in others)


@dataclass(frozen=True, eq=False)
class Term:
    """A coefficient times some entries, summed over the topics.

    Attributes:
        num_topics: The length of that sum, or 0 if none has been taken.
        is_chosen: Whether an assignment picks one of the topics instead.
    """

    coefficient: np.ndarray
    lookups: tuple[Lookup, ...] = ()
    num_topics: int = 0
    is_chosen: bool = False

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "Term":
        lookups = tuple(each._replace(indices=tuple(map(change, each.indices))) for each in self.lookups)
        return replace(self, coefficient=change(self.coefficient), lookups=lookups)

    def times(self, other: "Term") -> "Term":
        if self.num_topics and other.num_topics:
            raise NotAProduct
        num_topics = self.num_topics or other.num_topics
        is_chosen = self.is_chosen or other.is_chosen
        return Term(self.coefficient * other.coefficient, self.lookups + other.lookups, num_topics, is_chosen)

    def summed(self, axis: int, length: int) -> "Term":
        """Sum over one of the node's axes."""
        is_of_one_topic = length == 1 and len(self.lookups) == 2 and not self.num_topics
        if is_of_one_topic:
            return self.over_topics(axis, length)
        if not any(each.varies_along(axis) for each in self.lookups):
            return self._with_coefficient_summed(axis, length)
        return self._with_simplex_summed(axis) or self.over_topics(axis, length)

    def _with_coefficient_summed(self, axis: int, length: int) -> "Term":
        total = self.coefficient.sum(axis, keepdims=True) * (length / self.coefficient.shape[axis])
        return replace(self, coefficient=total).mapped(lambda array: array.squeeze(axis))

    def _with_simplex_summed(self, axis: int) -> "Term | None":
        """Use Σ_w Σ_k blend[k] topics[k, w] = Σ_k blend[k] = 1, as far as the sites are simplexes."""
        rest = self._without_simplex(axis)
        if rest is None:
            return None
        rest = rest.mapped(lambda array: array.squeeze(axis))
        if rest.is_chosen and not rest.lookups:  # The total is the same whichever topic is chosen.
            return Term(rest.coefficient)
        without_blends = rest._without_simplex(-1) if rest.num_topics else None  # noqa: SLF001
        return Term(without_blends.coefficient) if without_blends and not without_blends.lookups else rest

    def over_topics(self, axis: int, length: int) -> "Term":
        """Take one of the node's axes for that of the topics."""
        if self.num_topics:
            raise NotAProduct
        return replace(self.mapped(lambda array: array.swapaxes(axis, -1).squeeze(axis)), num_topics=length)

    def _without_simplex(self, axis: int) -> "Term | None":
        """The term without the lookup that sums to one along an axis, if nothing else varies along that."""
        is_varying = [each.varies_along(axis) or len(self.lookups) == 1 for each in self.lookups]
        if sum(is_varying) != 1 or self.coefficient.shape[axis] > 1:
            return None
        place = is_varying.index(True)
        if not self.lookups[place].sums_to_one_along(axis):
            return None
        return replace(self, lookups=self.lookups[:place] + self.lookups[place + 1 :])


@dataclass(frozen=True, eq=False)
class Polynomial:
    """A sum of terms, or with `is_log` its logarithm. `ignored` is the largest clip that was passed over."""

    terms: tuple[Term, ...]
    is_log: bool = False
    ignored: float = 0.0

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "Polynomial":
        return replace(self, terms=tuple(term.mapped(change) for term in self.terms))

    def moved(self, positions: Positions, ndim: int) -> "Polynomial":
        """The polynomial of a node that takes its entries from these positions, and has `ndim` axes."""
        found = self.mapped(lambda array: moved(array, positions, ndim))
        num_choices = max((each.shape[-1] for each in positions), default=1)
        if num_choices == 1:
            return found
        if any(term.num_topics for term in found.terms):
            raise NotAProduct
        chosen = [
            replace(each, num_topics=num_choices, is_chosen=True) if each.lookups else each for each in found.terms
        ]
        return replace(found, terms=tuple(chosen))

    def plus(self, other: "Polynomial") -> "Polynomial":
        return self._with(self.terms + other.terms, other)

    def times(self, other: "Polynomial") -> "Polynomial":
        return self._with(tuple(a.times(b) for a, b in itertools.product(self.terms, other.terms)), other)

    def over(self, other: "Polynomial") -> "Polynomial":
        divisor = other.constant
        if not divisor.all():
            raise NotAProduct
        return self.times(replace(other, terms=(Term(1 / divisor),)))

    def summed(self, axis: int, length: int) -> "Polynomial":
        return self._with(tuple(term.summed(axis, length) for term in self.terms), self)

    @property
    def constant(self) -> np.ndarray:
        """Its value, if that is known."""
        if self.is_log or any(term.lookups or term.num_topics for term in self.terms):
            raise NotAProduct
        return functools.reduce(np.add, [term.coefficient for term in self.terms])

    def _with(self, terms: tuple[Term, ...], other: "Polynomial") -> "Polynomial":
        if self.is_log or other.is_log or len(terms) > _MOST_TERMS:
            raise NotAProduct
        return Polynomial(terms, ignored=max(self.ignored, other.ignored))


class Expander:
    """Gives nodes as polynomials, and raises `NotAProduct` for any that is not one."""

    def __init__(
        self, leaves: dict[Node, tuple[str, bool]], choices: dict[str, int], is_of_probabilities: bool
    ) -> None:
        """`leaves` names each site's value, and says whether it is a simplex. `choices` is as in `positions_in`."""
        self._leaves = leaves
        self._choices = choices
        self._is_of_probabilities = is_of_probabilities
        self._found: dict[Node, Polynomial] = {}

    def __call__(self, node: Node) -> Polynomial:
        if node not in self._found:
            self._found[node] = self._expanded(node)
        return self._found[node]

    def _expanded(self, node: Node) -> Polynomial:
        ndim = len(node.shape)
        if node in self._leaves:
            name, is_simplex = self._leaves[node]
            indices = tuple(along(axis, length, ndim) for axis, length in enumerate(node.shape))
            lookup = Lookup(name, indices, is_simplex, node.shape[-1])
            return Polynomial((Term(np.ones((1,) * (ndim + 1)), (lookup,)),))
        if not node.sources:
            return Polynomial((Term(known(node).astype(float)),))
        if node.kind in MOVES:
            return self(node.inputs[0]).moved(positions_in(node, self._choices), ndim)
        if node.kind == "dot_general":
            return self._contracted(node)
        if node.kind == "reduce_sum":
            (source,) = node.inputs
            return _summed(self(source), {axis: source.shape[axis] for axis in node.params["axes"]})
        return self._elementwise(node)

    def _elementwise(self, node: Node) -> Polynomial:
        if node.kind not in ("add", "sub", "mul", "div", "log", "max", "min", "convert_element_type"):
            raise NotAProduct
        first, *others = (self(each).mapped(lambda array: with_rank(array, len(node.shape))) for each in node.inputs)
        if node.kind == "convert_element_type" and node.dtype.kind == "f":
            return first
        if node.kind == "log" and not first.is_log:
            return replace(first, is_log=True)
        if not others:
            raise NotAProduct
        (second,) = others
        if node.kind in ("max", "min"):
            clipped, limit = (first, second) if node.inputs[0].sources else (second, first)
            if node.kind == "min" and not self._is_of_probabilities:  # A rate has no bound for a cap to be near.
                raise NotAProduct
            return _unclipped(clipped, limit.constant if node.kind == "max" else 1 - limit.constant)
        if node.kind == "sub":
            return first.plus(second.times(Polynomial((Term(np.array(-1.0)),))))
        return {"add": first.plus, "mul": first.times, "div": first.over}[node.kind](second)

    def _contracted(self, node: Node) -> Polynomial:
        """Give both operands the result's axes and then the contracted ones, multiply them, and sum over those."""
        contracted, batch = node.params["dimension_numbers"]
        ndim = len(node.shape)
        num_axes = ndim + len(contracted[0])
        free_places = itertools.count(len(batch[0]))
        operands = []
        for operand, own_contracted, own_batch in zip(node.inputs, contracted, batch, strict=True):
            places = {axis: place for place, axis in enumerate(own_batch)}
            places |= {axis: ndim + place for place, axis in enumerate(own_contracted)}
            places |= {axis: next(free_places) for axis in range(len(operand.shape)) if axis not in places}
            positions = [along(places[axis], length, num_axes) for axis, length in enumerate(operand.shape)]
            operands.append(self(operand).moved(positions, num_axes))
        lengths = {ndim + place: node.inputs[0].shape[axis] for place, axis in enumerate(contracted[0])}
        return _summed(operands[0].times(operands[1]), lengths)


def _summed(polynomial: Polynomial, lengths: dict[int, int]) -> Polynomial:
    for axis in sorted(lengths, reverse=True):
        polynomial = polynomial.summed(axis, lengths[axis])
    return polynomial


def _unclipped(polynomial: Polynomial, margin: np.ndarray) -> Polynomial:
    """Pass over a clip that keeps a probability `margin` away from 0 or from 1."""
    if polynomial.is_log or not margin.max() <= NEGLIGIBLE:
        raise NotAProduct
    return replace(polynomial, ignored=max(polynomial.ignored, float(margin.max())))
