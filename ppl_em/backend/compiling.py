"""`jax.jit`, tuned for how much work a function does, and guarded against a deadlock in jaxlib.

On a CPU, jaxlib splits a large batch of matrix factorizations over its thread pool and waits for them,
itself on a thread of that pool. When as many do so at once as there are cores, none can finish. So such
batches are cut into chunks too small to be split.
"""

import functools
import math
import weakref
from collections.abc import Callable
from typing import Any, ClassVar, Generic, TypeVar

import jax

from ppl_em.backend import private
from ppl_em.backend.mappings import Room

T = TypeVar("T")

_FACTORIZATIONS = {"cholesky", "eigh", "lu", "qr", "svd", "triangular_solve"}
_CHUNK_FLOPS = 5_000
_IS_OLDER = jax.__version_info__ < (0, 11)
# It is twice as quick, while it exists, and its code is up to twice as slow.
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False} if _IS_OLDER else {}
# There, the library that multiplies matrices also takes reductions, and is three times slower at short ones.
_PRODUCTS_ONLY = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"} if _IS_OLDER else {}
_SERIAL = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter"} | _PRODUCTS_ONLY


class Compiled(Generic[T]):
    """`jax.jit` with options for XLA, less any that it no longer knows. They only tune it."""

    _unknown: ClassVar[set[str]] = set()
    _all: ClassVar[list[weakref.ref["Compiled[Any]"]]] = []

    def __init__(self, function: Callable[..., T], options: dict[str, Any]) -> None:
        self.__wrapped__, self._options = function, options
        self._leave_out_unknown()
        self._all.append(weakref.ref(self))

    @classmethod
    def release_all(cls) -> None:
        """Only this library's code is dropped. It compiles again when it is next called."""
        for each in filter(None, [reference() for reference in cls._all]):
            each.jitted.clear_cache()

    def __call__(self, *arguments: Any) -> T:
        options, jitted = self._known, self.jitted
        try:
            return jitted(*arguments)
        except jax.errors.JaxRuntimeError as error:
            if not (refused := {name for name in options if name in str(error)}):
                raise
        self._unknown.update(refused)
        self._leave_out_unknown()
        return self(*arguments)

    def _leave_out_unknown(self) -> None:
        known = {name: value for name, value in self._options.items() if name not in self._unknown}
        self.jitted: Any = jax.jit(self.__wrapped__, compiler_options=known)
        self._known = known


_room = Room(Compiled.release_all)


def jit_hot(function: Callable[..., T], **options: Any) -> Compiled[T]:
    """For code whose speed matters."""
    inner = jax.jit(function, inline=True)

    @functools.wraps(function)
    def guarded(*arguments: Any) -> T:
        _room.make()
        traced = inner.trace(*arguments)
        if jax.default_backend() != "cpu" or (safe := _chunked(traced.jaxpr)) is traced.jaxpr:
            return inner(*arguments)
        results = private.EVAL_JAXPR.get()(safe.jaxpr, safe.consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(traced.out_info), results)

    return Compiled(guarded, {"xla_cpu_prefer_vector_width": 512} | options)


def jit_serial(function: Callable[..., T]) -> Callable[..., T]:
    """For hot code with short loops. XLA would split each over the cores, which costs more than it gains."""
    return jit_hot(function, **_SERIAL)


def jit_warm(function: Callable[..., T]) -> Callable[..., T]:
    """For code of middling work, where compiling it is much of a first fit."""
    return jit_hot(function, **_SERIAL, **_OLDER_GENERATOR)


def jit_cold(function: Callable[..., T]) -> Callable[..., T]:
    """For code that does little work, where compiling is the cost."""
    return jit_hot(function, xla_backend_optimization_level=0, **_SERIAL, **_OLDER_GENERATOR)


def jit_by_size(function: Callable[..., T], is_hot: Callable[[Any], bool] = lambda _: False) -> Callable[..., T]:
    """Cold if the first argument `is_small`, and otherwise warm or hot."""
    cold, warm, hot = jit_cold(function), jit_warm(function), jit_serial(function)

    @functools.wraps(function)
    def chosen(first: Any, *rest: Any) -> T:
        return (cold if first.is_small else hot if is_hot(first) else warm)(first, *rest)

    return chosen


def traced_once(function: Callable[..., T]) -> Callable[..., T]:
    """For a function that compiled code calls several times on the same shapes. Tracing is a third of compiling."""
    return jax.jit(function, inline=True)


def _chunked(part: Any) -> Any:
    """A jaxpr, or a parameter that may hold some. It is the same object if nothing needed to change."""
    if hasattr(part, "eqns") and getattr(part, "jaxpr", part) is part:
        equations = [_chunked_equation(equation) for equation in part.eqns]
        return part if _unchanged(equations, part.eqns) else part.replace(eqns=equations)
    if hasattr(part, "eqns"):  # It holds a jaxpr and its constants.
        return part if (inner := _chunked(part.jaxpr)) is part.jaxpr else part.replace(jaxpr=inner)
    if isinstance(part, tuple) and not _unchanged(items := tuple(map(_chunked, part)), part):
        return getattr(part, "_make", tuple)(items)
    return part


def _chunked_equation(equation: Any) -> Any:
    if equation.primitive.name not in _FACTORIZATIONS:
        params = {name: _chunked(value) for name, value in equation.params.items()}
        return equation if _unchanged(params.values(), equation.params.values()) else equation.replace(params=params)
    operands = [atom.aval for atom in equation.invars]
    batch, (rows, columns) = operands[-1].shape[:-2], operands[-1].shape[-2:]
    chunk = max(_CHUNK_FLOPS // max(rows * columns * operands[0].shape[-1], 1), 1)
    if math.prod(batch) <= chunk:
        return equation

    def in_chunks(*matrices: Any) -> Any:
        flat = [matrix.reshape(-1, *matrix.shape[-2:]) for matrix in matrices]
        found = jax.lax.map(lambda m: equation.primitive.bind(*m, **equation.params), flat, batch_size=chunk)
        return jax.tree.map(lambda each: each.reshape(batch + each.shape[1:]), found)

    (call,) = jax.make_jaxpr(jax.jit(in_chunks))(*operands).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _unchanged(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))
