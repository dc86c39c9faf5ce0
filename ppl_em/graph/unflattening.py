"""Move a `reshape` back to the data, so that a flat predictor is computed on the axes that it is folded into.

In `(design @ slopes).reshape(visits, sites)` a site's visits are scattered over the flat axis, which the slicer cannot
follow. Here it becomes `design.reshape(visits, sites, -1) @ slopes`.
"""

import functools
import math
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array
from ppl_em.graph.axes import Axes, input_axes, resized
from ppl_em.graph.lifting import Lifter
from ppl_em.graph.nodes import Node, ancestry, constant
from ppl_em.graph.recording import apply
from ppl_em.graph.reordering import as_takes

_Along = tuple[Node, int]  # An array, and its axis that is being split.


def unflattened(reshape: Node, axis: int) -> Node | None:
    """Compute the same value with this `axis` of the result already apart.

    Return None unless that axis is a part of one axis of the input.
    """
    (flat,) = reshape.inputs
    while flat.kind == "reshape" and not (flat.params["dimensions"] or reshape.params["dimensions"]):
        (flat,) = flat.inputs  # Two reshapes in a row are one.
    order = list(reshape.params["dimensions"] or range(len(flat.shape)))
    ends = np.cumprod(reshape.shape)
    for position, source in enumerate(order):
        before = math.prod(flat.shape[each] for each in order[:position])
        after = before * flat.shape[source]
        parts = [each for each, end in enumerate(ends) if before < end <= after and reshape.shape[each] > 1]
        sizes = tuple(reshape.shape[each] for each in parts)
        if axis in parts and len(parts) > 1 and math.prod(sizes) == flat.shape[source]:
            break
    else:
        return None

    def arranged(split: Array) -> Array:
        others = [len(sizes) + each for each in order]
        axes = [*others[:position], *range(len(sizes)), *others[position:]]
        return split.transpose(axes).reshape(reshape.shape)  # That adds and drops only axes of length 1.

    return apply(arranged, _split(flat, source, sizes))


def _split(root: Node, axis: int, sizes: tuple[int, ...]) -> Node:
    """Compute the entries of `root` with its `axis`, which holds `prod(sizes)` positions, split into new axes.

    The result's shape is `sizes`, followed by the shape of one position.
    """
    count = math.prod(sizes)
    one_position: dict[_Along, Node] = {}
    leaves: dict[str, Node] = {}
    for (node, along), axes in reversed(_plan(root, axis, count).items()):
        shape = (*node.shape[:along], node.shape[along] // count, *node.shape[along + 1 :])
        if axes is None:
            name = f"#split{len(leaves)}"
            leaves[name] = _split_leaf(node, along, sizes)
            one_position[node, along] = Node(shape, node.dtype, name=name)
        else:
            pairs = zip(node.inputs, axes, strict=True)
            inputs = [each if own is None else one_position[each, own] for each, own in pairs]
            params = resized(node, shape, inputs)
            one_position[node, along] = replace(node, shape=shape, params=params, inputs=tuple(inputs), value=None)
    found = one_position[root, axis]
    for size in reversed(sizes[1:]):
        found = Lifter(size, leaves, functools.partial(_with_first_axis, size))(found)
    return Lifter(sizes[0], leaves, lambda leaf: leaves[str(leaf.name)])(found)


def _plan(root: Node, axis: int, count: int) -> dict[_Along, Axes]:
    """Find the axes of the inputs of each array that is split, results first. A leaf has None."""
    wanted = {root: {axis}}
    plan: dict[_Along, Axes] = {}
    for node in reversed(ancestry([root], lambda each: not _is_followed(each))):
        for along in sorted(wanted.get(node, ())):
            axes = input_axes(node, along, count) if _is_followed(node) else None
            if axes is not None:
                # An axis of length 1 is broadcast, so it is not split.
                pairs = zip(node.inputs, axes, strict=True)
                axes = [None if own is None or each.shape[own] == 1 else own for each, own in pairs]
                for each, own in zip(node.inputs, axes, strict=True):
                    wanted_axes = wanted.setdefault(each, set())
                    if own is not None:
                        wanted_axes.add(own)
            plan[node, along] = axes
    return plan


def _is_followed(node: Node) -> bool:
    """Whether a split is carried back to this node's inputs.

    It stops at data, except for an index that is joined from parts, since the slicer looks at each part.
    """
    return node.op is not None and (bool(node.sources) or (node.kind == "concatenate" and node.dtype.kind in "iu"))


def _split_leaf(node: Node, axis: int, sizes: tuple[int, ...]) -> Node:
    """Split an array that is not followed further. A known array is reshaped, and any other is looked up."""
    positions = np.arange(node.shape[axis]).reshape(*sizes, -1)
    if not node.sources:
        shape = (*node.shape[:axis], *positions.shape, *node.shape[axis + 1 :])
        split = apply(lambda each: each.reshape(shape), node)
    elif node.op and positions.shape[-1] == 1 and (same := as_takes(node, axis)) is not None:
        return _split(same, axis, sizes)
    else:
        split = apply(functools.partial(jnp.take, axis=axis, mode="clip"), node, constant(positions))
    return apply(lambda each: jnp.moveaxis(each, range(axis, axis + len(sizes)), range(len(sizes))), split)


def _with_first_axis(size: int, leaf: Node) -> Node:
    return Node((size, *leaf.shape), leaf.dtype, name=leaf.name)
