"""Run JAX code with NumPy, where it does too little work to repay compiling it.

XLA takes 30 ms or more to compile anything, and most functions of a fit are called a few times on a few rows.
The check of a fit against its model uses another evaluator, `checks/interpreter.py`, so that the two share no error.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from ppl_em.backend import private
from ppl_em.backend.arrays import to_numpy
from ppl_em.backend.compiling import jit_cold, traced_once
from ppl_em.backend.host_operations import OPERATIONS

T = TypeVar("T")

_CALLS = {"jit", "custom_jvp_call", "custom_vjp_call"}
_MOST_CELLS = 2**22  # NumPy computes this many numbers in about the time that XLA takes to compile a small function.
_MOST_PLANS = 256  # This bounds the memory of a process that fits ever new models.


def on_host(function: Callable[..., T]) -> Callable[..., T]:
    """Make a JAX function return NumPy arrays. It is compiled only if it is large, or NumPy lacks an operation of it.

    The choice depends on the arguments' shapes and not on earlier calls, so the same arguments give the same digits.
    """
    traced = traced_once(function)
    compiled = jit_cold(traced)

    @functools.lru_cache(maxsize=_MOST_PLANS)
    def plan_for(structure: Any, types: tuple[Any, ...], has_float64: bool) -> _Plan | None:
        # The trace depends on JAX's precision, so `has_float64` is part of the cache's key.
        arguments = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*each) for each in types])
        try:
            return _Plan(*jax.make_jaxpr(traced, return_shape=True)(*arguments))
        except _NeedsCompiling:
            return None

    @functools.wraps(function)
    def run(*arguments: Any) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        plan = plan_for(structure, types, jax.config.read("jax_enable_x64"))
        return to_numpy(compiled(*arguments)) if plan is None else plan.run(leaves)

    return run


class _NeedsCompiling(Exception):
    """The function is too large for NumPy, or has an operation or a type that is left to XLA."""


class _Step(NamedTuple):
    """One operation. Its inputs and results are positions in a plan's list of values."""

    operation: Any  # It is None if NumPy lacks it, which matters only if the results are used.
    inputs: list[int]
    results: list[int]
    dtypes: list[np.dtype]
    gives_a_list: bool
    cells: int  # This is the size of its largest input or result.


class _Plan:
    """A traced function as a flat list of NumPy's operations."""

    def __init__(self, closed: Any, result_shapes: Any) -> None:
        self._structure = jax.tree.structure(result_shapes)
        self._input_dtypes = [_dtype(each) for each in closed.in_avals]
        # The inputs come first. Constants have their values here, and all else is filled in by a run.
        self._values: list[Any] = [None] * len(self._input_dtypes)
        self._steps: list[_Step] = []
        self._results = self._add(closed, range(len(self._values)))
        self._drop_unused_steps()
        is_large = sum(step.cells for step in self._steps) > _MOST_CELLS
        if is_large or any(step.operation is None for step in self._steps):
            raise _NeedsCompiling

    @np.errstate(all="ignore")
    def run(self, inputs: list[Any]) -> Any:
        values = self._values.copy()
        values[: len(inputs)] = map(np.asarray, inputs, self._input_dtypes)
        for step in self._steps:
            found = step.operation(*[values[position] for position in step.inputs])
            if step.gives_a_list:
                for position, each, dtype in zip(step.results, found, step.dtypes, strict=True):
                    values[position] = np.asarray(each, dtype)
            else:
                values[step.results[0]] = np.asarray(found, step.dtypes[0])
        # A result may be a view of an input, so it is copied.
        return jax.tree.unflatten(self._structure, [values[position].copy() for position in self._results])

    def _add(self, closed: Any, inputs: Sequence[int]) -> list[int]:
        """Add the steps of a jaxpr, with its calls inlined, and return the positions of its results."""
        jaxpr = getattr(closed, "jaxpr", closed)
        positions = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", []), strict=True):
            positions[variable] = self._add_constant(value, variable.aval)

        def position_of(atom: Any) -> int:
            return self._add_constant(atom.val, atom.aval) if private.is_literal(atom) else positions[atom]

        for equation in jaxpr.eqns:
            results = self._add_equation(equation, list(map(position_of, equation.invars)))
            positions.update(zip(equation.outvars, results, strict=True))
        return list(map(position_of, jaxpr.outvars))

    def _add_equation(self, equation: Any, inputs: list[int]) -> list[int]:
        kind, params = equation.primitive.name, equation.params
        if kind in _CALLS:
            return self._add(params.get("jaxpr") or params["call_jaxpr"], inputs)
        if kind == "cond" and None in params.get("branches_platforms", ()):
            # This branches on the platform, and the default branch is valid on any.
            default = params["branches_platforms"].index(None)
            return self._add(params["branches"][default], inputs[1:])
        if kind == "call_hi_primitive":
            return self._add(_expansion(equation), inputs)
        operation = OPERATIONS.get(kind)
        if operation is not None and not isinstance(operation, np.ufunc):
            operation = functools.partial(operation, **params)
        results = list(range(len(self._values), len(self._values) + len(equation.outvars)))
        self._values += [None] * len(results)
        step = _Step(
            operation=operation,
            inputs=inputs,
            results=results,
            dtypes=[_dtype(variable.aval) for variable in equation.outvars],
            gives_a_list=equation.primitive.multiple_results,
            cells=max(math.prod(atom.aval.shape) for atom in (*equation.invars, *equation.outvars)),
        )
        self._steps.append(step)
        return results

    def _add_constant(self, value: Any, aval: Any) -> int:
        dtype = _dtype(aval)
        self._values.append(np.array(value, dtype))
        return len(self._values) - 1

    def _drop_unused_steps(self) -> None:
        needed = set(self._results)
        kept = []
        for step in reversed(self._steps):
            if not needed.isdisjoint(step.results):
                kept.append(step)
                needed.update(step.inputs)
        self._steps = kept[::-1]


def _expansion(equation: Any) -> Any:
    """The jaxpr of a function, such as `nonzero`, that JAX 0.12 and later record as one operation."""
    try:
        whole = private.WHOLE_OPERATION.of(equation.params)
    except private.MissingName:
        raise _NeedsCompiling from None
    types = [atom.aval for atom in equation.invars]
    return jax.make_jaxpr(lambda *inputs: whole.expand(*whole.in_tree.unflatten(inputs)))(*types)


def _dtype(aval: Any) -> np.dtype:
    """The type of an abstract array. Random keys and complex numbers are left to XLA."""
    dtype = getattr(aval, "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biuf":
        raise _NeedsCompiling
    return dtype
