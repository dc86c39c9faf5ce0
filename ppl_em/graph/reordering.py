"""Rewrite operations that only move rows about as a `take` of known positions.

A position of -1 means that any row will do.
"""

import functools
import math
from collections.abc import Collection
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array
from ppl_em.graph.nodes import Node, constant, fold
from ppl_em.graph.recording import apply


def as_takes(node: Node, axis: int) -> Node | None:
    """Compute the same value, with the moving along `axis` done by `take`. Return None if more is done there."""
    kind, params = node.kind, node.params
    positions = np.arange(node.shape[axis])
    if kind == "concatenate":
        starts = np.cumsum([0, *(part.shape[axis] for part in node.inputs)])
        parts = [_taken(part, positions - start, axis) for part, start in zip(node.inputs, starts, strict=False)]
        which_part = np.searchsorted(starts, positions, "right") - 1
        return _chosen(which_part, parts, node.shape, axis)
    if kind == "reshape":
        return _as_repeats(node, axis)
    if kind == "tile" and [i for i, each in enumerate(params["reps"]) if each > 1] == [axis]:
        return _taken(node.inputs[0], positions % node.inputs[0].shape[axis], axis)
    if kind == "pad" and [i for i, each in enumerate(params["padding_config"]) if any(each)] == [axis]:
        before, _, between = params["padding_config"][axis]
        inner = _taken(node.inputs[0], positions - before, axis)
        is_padding = (positions < before) | (positions - before >= node.inputs[0].shape[axis])
        return None if between else _chosen(is_padding, [inner, node.inputs[1]], node.shape, axis)
    if kind in ("scatter", "scatter-add", "dynamic_update_slice"):
        return _as_choice_of_updates(node, axis)
    slices = _as_slices(node)
    if slices is None:
        return None
    taken = _taken(node.inputs[0], np.arange(node.inputs[0].shape[axis])[slices[axis]], axis)
    return apply(lambda x: x[*slices[:axis], :, *slices[axis + 1 :]], taken)


def as_lookup(node: Node, lengths: Collection[int]) -> Node | None:
    """Rewrite `Z @ effects` as a lookup, or return None.

    Z must be a known matrix with at most one nonzero entry in each row. Its number of columns must be in `lengths`.
    """
    if node.kind != "dot_general" or node.params["dimension_numbers"] != (((1,), (0,)), ((), ())):
        return None
    matrix, effects = node.inputs
    if matrix.sources or len(matrix.shape) != 2 or matrix.shape[1] not in lengths:
        return None
    values = fold(matrix)
    if (np.count_nonzero(values, 1) > 1).any():
        return None
    taken = _taken(effects, np.abs(values).argmax(1), 0)
    factors = values.sum(1).astype(node.dtype)
    if (factors == 1).all() and effects.dtype == node.dtype:
        return taken
    return apply(jnp.multiply, taken, constant(factors.reshape(-1, *[1] * (len(node.shape) - 1))))


def _as_repeats(node: Node, axis: int) -> Node | None:
    """Rewrite the reshape that ends a `jnp.repeat` or `jnp.tile` as a `take`, or return None if it is another.

    Those functions broadcast along a new axis, and then merge that with its neighbour.
    """
    (wide,) = node.inputs
    if wide.kind != "broadcast_in_dim" or len(wide.shape) != len(node.shape) + 1 or node.params["dimensions"]:
        return None
    (narrow,) = wide.inputs
    narrow_lengths = dict(zip(wide.params["broadcast_dimensions"], narrow.shape, strict=True))
    own = [narrow_lengths.get(i, 1) for i in range(len(wide.shape))]
    merged = (*own[:axis], own[axis] * own[axis + 1], *own[axis + 2 :])
    own_pair = own[axis : axis + 2]
    if np.delete(merged, axis).tolist() != np.delete(node.shape, axis).tolist() or 1 not in own_pair:
        return None
    positions = np.broadcast_to(np.arange(merged[axis]).reshape(own_pair), wide.shape[axis : axis + 2]).ravel()
    return _taken(apply(lambda each: each.reshape(merged), narrow), positions, axis)


def _as_choice_of_updates(node: Node, axis: int) -> Node | None:
    """Rewrite `.at[rows].set` or `.add` as a `take`, or return None unless the rows are known and do not repeat.

    The operation is run on updates that are numbered from 1, which shows where each one lands.
    """
    position = 1 if node.kind == "dynamic_update_slice" else 2
    operand, updates = node.inputs[0], node.inputs[position]
    is_known = not any(each.sources for i, each in enumerate(node.inputs) if i not in (0, position))
    if not is_known or np.delete(node.shape, axis).tolist() != [n for i, n in enumerate(updates.shape) if i != axis]:
        return None

    def run_on(values: np.ndarray) -> np.ndarray:
        inputs = list(node.inputs)
        inputs[0] = constant(np.zeros(node.shape, node.dtype))
        inputs[position] = constant(values.astype(node.dtype))
        return fold(replace(node, inputs=tuple(inputs)))

    labels = np.arange(1, math.prod(updates.shape) + 1).reshape(updates.shape)
    found = run_on(labels)
    if np.count_nonzero(found) != labels.size or labels.ndim != found.ndim:
        return None
    sent, landed = (np.moveaxis(each, axis, 0).reshape(each.shape[axis], -1) for each in (labels, found))
    source_rows = np.searchsorted(sent[:, 0], landed[:, 0]).clip(max=len(sent) - 1)
    positions = np.where(landed[:, 0] == 0, -1, source_rows)
    expected = np.where(positions[:, None] >= 0, sent[positions], 0)
    if (landed != expected).any():
        return None
    taken = _taken(updates, positions, axis)
    if node.kind == "scatter-add":
        return _chosen(positions >= 0, [operand, apply(jnp.add, operand, taken)], node.shape, axis)
    return _chosen(positions >= 0, [operand, taken], node.shape, axis)


def _as_slices(node: Node) -> list[slice] | None:
    """Express the operation as a slice of each axis of its first input, or return None."""
    kind, params = node.kind, node.params
    ndim = len(node.shape)
    if kind == "slice":
        return list(map(slice, params["start_indices"], params["limit_indices"], params["strides"] or [1] * ndim))
    if kind == "rev":
        return [slice(None, None, -1 if axis in params["dimensions"] else 1) for axis in range(ndim)]
    if kind == "split":
        offset = sum(params["sizes"][: node.result])
        starts = [offset if axis == params["axis"] else 0 for axis in range(ndim)]
    elif kind == "dynamic_slice" and not any(start.sources for start in node.inputs[1:]):
        starts = np.clip(fold(node.inputs[1:]), 0, np.subtract(node.inputs[0].shape, node.shape)).tolist()
    else:
        return None
    return [slice(start, start + length) for start, length in zip(starts, node.shape, strict=True)]


def _taken(node: Node, positions: np.ndarray, axis: int) -> Node:
    """Take these positions along `axis`. One that is out of range becomes -1."""
    positions = np.where((positions >= 0) & (positions < node.shape[axis]), positions, -1)
    return apply(functools.partial(jnp.take, axis=axis, mode="clip"), node, constant(positions))


def _chosen(which: np.ndarray, parts: list[Node], shape: tuple[int, ...], axis: int) -> Node:
    """Take each position on `axis` from the part that `which` gives for it."""

    def choose(which: Array, parts: list[Array]) -> Array:
        return jax.lax.select_n(*(jnp.broadcast_to(each, shape) for each in (which, *parts)))

    along_axis = which.astype(np.int32).reshape(-1, *[1] * (len(shape) - axis - 1))
    return apply(choose, constant(along_axis), parts)
