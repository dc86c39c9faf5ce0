"""The degree of a computation as a polynomial in some inputs. It is read off the operations, so it is never too low."""

import math
from collections.abc import Collection

from ppl_em.graph.axes import VIEWS
from ppl_em.graph.derivatives import GUIDED, HELD
from ppl_em.graph.nodes import Node, ancestry

_LINEAR = {*VIEWS, "add", "add_any", "concatenate", "cumsum", "neg", "pad", "reduce_sum", "rev", "slice", "split"}
_LINEAR |= {"stack", "sub", "tile", "transpose", "unstack"}
# Each of these operations is linear in the inputs at the given positions, while the others are fixed.
_LINEAR_IN = {"div": {0}, "dynamic_slice": {0}, "dynamic_update_slice": {0, 1}, "gather": {0}, "triangular_solve": {1}}
_LINEAR_IN |= {"scatter": {0, 2}, "scatter-add": {0, 2}}
_PRODUCTS = {"dot_general", "mul"}
COMPARISONS = {"ge", "gt", "le", "lt", "max", "min"}
_LINKS = {"atan", "erf", "erfc", "exp", "expm1", "logistic", "tanh"}
_KINKS = {*COMPARISONS, "abs", "clamp", "select_n"}
_ALGEBRAIC = {*_LINEAR, *_LINEAR_IN, *_PRODUCTS, *_KINKS, "convert_element_type", "integer_pow", "square"}


def degree(node: Node, names: Collection[str]) -> float:
    """Find the node's degree in the named inputs. It is infinite if the node is no polynomial in them."""
    return degrees(node, names)[node]


def degrees(node: Node, names: Collection[str]) -> dict[Node, float]:
    """Find the degree of the node and of each one on the way to it, inputs first."""
    found: dict[Node, float] = {}
    for each in ancestry([node], lambda each: each.sources.isdisjoint(names)):
        if each.sources.isdisjoint(names) or each.name is not None:
            found[each] = 1.0 if each.name in names else 0.0
        else:
            found[each] = _of_operation(each, [found[parent] for parent in each.inputs])
    return found


def is_linear_in(node: Node, positions: set[int]) -> bool:
    """Whether an operation is linear in its inputs at these positions together, while the others are fixed."""
    if node.kind in _PRODUCTS:
        return len(positions) < 2
    is_fixed_choice = node.kind == "select_n" and 0 not in positions
    return node.kind in _LINEAR or positions <= _LINEAR_IN.get(node.kind, set()) or is_fixed_choice


def is_algebraic(node: Node, names: Collection[str]) -> bool:
    """Whether the node is piecewise a ratio of polynomials in these inputs, so that no link can saturate."""
    return all(each.kind in _ALGEBRAIC or _is_wrapper(each) for each in _operations_on(node, names))


def may_saturate(node: Node, names: Collection[str], unknowns: Collection[str]) -> bool:
    """Whether a link takes these inputs together with unknowns, so that at some values it hides them both.

    The exponential of a plain sum does not count, as it is the product of its terms' exponentials.
    """
    for link in (each for each in _operations_on(node, names) if each.kind in _LINKS):
        mixed_in = multiplying(link, names) if link.kind == "exp" else link.sources
        if not mixed_in.isdisjoint(unknowns):
            return True
    return False


def before_kinks(node: Node, names: Collection[str]) -> list[Node]:
    """List the inputs of each piecewise operation between these inputs and the node."""
    found: list[Node] = []
    for operation in _operations_on(node, names):
        if operation.kind in _KINKS:
            found += operation.inputs
    return found


def multiplying(node: Node, names: Collection[str]) -> frozenset[str]:
    """Find the named inputs of each operand of a product or quotient whose other operand depends on `names`."""
    found: list[frozenset[str]] = []
    for operation in ancestry([node]):
        if operation.kind in {*_PRODUCTS, "div"}:
            left, right = operation.inputs
            if not left.sources.isdisjoint(names):
                found.append(right.sources)
            if not right.sources.isdisjoint(names):
                found.append(left.sources)
    return frozenset().union(*found)


def _operations_on(node: Node, names: Collection[str]) -> list[Node]:
    """List the operations that lead from the named inputs to the node."""
    found = ancestry([node], lambda each: each.sources.isdisjoint(names))
    return [each for each in found if each.inputs and not each.sources.isdisjoint(names)]


def _is_wrapper(node: Node) -> bool:
    """Whether the node changes only a derivative, and passes its first input's value through."""
    return node.op is GUIDED or node.op is HELD


def _of_operation(node: Node, degrees: list[float]) -> float:
    """Find an operation's degree from those of its inputs."""
    kind = node.kind
    varying = {index for index, each in enumerate(degrees) if each}
    if kind in _PRODUCTS:
        return sum(degrees)
    if is_linear_in(node, varying):
        return max(degrees)
    power = {"square": 2, "integer_pow": node.params.get("y")}.get(kind)
    if kind == "pow" and node.inputs[1].value is not None and (node.inputs[1].value == 2).all():
        power = 2
    return power * degrees[0] if power is not None and power > 0 else math.inf
