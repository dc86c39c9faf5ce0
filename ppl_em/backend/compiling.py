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
Jit = Callable[[Callable[..., Any]], Callable[..., Any]]

_FACTORIZATIONS = {"cholesky", "eigh", "lu", "qr", "svd", "triangular_solve"}
_CHUNK_FLOPS = 5_000  # A chunk has about this many floating-point operations, too few for jaxlib to split.
# Unoptimized code is done sooner while it computes at most this many cells in one call, and this many in all.
_LIGHT_CALL = 2**21
_LIGHT_JOB = 2**23
_BEFORE_0_11 = jax.__version_info__ < (0, 11)
# XLA's older code generator compiles twice as quickly, and its code is up to twice as slow. JAX 0.11 lacks it.
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False} if _BEFORE_0_11 else {}
# Before JAX 0.11, the library that multiplies matrices also takes reductions, and is three times slower at short ones.
_PRODUCTS_ONLY = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"} if _BEFORE_0_11 else {}
# Without these passes, XLA keeps each loop and each reduction whole, on one thread.
_SERIAL = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter"} | _PRODUCTS_ONLY
# XLA would generate a program's code in 32 parts, and for a small program each part's overhead is most of the work.
_QUICK_TO_COMPILE = {"xla_cpu_parallel_codegen_split_count": 1} | _OLDER_GENERATOR


class Compiled(Generic[T]):
    """`jax.jit` with options for XLA. The options only tune the code, so any that XLA rejects are left out."""

    _unknown: ClassVar[set[str]] = set()
    _all: ClassVar["weakref.WeakValueDictionary[int, Compiled[Any]]"] = weakref.WeakValueDictionary()

    def __init__(self, function: Callable[..., T], options: dict[str, Any]) -> None:
        self.__wrapped__ = function
        self._options = options
        self._leave_out_unknown()
        self._all[id(self)] = self

    @classmethod
    def release_all(cls) -> None:
        """Drop this library's compiled code, and no one else's. A function compiles again when it is next called."""
        for reference in cls._all.valuerefs():  # This is a copy, as other threads may be adding functions.
            if (compiled := reference()) is not None:
                compiled.jitted.clear_cache()

    def __call__(self, *arguments: Any) -> T:
        options = self._known
        jitted = self.jitted
        try:
            return jitted(*arguments)
        except jax.errors.JaxRuntimeError as error:
            refused = {name for name in options if name in str(error)}
            if not refused:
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
    """Compile code whose speed matters. The `options` are XLA's."""
    inner = jax.jit(function, inline=True)

    @functools.wraps(function)
    def guarded(*arguments: Any) -> T:
        _room.make()
        traced = inner.trace(*arguments)
        if jax.default_backend() != "cpu":
            return inner(*arguments)
        chunked = _chunked(traced.jaxpr)
        if chunked is traced.jaxpr:
            return inner(*arguments)
        results = private.EVAL_JAXPR.get()(chunked.jaxpr, chunked.consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(traced.out_info), results)

    return Compiled(guarded, {"xla_cpu_prefer_vector_width": 512} | options)


def jit_serial(function: Callable[..., T]) -> Callable[..., T]:
    """Compile hot code with short loops. XLA would split each over the cores, which costs more than it gains."""
    return jit_hot(function, **_SERIAL)


def jit_warm(function: Callable[..., T]) -> Callable[..., T]:
    """Compile code that does a middling amount of work, where compiling it is much of a first fit."""
    return jit_hot(function, **_SERIAL, **_QUICK_TO_COMPILE)


def jit_cold(function: Callable[..., T]) -> Callable[..., T]:
    """Compile code that does little work, where compiling is the cost."""
    return jit_hot(function, xla_backend_optimization_level=0, **_SERIAL, **_QUICK_TO_COMPILE)


def jit_either(
    first_way: Jit, second_way: Jit, chooses_first: Callable[[Any], bool] = lambda argument: argument.is_small
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Make a decorator that compiles in one of two ways, chosen by the first argument: by default, by `is_small`."""

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        first, second = first_way(function), second_way(function)

        @functools.wraps(function)
        def chosen(argument: Any, *rest: Any) -> T:
            return first(argument, *rest) if chooses_first(argument) else second(argument, *rest)

        return chosen

    return decorate


def is_light(cells: float, num_calls: int = 1) -> bool:
    """Whether unoptimized code is the sooner done, over so many calls that each compute so many cells."""
    return cells <= _LIGHT_CALL and num_calls * cells <= _LIGHT_JOB


def traced_once(function: Callable[..., T]) -> Callable[..., T]:
    """Share one trace among the calls that compiled code makes on the same shapes. Tracing is a third of compiling."""
    return jax.jit(function, inline=True)


def inlined(compiled: Callable[..., T]) -> Callable[..., T]:
    """A function from `by_size` as a part of other compiled code, which has its own options for XLA."""
    return traced_once(compiled.__wrapped__)  # type: ignore[attr-defined]


def _chunked(part: Any) -> Any:
    """Chunk the factorizations in a jaxpr, or in a parameter that may hold jaxprs.

    The result is the same object if nothing needed to change.
    """
    is_bare_jaxpr = hasattr(part, "eqns") and getattr(part, "jaxpr", part) is part
    if is_bare_jaxpr:
        equations = [_chunked_equation(equation) for equation in part.eqns]
        return part if _unchanged(equations, part.eqns) else part.replace(eqns=equations)
    if hasattr(part, "eqns"):  # It holds a jaxpr and its constants.
        inner = _chunked(part.jaxpr)
        return part if inner is part.jaxpr else part.replace(jaxpr=inner)
    if isinstance(part, tuple):
        items = tuple(map(_chunked, part))
        if not _unchanged(items, part):
            rebuild = getattr(part, "_make", tuple)  # A named tuple keeps its class.
            return rebuild(items)
    return part


def _chunked_equation(equation: Any) -> Any:
    """Turn a factorization of a large batch into a loop over chunks. In any other equation, chunk what it holds."""
    if equation.primitive.name not in _FACTORIZATIONS:
        params = {name: _chunked(value) for name, value in equation.params.items()}
        return equation if _unchanged(params.values(), equation.params.values()) else equation.replace(params=params)
    operands = [atom.aval for atom in equation.invars]
    batch = operands[-1].shape[:-2]
    rows, columns = operands[-1].shape[-2:]
    flops_per_matrix = max(rows * columns * operands[0].shape[-1], 1)
    chunk = max(_CHUNK_FLOPS // flops_per_matrix, 1)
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
