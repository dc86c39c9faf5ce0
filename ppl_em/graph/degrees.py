"""The degree of a computation as a polynomial in some inputs. It is read off the operations, so it is never too low."""

import math
from collections.abc import Collection

from ppl_em.graph.axes import VIEWS
from ppl_em.graph.derivatives import GUIDED, HELD
from ppl_em.graph.nodes import Node, ancestry

_LINEAR = {*VIEWS, "add", "add_any", "concatenate", "cumsum", "neg", "pad", "reduce_sum", "rev", "slice", "split"}
_LINEAR |= {"stack", "sub", "tile", "transpose", "unstack"}
# Linear in these of their inputs, while the others are fixed.
_LINEAR_IN = {"div": {0}, "dynamic_slice": {0}, "dynamic_update_slice": {0, 1}, "gather": {0}, "triangular_solve": {1}}
_LINEAR_IN |= {"scatter": {0, 2}, "scatter-add": {0, 2}}
_PRODUCTS = {"dot_general", "mul"}
COMPARISONS = {"ge", "gt", "le", "lt", "max", "min"}
_LINKS = {"atan", "erf", "erfc", "exp", "expm1", "logistic", "tanh"}
_KINKS = {*COMPARISONS, "abs", "clamp", "select_n"}
_ALGEBRAIC = {*_LINEAR, *_LINEAR_IN, *_PRODUCTS, *_KINKS, "convert_element_type", "integer_pow", "square"}


def degree(node: Node, names: Collection[str]) -> float:
    """Infinite if it is no polynomial."""
    found: dict[Node, float] = {}
    for each in ancestry([node], lambda each: each.sources.isdisjoint(names)):
        if each.sources.isdisjoint(names) or each.name is not None:
            found[each] = float(each.name in names)
        else:
            found[each] = _of_operation(each, [found[parent] for parent in each.inputs])
    return found[node]


def is_algebraic(node: Node, names: Collection[str]) -> bool:
    """Whether it is piecewise a ratio of polynomials in these inputs, so that no link can saturate on the way."""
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
    """The inputs of each piecewise operation between these inputs and the node."""
    return [each for kink in _operations_on(node, names) if kink.kind in _KINKS for each in kink.inputs]


def multiplying(node: Node, names: Collection[str]) -> frozenset[str]:
    """The named inputs of whatever is multiplied or divided with something that depends on these."""
    products = (each for each in ancestry([node]) if each.kind in {*_PRODUCTS, "div"})
    pairs = [pair for each in products for pair in (each.inputs, each.inputs[::-1])]
    return frozenset().union(*(other.sources for own, other in pairs if not own.sources.isdisjoint(names)))


def _operations_on(node: Node, names: Collection[str]) -> list[Node]:
    found = ancestry([node], lambda each: each.sources.isdisjoint(names))
    return [each for each in found if each.inputs and not each.sources.isdisjoint(names)]


def _is_wrapper(node: Node) -> bool:
    """A custom derivative only wraps its function, so the operations inside it decide."""
    return node.op is GUIDED or node.op is HELD


def _of_operation(node: Node, degrees: list[float]) -> float:
    kind, varying = node.kind, {index for index, each in enumerate(degrees) if each}
    if kind in _PRODUCTS:
        return sum(degrees)
    if kind in _LINEAR or varying <= _LINEAR_IN.get(kind, set()) or (kind == "select_n" and 0 not in varying):
        return max(degrees)
    power = {"square": 2, "integer_pow": node.params.get("y")}.get(kind)
    if kind == "pow" and node.inputs[1].value is not None and (node.inputs[1].value == 2).all():
        power = 2
    return power * degrees[0] if power is not None and power > 0 else math.inf
