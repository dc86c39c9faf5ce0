"""For each operation: which axis of each input a given axis of the result runs along.

An input gets None if all of it is used for every position on that axis. A rule gives None in place of
the whole answer if positions on the axis are mixed, as in a sum or a shift along it.
"""

import math
from collections.abc import Callable
from typing import Any

from ppl_em.graph.nodes import Node

Axes = list[int | None] | None

VIEWS = frozenset({"broadcast_in_dim", "reshape", "squeeze"})
ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp
    bitcast_convert_type shift_left shift_right_arithmetic shift_right_logical igamma_grad_a reduce_precision
    complex conj imag
    convert_element_type cos cosh cospi digamma div eq eq_to erf erf_inv erfc exp exp2 expm1 floor fma
    fmuladd ge gt guided held igamma igammac integer_pow is_finite le le_to lgamma log log1p log2 logistic lt lt_to max
    min mul ne neg nextafter not one_minus_square or polygamma polynomial pow real regularized_incomplete_beta
    rem round rsqrt select_n sign sin sinh sinpi sqrt square sub tan tanh xor zeta""".split()  # noqa: SIM905
)


def input_axes(node: Node, axis: int, size: int) -> Axes:
    """Find the axis of each input that the result's `axis` runs along.

    `size` rows lie along `axis`, each as a run of one or more positions.
    """
    kind = node.kind
    if kind in ELEMENTWISE:
        return _same(node, axis)
    if kind == "reshape":
        return _reshape(node, axis, size)
    if kind.startswith(("reduce_", "arg")) and "axes" in node.params:
        return [_kept(node.inputs[0], node.params["axes"])[axis]]
    if kind.startswith("cum"):
        return _unless(axis == node.params["axis"], node, axis)
    if kind.startswith("scatter"):
        return _scatter(node, axis)
    return _RULES[kind](node, axis) if kind in _RULES else None


def is_known(node: Node) -> bool:
    """Whether a None from `input_axes` means that rows are mixed, and not just that there is no rule."""
    return node.kind in _RULES or node.kind.startswith(("reshape", "reduce_", "arg", "cum", "scatter"))


def indexed_axes(node: Node) -> tuple[int, ...]:
    """Return the axis of the array that each part of a gather's or a scatter's index runs along."""
    numbers = node.params["dimension_numbers"]
    return numbers.start_index_map if node.kind == "gather" else numbers.scatter_dims_to_operand_dims


def resized(node: Node, shape: tuple[int, ...], inputs: list[Node]) -> dict[str, Any]:
    """Return the operation's parameters once its rows are cut down, so that it gives `shape` from `inputs`."""
    params = dict(node.params)
    for key in ("shape", "new_sizes"):
        if key in params:
            params[key] = shape
    for key in ("slice_sizes", "limit_indices"):
        if key in params:
            params[key] = tuple(map(min, params[key], inputs[0].shape))
    if "reps" in params:
        params["reps"] = tuple(new // old for new, old in zip(shape, inputs[0].shape, strict=True))
    return params


def _same(node: Node, axis: int) -> Axes:
    """The rule for an operation whose inputs have the same axes as its result, or are scalars."""
    return [axis if len(parent.shape) > axis else None for parent in node.inputs]


def _unless(mixed: bool, node: Node, axis: int) -> Axes:
    """Give each input the result's own axis, unless the positions on it are `mixed`."""
    return None if mixed else _same(node, axis)


def _kept(node: Node, dropped: Any) -> list[int]:
    """List the node's axes that are not `dropped`."""
    return [axis for axis in range(len(node.shape)) if axis not in dropped]


def _whole(node: Node, axis: int) -> Axes:
    """Slices and pads keep the rows only if they leave this axis alone."""
    padded = node.kind == "pad" and any(node.params["padding_config"][axis])
    partial = any(p.shape and p.shape[axis] != node.shape[axis] for p in node.inputs)
    return _unless(padded or partial, node, axis)


def _broadcast(node: Node, axis: int) -> Axes:
    mapped = list(node.params["broadcast_dimensions"])
    return [mapped.index(axis) if axis in mapped else None]


def _reshape(node: Node, axis: int, size: int) -> Axes:
    shape = node.inputs[0].shape
    before = math.prod(node.shape[:axis])
    order = node.params["dimensions"] or range(len(shape))
    for position, candidate in enumerate(order):
        if math.prod(shape[i] for i in order[:position]) == before and shape[candidate] % size == 0:
            return [candidate]
    return None


def _stack(node: Node, axis: int) -> Axes:
    new = node.params["axis"]
    if axis == new:
        return None
    source = axis - 1 if axis > new else axis
    return [source] * len(node.inputs)


def _unstack(node: Node, axis: int) -> Axes:
    return [axis + 1 if axis >= node.params["axis"] else axis]


def _tile(node: Node, axis: int) -> Axes:
    is_mixed = node.params["reps"][axis] != 1 and node.inputs[0].shape[axis] != 1
    return _unless(is_mixed, node, axis)


def _dot(node: Node, axis: int) -> Axes:
    contracted, batch = node.params["dimension_numbers"]
    left, right = (_kept(node.inputs[i], [*contracted[i], *batch[i]]) for i in range(2))
    pairs = [*zip(*batch, strict=True), *((i, None) for i in left), *((None, i) for i in right)]
    return list(pairs[axis])


def _gather(node: Node, axis: int) -> Axes:
    numbers = node.params["dimension_numbers"]
    operand = node.inputs[0]
    if axis in numbers.offset_dims:
        window = _kept(operand, [*numbers.collapsed_slice_dims, *numbers.operand_batching_dims])
        source = window[numbers.offset_dims.index(axis)]
        return [source, None] if operand.shape[source] == node.shape[axis] else None
    of_indices = _kept(node, numbers.offset_dims).index(axis)
    paired = dict(zip(numbers.start_indices_batching_dims, numbers.operand_batching_dims, strict=True))
    return [paired.get(of_indices), of_indices]


def _scatter(node: Node, axis: int) -> Axes:
    numbers = node.params["dimension_numbers"]
    updates = node.inputs[2]
    if axis in numbers.operand_batching_dims:
        of_indices = numbers.scatter_indices_batching_dims[numbers.operand_batching_dims.index(axis)]
        return [axis, of_indices, _kept(updates, numbers.update_window_dims)[of_indices]]
    window = _kept(node, [*numbers.inserted_window_dims, *numbers.operand_batching_dims])
    if axis not in window:  # Each row may update itself, as in `.at[arange(rows), z]`. The slicer checks that it does.
        index_axes = [i for i, length in enumerate(node.inputs[1].shape[:-1]) if length == node.shape[axis]]
        update_axes = _kept(updates, numbers.update_window_dims)
        return [axis, index_axes[0], update_axes[index_axes[0]]] if index_axes and node.sources else None
    of_updates = numbers.update_window_dims[window.index(axis)]
    return [axis, None, of_updates] if updates.shape[of_updates] == node.shape[axis] else None


def _factorization(node: Node, axis: int) -> Axes:
    """A factorization mixes the last two axes, which hold the matrix, and keeps the batch axes apart."""
    return _unless(axis >= len(node.inputs[0].shape) - 2, node, axis)


def _triangular_solve(node: Node, axis: int) -> Axes:
    """Each right-hand side is solved by itself, so rows may lie along those as well as along a batch axis."""
    independent = len(node.shape) - (1 if node.params["left_side"] else 2)
    return [None, axis] if axis == independent else _factorization(node, axis)


_RULES: dict[str, Callable[[Node, int], Axes]] = {
    "broadcast_in_dim": _broadcast,
    "cholesky": _factorization,
    "concatenate": lambda node, axis: _unless(axis == node.params["dimension"], node, axis),
    "dot_general": _dot,
    "dynamic_slice": _whole,
    "dynamic_update_slice": _whole,
    "eigh": _factorization,
    "fft": lambda node, axis: _unless(axis >= len(node.shape) - len(node.params["fft_lengths"]), node, axis),
    "gather": _gather,
    "iota": lambda node, axis: _unless(axis == node.params["dimension"], node, axis),
    "lu": _factorization,
    "pad": _whole,
    "rev": lambda node, axis: _unless(axis in node.params["dimensions"], node, axis),
    "slice": _whole,
    "sort": lambda node, axis: _unless(axis == node.params["dimension"], node, axis),
    "split": lambda node, axis: _unless(axis == node.params["axis"], node, axis),
    "squeeze": lambda node, axis: [_kept(node.inputs[0], node.params["dimensions"])[axis]],
    "stack": _stack,
    "tile": _tile,
    "transpose": lambda node, axis: [node.params["permutation"][axis]],
    "triangular_solve": _triangular_solve,
    "unstack": _unstack,
}
