"""What a mask leaves out: the covariates that no longer matter, and the assignments on which nothing depends."""

import functools
import operator
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array
from ppl_em.graph.axes import VIEWS
from ppl_em.graph.nodes import Node, ancestry, constant, fold, rewritten
from ppl_em.graph.recording import apply
from ppl_em.tracing.arguments import Call
from ppl_em.tracing.sites import Site

# To line a mask up with a covariate, reduce it over the first tuple's axes and give it the second tuple's shape.
_Alignment = tuple[tuple[int, ...], tuple[int, ...]]


def filled(call: Call, site: Site) -> Site:
    """Replace each NaN or infinity in the masked rows of a site's covariates by the covariate's median.

    Otherwise it would spoil any sum over the rows, even with a weight of 0.
    """
    mask = site.seen if site.cells is None else site.cells
    if not site.is_masked or mask is None or mask.sources:
        return site
    parts = site.piece, site.components, site.mean
    new = {}
    covariates = _covariates(parts)
    fold([mask, *covariates])
    for position, covariate in enumerate(covariates):
        alignments = list(_alignments(mask.shape, covariate.shape))
        key = site.name, position
        if key not in call.fills:
            fill = _fill(fold(covariate), fold(mask), alignments)
            if fill:
                call.fills[key] = fill
        if key in call.fills:
            alignment_index, typical = call.fills[key]
            work = functools.partial(_with_fill, alignments[alignment_index])
            new[covariate] = apply(work, covariate, mask, constant(typical))
    piece, components, mean = rewritten(parts, lambda old, node: new.get(old, node))
    return replace(site, piece=piece, components=components, mean=mean)


def _covariates(tree: Any) -> list[Node]:
    nodes = ancestry(jax.tree.leaves(tree), _is_covariate)
    return [node for node in nodes if _is_covariate(node) and node.shape and node.dtype == np.float64]


def _is_covariate(node: Node) -> bool:
    return not node.sources and node.kind not in VIEWS


def _alignments(mask: tuple[int, ...], covariate: tuple[int, ...]) -> Iterator[_Alignment]:
    """Yield each way to match the covariate's leading axes with adjacent axes of the mask, the longest match first."""
    for count in range(min(len(mask), len(covariate)), 0, -1):
        for start in range(len(mask) - count + 1):
            if all(own in (1, other) for own, other in zip(covariate[:count], mask[start:], strict=False)):
                kept = [start + axis for axis in range(count) if covariate[axis] > 1]
                dropped = tuple(axis for axis in range(len(mask)) if axis not in kept)
                yield dropped, covariate[:count] + (1,) * (len(covariate) - count)


def _fill(values: np.ndarray, mask: np.ndarray, alignments: list[_Alignment]) -> tuple[int, float] | None:
    """Find the index of the first alignment that masks every value that is not finite, and the others' median."""
    finite = np.isfinite(values)
    if finite.all() or not finite.any():
        return None
    for index, (dropped, shape) in enumerate(alignments):
        if (finite | ~mask.any(dropped).reshape(shape)).all():
            return index, float(np.quantile(values[finite], 0.5, method="lower"))
    return None


def _with_fill(alignment: _Alignment, values: Array, mask: Array, fill: Array) -> Array:
    dropped, shape = alignment
    is_seen = mask.any(dropped).reshape(shape)
    return jnp.where(is_seen | jnp.isfinite(values), values, fill)


def depends_on(name: str, densities: list[Node], known: Collection[str]) -> Node:
    """Make a boolean node that says whether one row's densities depend on the input `name`.

    The row's `known` inputs may cut the dependence, by choosing another branch of a `where` or by a factor of 0.
    """
    nodes = ancestry(densities, lambda node: name not in node.sources)

    def is_known(node: Node) -> bool:
        return node.sources <= set(known) - {name}

    switches: list[Node] = []
    for node in nodes:
        if node.kind in ("select_n", "mul"):
            switches += filter(is_known, node.inputs)

    def follow(values: list[Array]) -> Array:
        given = dict(zip(switches, values, strict=True))
        reaches: dict[Node, Array | bool] = {}
        for node in nodes:
            if name not in node.sources:
                continue
            ways = [reaches.get(parent, False) for parent in node.inputs]
            if node.kind == "select_n" and node.inputs[0] in given:
                ways = [way & (given[node.inputs[0]] == case).any() for case, way in enumerate(ways[1:])]
            elif node.kind == "mul":
                factors = [given[parent] for parent in node.inputs if parent in given]
                if factors:
                    ways = [way & (factors[0] != 0).any() for way in ways]
            reaches[node] = functools.reduce(operator.or_, ways, node.name == name)
        return jnp.any(jnp.array([False, *(reaches.get(density, False) for density in densities)]))

    return apply(follow, switches)
