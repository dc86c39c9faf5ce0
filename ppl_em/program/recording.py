"""Record JAX code as a graph, without running it. The only module that reads jaxprs."""

import gc
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Literal

from ppl_em.program.graph import Function, Node, constant, inputs_of
from ppl_em.runtime import Array, Arrays

_INPUT = "ppl_em input:"
_END_OF_MODEL = "ppl_em end of model"
_CALLS = {
    "jit",
    "pjit",
    "closed_call",
    "core_call",
    "remat2",
    "checkpoint",
    "custom_jvp_call",
    "custom_vjp_call",
}
_IDENTITIES = {"copy", "copy_p", "device_put", "name", "optimization_barrier", "stage", "stop_gradient"}
# `reduce_max` is absent because softmax shifts by it; any other use fails the probes.
_PIECEWISE = {
    *("abs", "argmax", "argmin", "ceil", "clamp", "cummax", "cummin", "floor", "max", "min", "rem", "round"),
    *("sign", "sort", "top_k", "eq", "ne", "ge", "gt", "le", "lt", "le_to", "lt_to"),
}


def named_input(name: str, stands_for: Array) -> Array:
    """Inside `record`: a value that becomes a named input, unless it depends on another."""
    return checkpoint_name(stands_for, _INPUT + name)


def end_of_model() -> None:
    """Inside `record`: what follows is not the user's code, so its branches are known to be harmless."""
    checkpoint_name(jnp.zeros(()), _END_OF_MODEL)


def record(function: Callable[[], Any], adopt: Callable[[np.ndarray], np.ndarray]) -> Any:
    """The pytree that `function` returns, with nodes for arrays. `adopt` gives each constant to keep."""
    jaxpr, shapes = jax.make_jaxpr(lambda: function(), return_shape=True)()
    outputs = _Converter(adopt, in_model=True).run(jaxpr, [])
    # While JAX's wrapper of an array lives, the user's float32 code would see that array as float64.
    wrappers = [weakref.ref(c) for c in jaxpr.consts if isinstance(c, np.ndarray)]
    del jaxpr
    for generation in range(3):
        if any(wrapper() is not None for wrapper in wrappers):
            gc.collect(generation)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def apply(function: Callable[..., Any], *arguments: Any) -> Any:
    """Extend the graph: call a JAX function on pytrees of nodes."""
    abstract = jax.tree.map(lambda node: jax.ShapeDtypeStruct(node.shape, node.dtype), arguments)
    jaxpr, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*abstract)
    outputs = _Converter(np.array, in_model=False).run(jaxpr, jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def transform(function: Callable[[Function, Arrays], Any], tree: Any) -> Any:
    """Extend the graph with `function(f, feed)`, where `f(feed)` computes `tree` from its named inputs."""
    compiled = Function.of(tree)
    constants = [constant(value) for value in compiled.constants]
    return apply(lambda c, feed: function(Function(compiled.code, c), feed), constants, inputs_of(tree))


class _Converter:
    """Inlines every call and widens every float to 64 bits."""

    def __init__(self, adopt: Callable[[np.ndarray], np.ndarray], in_model: bool) -> None:
        self.adopt, self.in_model = adopt, in_model

    def run(self, closed: Any, arguments: Sequence[Node]) -> list[Node]:
        jaxpr = getattr(closed, "jaxpr", closed)
        constants = [self.constant(value) for value in getattr(closed, "consts", [])]
        nodes = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(atom: Any) -> Node:
            dtype = atom.aval.dtype
            return self.constant(atom.val, dtype) if isinstance(atom, Literal) else nodes[atom]

        for equation in jaxpr.eqns:
            results = self.equation(equation, [read(atom) for atom in equation.invars])
            nodes.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def constant(self, value: Any, dtype: Any = None) -> Node:
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return apply(jax.random.wrap_key_data, constant(np.array(jax.random.key_data(value))))
        kept = self.adopt(value) if isinstance(value, np.ndarray) else np.array(value)
        return constant(kept.astype(_widened(dtype or kept.dtype), copy=False))

    def equation(self, equation: Any, inputs: list[Node]) -> list[Node]:
        kind, params = equation.primitive.name, equation.params
        if kind == "name":
            return [self.marked(params["name"], inputs[0])]
        if kind in _IDENTITIES:
            return inputs
        if kind in _CALLS:
            return self.run(params.get("jaxpr") or params["call_jaxpr"], inputs)
        if kind == "custom_linear_solve":
            lengths = params["const_lengths"]
            start = lengths.matvec + lengths.vecmat
            return self.run(params["jaxprs"].solve, inputs[start : start + lengths.solve] + inputs[sum(lengths) :])
        if kind == "cond" and None in params.get("branches_platforms", ()):
            return self.run(params["branches"][params["branches_platforms"].index(None)], inputs[1:])
        params = {key: _widened(value) if isinstance(value, np.dtype) else value for key, value in params.items()}
        if kind == "convert_element_type" and params["new_dtype"] == inputs[0].dtype:
            return inputs
        if self.in_model and kind in ("mul", "div") and (regrouped := _known_factors_together(kind, *inputs)):
            return [regrouped]
        piecewise = self.in_model and _is_piecewise(kind, inputs)
        return [
            Node(
                var.aval.shape,
                _widened(var.aval.dtype),
                equation.primitive,
                params,
                tuple(inputs),
                i,
                piecewise,
            )
            for i, var in enumerate(equation.outvars)
        ]

    def marked(self, mark: str, node: Node) -> Node:
        if mark == _END_OF_MODEL:
            self.in_model = False
        if mark.startswith(_INPUT) and not node.sources:
            return Node(node.shape, node.dtype, name=mark.removeprefix(_INPUT), stands_for=node)
        return node


def _known_factors_together(kind: str, left: Node, right: Node) -> Node | None:
    """Python reads `b * x1 * x2` as `(b * x1) * x2`. Regrouped, it is linear in one covariate."""
    if right.sources or not right.shape or left.kind != "mul" or left.dtype != np.float64:
        return None
    known, unknown = sorted(left.inputs, key=lambda node: bool(node.sources))
    if known.sources or not known.shape or not unknown.sources:
        return None
    return apply(lambda b, x, y: b * (x * y if kind == "mul" else x / y), unknown, known, right)


def _widened(dtype: Any) -> Any:
    return np.dtype(np.float64) if jax.dtypes.issubdtype(dtype, np.floating) else dtype


def _is_piecewise(kind: str, inputs: list[Node]) -> bool:
    if kind not in _PIECEWISE or inputs[0].dtype != np.float64:
        return False
    return not (kind == "max" and any(n.value is not None and np.all(n.value == -np.inf) for n in inputs))
