"""Record JAX code as a graph, without running it. The only module that reads jaxprs."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, private, releasing
from ppl_em.graph.axes import ELEMENTWISE, VIEWS, is_known
from ppl_em.graph.derivatives import guided, held
from ppl_em.graph.nodes import Function, Node, ancestry, constant, inputs_of

_INPUT = "ppl_em input:"
_END_OF_MODEL = "ppl_em end of model"
PROVISIONAL = "#scan/"  # Begins the name of an input that is replaced once the recording is over.
_CALLS = {"jit", "pjit", "closed_call", "core_call", "remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call"}
_IDENTITIES = {"copy", "copy_p", "device_put", "name", "optimization_barrier", "stage"}
# Any other operation on real numbers may have a kink or a jump.
_SMOOTH = frozenset(
    """acos acosh add add_any asin asinh atan atanh bessel_i0e broadcast_in_dim cholesky concatenate cos cosh cospi
    cumlogsumexp cumprod cumsum digamma div dot_general dynamic_slice dynamic_update_slice erf erf_inv erfc exp exp2
    expm1 fma fmuladd gather integer_pow lgamma log log1p log2 logistic lu mul neg one_minus_square pad polygamma
    polynomial pow reduce_prod reduce_sum reshape rev rsqrt scatter scatter-add scatter-mul scatter-sub select_n sin
    sinh sinpi slice split sqrt square squeeze stack sub tan tanh tile transpose triangular_solve
    unstack""".split()  # noqa: SIM905
)
_OPAQUE = {"cond", "pure_callback", "scan", "while"}  # The graph does not show what happens inside these.


def named_input(name: str, stands_for: Array) -> jax.Array:
    """Mark a value, inside `record`, as a named input.

    The mark is ignored if the value itself depends on a named input, other than a provisional one.
    """
    return private.CHECKPOINT_NAME.get()(stands_for, _INPUT + name)


def is_provisional(name: str) -> bool:
    return name.startswith(PROVISIONAL)


def end_of_model() -> None:
    """Mark, inside `record`, that what follows is not the user's code, so its branches are known to be harmless."""
    private.CHECKPOINT_NAME.get()(jnp.zeros(()), _END_OF_MODEL)


def record(function: Callable[[], Any], adopt: Callable[[np.ndarray], np.ndarray]) -> Any:
    """Trace `function`, and return its result with a node in place of each array.

    `adopt` is called on each NumPy constant of the trace, and returns the array that the graph should keep.
    """
    jaxpr, shapes = jax.make_jaxpr(lambda: function(), return_shape=True)()
    outputs = _Converter(adopt, in_model=True).run(jaxpr, [])
    with releasing(jaxpr.consts):
        del jaxpr
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def apply(function: Callable[..., Any], *arguments: Any) -> Any:
    """Extend the graph: call a JAX function on pytrees of nodes."""
    abstract = jax.tree.map(lambda node: jax.ShapeDtypeStruct(node.shape, node.dtype), arguments)
    jaxpr, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*abstract)
    outputs = _Converter(np.array, in_model=False, holds=True).run(jaxpr, jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def transform(function: Callable[[Function, Arrays], Any], tree: Any) -> Any:
    """Extend the graph with `function(f, feed)`, where `f(feed)` computes `tree` from its named inputs."""
    compiled = Function.of(tree)
    constants = [constant(value) for value in compiled.constants]
    return apply(lambda c, feed: function(Function(compiled.code, c), feed), constants, inputs_of(tree))


class _Converter:
    """Turns a jaxpr into nodes. It inlines every call and widens every float to 64 bits.

    With `holds`, it keeps every `stop_gradient`. Otherwise it keeps only that on the shift of a softmax, since a fit
    needs the gradient of the density itself.
    """

    def __init__(
        self, adopt: Callable[[np.ndarray], np.ndarray], in_model: bool, holds: bool = False, rules: bool = True
    ) -> None:
        self.adopt = adopt
        self.in_model = in_model  # Only the user's own code is regrouped and watched for kinks.
        self.holds = holds
        self.rules = rules  # Whether custom derivatives are kept.

    def run(self, closed: Any, arguments: Sequence[Node]) -> list[Node]:
        jaxpr = getattr(closed, "jaxpr", closed)
        constants = [self.constant(value) for value in getattr(closed, "consts", [])]
        nodes = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(atom: Any) -> Node:
            dtype = atom.aval.dtype
            return self.constant(atom.val, dtype) if private.is_literal(atom) else nodes[atom]

        for equation in jaxpr.eqns:
            results = self.equation(equation, [read(atom) for atom in equation.invars])
            nodes.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def constant(self, value: Any, dtype: Any = None) -> Node:
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            as_key = functools.partial(jax.random.wrap_key_data, impl=jax.random.key_impl(value))
            with jax.ensure_compile_time_eval():
                bits = np.array(jax.random.key_data(value))
            return apply(as_key, constant(bits))
        kept = self.adopt(value) if isinstance(value, np.ndarray) else np.array(value)
        return constant(kept.astype(_widened(dtype or kept.dtype), copy=False))

    def equation(self, equation: Any, inputs: list[Node]) -> list[Node]:
        kind, params = equation.primitive.name, equation.params
        if kind == "name":
            return [self.marked(params["name"], inputs[0])]
        if kind in _IDENTITIES:
            return inputs
        if kind == "stop_gradient":
            if self.holds:
                return [held(inputs[0])]
            return [held(_as_shift(inputs[0]))] if _is_shift(inputs[0]) else inputs
        if kind == "custom_jvp_call" and self.rules:
            results = self.with_rule(equation, inputs)
            if results:
                return results
        if kind in _CALLS:
            return self.run(params.get("jaxpr") or params["call_jaxpr"], inputs)
        if kind == "custom_linear_solve":
            lengths = params["const_lengths"]
            start = lengths.matvec + lengths.vecmat
            solve_constants = inputs[start : start + lengths.solve]
            right_hand_sides = inputs[sum(lengths) :]
            return self.run(params["jaxprs"].solve, solve_constants + right_hand_sides)
        if kind == "cond" and None in params.get("branches_platforms", ()):
            default_branch = params["branches"][params["branches_platforms"].index(None)]
            return self.run(default_branch, inputs[1:])
        if _needs_own_precision(equation):
            return self.in_own_precision(equation, inputs)
        return self.in_full_precision(equation, inputs)

    def in_full_precision(self, equation: Any, inputs: list[Node]) -> list[Node]:
        """Convert a plain operation, with its floats widened."""
        kind = equation.primitive.name
        params = {
            key: _widened(value) if isinstance(value, np.dtype) else value for key, value in equation.params.items()
        }
        if kind == "convert_element_type" and params["new_dtype"] == inputs[0].dtype:
            return inputs
        if self.in_model and kind in ("mul", "div"):
            regrouped = _known_factors_together(kind, *inputs)
            if regrouped is not None:
                return [regrouped]
        piecewise = self.in_model and _is_piecewise(kind, inputs)
        return [
            Node(var.aval.shape, _widened(var.aval.dtype), equation.primitive, params, tuple(inputs), result, piecewise)
            for result, var in enumerate(equation.outvars)
        ]

    def with_rule(self, equation: Any, inputs: list[Node]) -> list[Node] | None:
        """Convert a function with its custom derivative, unless that would keep the rows from being separated."""
        moving = [i for i, node in enumerate(inputs) if node.sources and node.dtype == np.float64]
        if any(map(_is_complex_variable, inputs)) or not moving:
            return None
        rule = _rule(equation, tuple(moving))
        if rule is None:
            return None
        fixed = [held(node) if i in moving else node for i, node in enumerate(inputs)]
        inner = _Converter(self.adopt, self.in_model, self.holds, rules=False)
        values = inner.run(equation.params["call_jaxpr"], fixed)
        inner.in_model = False
        guides = inner.run(rule, fixed + [inputs[i] for i in moving])
        is_argument = {*fixed, *inputs}.__contains__
        of_values = ancestry(values, stop=is_argument)
        of_guides = ancestry(guides, stop=is_argument)
        is_separable = all(n.kind in ELEMENTWISE or is_known(n) for n in set(of_guides) - {*inputs} if n.sources)
        if not is_separable and not any(node.kind in _OPAQUE for node in of_values):
            return None
        return [guided(v, g) if v.dtype == np.float64 else v for v, g in zip(values, guides, strict=True)]

    def in_own_precision(self, equation: Any, inputs: list[Node]) -> list[Node]:
        """Convert an operation that must run in the precision it was traced in, and widen only its results."""
        narrow = tuple(_converted(node, atom.aval.dtype) for node, atom in zip(inputs, equation.invars, strict=True))
        results = []
        for result, var in enumerate(equation.outvars):
            shape, dtype = var.aval.shape, var.aval.dtype
            node = Node(shape, dtype, equation.primitive, equation.params, narrow, result, piecewise=self.in_model)
            results.append(_converted(node, _widened(node.dtype)))
        return results

    def marked(self, mark: str, node: Node) -> Node:
        """Act on a mark that `named_input` or `end_of_model` left."""
        if mark == _END_OF_MODEL:
            self.in_model = False
        if mark.startswith(_INPUT) and all(map(is_provisional, node.sources)):
            return Node(node.shape, node.dtype, name=mark.removeprefix(_INPUT), stands_for=node)
        return node


def _known_factors_together(kind: str, left: Node, right: Node) -> Node | None:
    """Regroup `(b * x1) * x2` as `b * (x1 * x2)`, so that the unknown `b` multiplies a single covariate.

    The same goes for a division by `x2`. Return None if the operands do not have this form.
    """
    if right.sources or not right.shape or left.kind != "mul" or left.dtype != np.float64:
        return None
    known, unknown = sorted(left.inputs, key=lambda node: bool(node.sources))
    if known.sources or not known.shape or not unknown.sources:
        return None
    return apply(lambda b, x, y: b * (x * y if kind == "mul" else x / y), unknown, known, right)


@functools.cache
def _widened(dtype: Any) -> Any:
    if jax.dtypes.issubdtype(dtype, np.complexfloating):
        return np.dtype(np.complex128)
    return np.dtype(np.float64) if jax.dtypes.issubdtype(dtype, np.floating) else dtype


def _needs_own_precision(equation: Any) -> bool:
    """Whether an operation has narrow floats and is tied to them, as a loop's body or arithmetic on bits is."""
    atoms = [*equation.invars, *equation.outvars]
    if all(_widened(atom.aval.dtype) == atom.aval.dtype for atom in atoms):
        return False
    is_fixed = equation.primitive.name in ("bitcast_convert_type", "fft", "pure_callback")
    return is_fixed or bool(private.inner_jaxprs(equation))


def _converted(node: Node, dtype: Any) -> Node:
    if node.dtype == dtype:
        return node
    params = {"new_dtype": dtype, "weak_type": False, "sharding": None}
    return Node(node.shape, dtype, private.CONVERT_TYPE.get(), params, (node,))


def _rule(equation: Any, moving: tuple[int, ...]) -> Any:
    """Trace the map from the inputs, and the tangents of the `moving` ones, to the results' tangents."""
    closed = equation.params["call_jaxpr"]
    body = getattr(closed, "jaxpr", closed)
    variables = body.invars
    call = equation.replace(invars=variables)
    alone = body.replace(constvars=[], eqns=[call], outvars=equation.outvars)

    def tangents(inputs: list[Array], directions: list[Array]) -> list[Array]:
        def of_moving(*moved: Array) -> list[Array]:
            given = dict(enumerate(inputs)) | dict(zip(moving, moved, strict=True))
            return private.EVAL_JAXPR.get()(alone, [], *given.values())

        values, found = jax.jvp(of_moving, [inputs[i] for i in moving], directions)
        return [value if each.dtype == jax.dtypes.float0 else each for value, each in zip(values, found, strict=True)]

    try:
        return jax.make_jaxpr(tangents)([each.aval for each in variables], [variables[i].aval for i in moving])
    except private.MissingName:
        raise
    except Exception:  # The rule closes over an unknown, or is the user's and fails, so the body is differentiated.
        return None


def _is_complex_variable(node: Node) -> bool:
    """Whether the node is complex, and depends on a named input."""
    return bool(node.sources) and node.dtype == np.complex128


def _is_piecewise(kind: str, inputs: list[Node]) -> bool:
    """Whether an operation may have a kink or a jump as the named inputs vary."""
    if any(map(_is_complex_variable, inputs)):  # Even a logarithm or a root has a branch cut.
        return True
    if kind in _SMOOTH or not any(node.sources and node.dtype == np.float64 for node in inputs):
        return False
    is_harmless_max = kind == "max" and any(n.value is not None and np.all(n.value == -np.inf) for n in inputs)
    return not is_harmless_max


def _is_shift(node: Node) -> bool:
    """Whether the node is the maximum that a softmax takes off.

    That maximum cancels, so it can be held fixed. Its derivative would be NaN where XLA has rounded it two ways.
    """
    is_on_the_way = node.sources and node.kind in {"max", "select_n", *VIEWS}
    return node.kind == "reduce_max" or bool(is_on_the_way and any(map(_is_shift, node.inputs)))


def _as_shift(node: Node) -> Node:
    """Unmark a softmax's maximum as piecewise. It cancels, so it leaves no kink."""
    if node.kind == "reduce_max":
        return replace(node, piecewise=False)
    is_on_the_way = node.sources and not node.piecewise and node.kind in {"max", *VIEWS}
    return replace(node, inputs=tuple(map(_as_shift, node.inputs))) if is_on_the_way else node
