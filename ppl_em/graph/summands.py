"""Find the terms of a logarithm of a sum, however it is spelled: `logsumexp`, `logaddexp` or `log(sum(...))`."""

import math

import jax.numpy as jnp

from ppl_em.graph.axes import VIEWS
from ppl_em.graph.derivatives import GUIDED, HELD
from ppl_em.graph.nodes import Node, ancestry, rewritten
from ppl_em.graph.recording import apply


def log_terms(node: Node) -> Node:
    """Find a vector whose `logsumexp` is the single number `node`. If no sum is found, the vector has one entry."""
    node = _plain(node)
    if node.kind == "add" and _is_one_number(node):
        first, second = map(log_terms, node.inputs)
        if 1 in (*first.shape, *second.shape):
            return apply(jnp.add, first, second)
    if node.kind == "log":
        return _of_sum(node.inputs[0])
    if pair := _of_logaddexp(node):
        return apply(jnp.hstack, list(map(log_terms, pair)))
    if node.op is GUIDED:
        found = log_terms(_body(node))
        if found.shape != (1,):
            return found
    return apply(jnp.ravel, node)


def _body(node: Node) -> Node:
    """Return the body of a function with a custom derivative, with the holds taken off its arguments."""
    value, guide = node.inputs
    arguments = set(ancestry([guide], lambda each: each.op is HELD))
    return rewritten(value, lambda old, new: old.inputs[0] if old.op is HELD and old.inputs[0] in arguments else new)


def _of_sum(node: Node) -> Node:
    """Take the logarithm of each term of a sum. A constant term is left out, as it only guards against zero."""
    node = _plain(node)
    if node.kind == "abs":
        return _of_sum(node.inputs[0])
    if node.kind == "add" and node.sources:
        return apply(jnp.hstack, [_of_sum(each) for each in node.inputs if each.sources])
    return apply(jnp.ravel, _log(node.inputs[0] if node.kind == "reduce_sum" else node))


def _log(node: Node) -> Node:
    """Take a logarithm without taking an exponential first, which would underflow for a distant component."""
    if node.kind == "exp":
        return node.inputs[0]
    return apply(jnp.add, *map(_log, node.inputs)) if node.kind == "mul" else apply(jnp.log, node)


def _of_logaddexp(value: Node) -> tuple[Node, ...]:
    """Return a and b if the value is `logaddexp(a, b)`, and otherwise nothing.

    JAX computes that as max(a, b) + log1p(exp(-|a - b|)), unless the result is NaN.
    """
    usual = value.inputs[1] if value.kind == "select_n" else value
    is_match = usual.kind == "add" and [each.kind for each in usual.inputs] == ["max", "log1p"]
    return usual.inputs[0].inputs if is_match else ()


def _plain(node: Node) -> Node:
    """Look through the reshapes and sums of a single number."""
    while node.kind in {*VIEWS, "reduce_sum"} and _is_one_number(node.inputs[0]):
        node = node.inputs[0]
    return node


def _is_one_number(node: Node) -> bool:
    return math.prod(node.shape) == 1
