"""Turn a jaxpr into a `Plan`. A common primitive has a rule of its own, and any other calls its plain operation."""

import functools
import math
import operator
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import numpy as np

from ppl_em.backend import private
from ppl_em.backend.host import arithmetic, loops, movement, operations, views
from ppl_em.backend.host.builder import CALL, CELL, FIXED, VARYING, Builder
from ppl_em.backend.host.plan import Plan, Port
from ppl_em.backend.host.views import View
from ppl_em.backend.vectorized import NUMPY_EQUIVALENTS

_CALLS = {"jit", "custom_jvp_call", "custom_vjp_call", "checkpoint"}
_PLAIN_CALL = 8 * CALL  # A plain operation takes about this many microseconds, and this many for each number.
_PLAIN_CELL = 10 * CELL


@np.errstate(all="ignore")
def planned(closed: Any, num_fixed: int, zeros: Collection[int]) -> Plan:
    """The plan of a jaxpr whose first inputs are fixed, and whose inputs at the places `zeros` are zero."""
    builder = Builder()
    ports: list[Port | None] = []
    inputs = []
    for place, aval in enumerate(closed.in_avals):
        slot = builder.variable(FIXED if place < num_fixed else VARYING)
        if _is_plain(aval) and place not in zeros:
            ports.append(Port(slot, aval.dtype))
            inputs.append(views.of_whole(builder, slot, aval.shape, aval.dtype))
        else:
            ports.append(None)
            inputs.append(_constant(builder, 0, aval))
    results = [views.whole(builder, each) for each in _translated(builder, closed, inputs)]
    work = builder.closed_stage(results)
    preparation = builder.closed_stage(work.reads)
    constants = [value if slot in preparation.reads else None for slot, value in enumerate(builder.constants)]
    return Plan(constants, ports[:num_fixed], preparation, ports[num_fixed:], work, results)


def _translated(builder: Builder, closed: Any, inputs: Sequence[View]) -> list[View]:
    """Add the steps of a jaxpr, and return its results."""
    jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", []), strict=True):
        known[variable] = _constant(builder, value, variable.aval)

    def view_of(atom: Any) -> View:
        return _constant(builder, atom.val, atom.aval) if private.is_literal(atom) else known[atom]

    for equation in jaxpr.eqns:
        results = _of_equation(builder, equation, list(map(view_of, equation.invars)))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(view_of, jaxpr.outvars))


def _of_equation(builder: Builder, equation: Any, inputs: list[View]) -> list[View]:
    kind, params = equation.primitive.name, equation.params
    types = [variable.aval for variable in equation.outvars]
    if kind in _CALLS:
        if params.get("name") in NUMPY_EQUIVALENTS and len(inputs) == len(types) == 1:
            return [arithmetic.by_cell(NUMPY_EQUIVALENTS[params["name"]], builder, *types, *inputs)]
        return _translated(builder, params.get("jaxpr") or params["call_jaxpr"], inputs)
    if kind == "call_hi_primitive" and (expansion := _expansion(equation)):
        return _translated(builder, expansion, inputs)
    if not all(map(_is_plain, [*types, *inputs])):
        return [_left_to_xla(builder, each) for each in types]
    if all(0 in each.shape for each in types):
        return [_constant(builder, np.zeros(each.shape), each) for each in types]

    gives_a_list = equation.primitive.multiple_results
    if rule := _RULES.get(kind):
        found = rule(builder, types if gives_a_list else types[0], *inputs, **params)
        if found is not None:
            return found if gives_a_list else [found]
    return _by_plain_operation(builder, equation, inputs)


def _by_plain_operation(builder: Builder, equation: Any, inputs: list[View]) -> list[View]:
    types = [variable.aval for variable in equation.outvars]
    operation = operations.OPERATIONS.get(equation.primitive.name)
    if operation is None:
        return [_left_to_xla(builder, each) for each in types]
    operands = [views.whole(builder, each) for each in inputs]
    cost = _PLAIN_CALL + _PLAIN_CELL * max(math.prod(each.shape) for each in (*inputs, *types))
    slots = [builder.call(builder.bound(operation, **equation.params), *operands, cost=cost)]
    if equation.primitive.multiple_results:
        slots = [builder.call(operator.getitem, slots[0], builder.constant(place)) for place in range(len(types))]
    results = []
    for slot, each in zip(slots, types, strict=True):
        typed = builder.call(np.asarray, slot, builder.constant(each.dtype), cost=views.VIEW)
        results.append(views.of_whole(builder, typed, each.shape, each.dtype))
    return results


def _constant(builder: Builder, value: Any, aval: Any) -> View:
    if not _is_plain(aval):
        return _left_to_xla(builder, aval)
    array = np.array(value, aval.dtype)
    if array.size == 1:
        return View(builder.constant(array.flat[0]), (), aval.shape, aval.dtype)
    return views.of_stored(builder.constant(array.squeeze()), aval.shape, aval.dtype)


def _left_to_xla(builder: Builder, aval: Any) -> View:
    """A result that NumPy cannot compute. That matters only if it is used."""
    slot = builder.call(_unavailable, cost=math.inf)
    return views.of_stored(slot, getattr(aval, "shape", ()), getattr(aval, "dtype", np.dtype(object)))


def _unavailable() -> None:
    raise AssertionError("A plan with an infinite cost is never run.")


def _is_plain(aval: Any) -> bool:
    """Whether an array holds real numbers. Random keys, complex numbers and half precision are left to XLA."""
    dtype = getattr(aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf" and dtype != np.float16


def _expansion(equation: Any) -> Any:
    """The jaxpr of a function, such as `nonzero`, that JAX 0.12 and later record as one operation."""
    try:
        whole = private.WHOLE_OPERATION.of(equation.params)
    except private.MissingName:
        return None
    types = [atom.aval for atom in equation.invars]
    return jax.make_jaxpr(lambda *inputs: whole.expand(*whole.in_tree.unflatten(inputs)))(*types)


_RULES: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(arithmetic.by_cell, each) for name, each in operations.ELEMENTWISE.items()},
    **{f"reduce_{name}": functools.partial(arithmetic.reduced, each) for name, each in operations.REDUCTIONS.items()},
    **dict.fromkeys(["copy", "name", "stage", "stop_gradient"], movement.unchanged),
    "broadcast_in_dim": movement.broadcast,
    "concatenate": movement.concatenated,
    "cond": functools.partial(loops.cond, _translated),
    "convert_element_type": arithmetic.converted,
    "div": arithmetic.quotient,
    "dot_general": arithmetic.product,
    "dynamic_slice": movement.window,
    "gather": movement.gathered,
    "integer_pow": arithmetic.whole_power,
    "iota": movement.iota,
    "pad": movement.padded,
    "pow": arithmetic.power,
    "reshape": movement.reshaped_in_order,
    "rev": movement.flipped,
    "scan": functools.partial(loops.scan, _translated),
    "scatter": functools.partial(movement.scattered, None),
    "scatter-add": functools.partial(movement.scattered, np.add),
    "select_n": arithmetic.selected,
    "slice": movement.sliced,
    "split": movement.split,
    "squeeze": movement.reshaped,
    "stack": movement.stacked,
    "transpose": movement.transposed,
    "unstack": movement.unstacked,
    "while": functools.partial(loops.while_loop, _translated),
}
