"""NumPyro's `scan`, as a handler meets it: one message that holds the step function."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers, primitives

from ppl_em.backend import Array, private
from ppl_em.errors import DataError, UnsupportedModel, quoted
from ppl_em.tracing.admission import Message
from ppl_em.tracing.around_loops import check_arrays, check_site

# One array of a carry can widen this often: once in shape, and in type from bool to int, float and complex.
_WIDENINGS = 4


@dataclass(frozen=True)
class Loop:
    """A `scan` whose carry has the same shapes and types in every step.

    Attributes:
        given: For each `condition` or `substitute` around the loop, which of the two it is, and its data or function.
        around: The handlers around the loop, the innermost first.
    """

    function: Callable[[Any, Any], tuple[Any, Any]]
    initial: Any
    xs: Any
    length: int
    given: tuple[tuple[str, Any], ...]
    around: tuple[primitives.Messenger, ...]

    @classmethod
    def of(cls, message: Message) -> "Loop":
        """Read the loop from NumPyro's message, and settle the type of its carry."""
        function, initial, xs, length, is_reversed = message["args"]
        if is_reversed:
            raise UnsupportedModel("The model's `scan` runs in reverse. Reverse its inputs, and scan forwards.")
        around = tuple(reversed(private.HANDLER_STACK.get()))
        check_arrays(around)
        initial, xs = jax.tree.map(jnp.asarray, (initial, xs))
        given = tuple(each for each in private.GIVEN_TO_SCAN.of(message["kwargs"]) if each[0] != "replay")
        return cls(function, initial, xs, _num_steps(xs, length), given, around).settled()

    def step(self, index: Array, carry: Any, x: Any) -> tuple[Any, Any]:
        """Run one step. Returns the next carry, in the type of the first, and what the step emits."""
        carry, emitted = self._call_function(index, carry, x)
        return jax.tree.map(_cast_like, carry, self.initial), emitted

    def _call_function(self, index: Array, carry: Any, x: Any) -> tuple[Any, Any]:
        with _GivenValues(self, index):
            carry, emitted = self.function(carry, x)
        return jax.tree.map(jnp.asarray, (carry, emitted))

    def settled(self) -> "Loop":
        """Widen the first carry until a step leaves its type alone.

        Under enumeration NumPyro unrolls the first steps, so the first carry need not have the others' type.
        A wider type moves on by one lag in each step, so a carry that remembers several steps takes several rounds.
        """

        def carried(carry: Any, xs: Any) -> Any:
            with handlers.block(), handlers.seed(rng_seed=0), handlers.substitute(substitute_fn=_placeholder_value):
                index = jnp.zeros((), int)
                first_x = jax.tree.map(lambda each: each[0], xs)
                next_carry, _ = self._call_function(index, carry, first_x)
                return next_carry

        initial = self.initial
        for _ in range(len(jax.tree.leaves(initial)) * _WIDENINGS + 1):
            wider = jax.tree.map(_widened, initial, jax.eval_shape(carried, initial, self.xs))
            if _types(wider) == _types(initial):
                return replace(self, initial=wider)
            initial = wider
        raise UnsupportedModel(
            "What the model's `scan` carries grows in every step. Carry arrays of a fixed shape, such as the last few"
            " values."
        )


def intercept(
    message: Message, handler: Callable[[Array], primitives.Messenger], report: Callable[[str, Message], object]
) -> None:
    """Let NumPyro run the loop, with each step under `handler(index)` alone.

    `report(name, site)` then declares what stands for each of the step's sites. NumPyro stacks that over the steps.
    """
    loop = Loop.of(message)
    scopes = [each for each in private.HANDLER_STACK.get() if isinstance(each, handlers.scope)]
    prefix = "".join(scope.prefix + scope.divider for scope in scopes)

    def step(carry: Any, given: tuple[Array, Any]) -> tuple[Any, Any]:
        index, x = given
        scope = handlers.scope(prefix=prefix, divider="") if scopes else contextlib.nullcontext()
        with handlers.block(), handlers.trace() as trace, handler(index), scope:
            found = loop.step(index, carry, x)
        for name, site in trace.items():
            if site["type"] == "sample":
                report(name.removeprefix(prefix), site)
        return found

    message["args"] = step, loop.initial, (jnp.arange(loop.length), loop.xs), loop.length, False
    message["kwargs"]["substitute_stack"] = []


class _GivenValues(primitives.Messenger):
    """A handler that gives each site this step's part of the values from `condition` or `substitute`."""

    def __init__(self, loop: Loop, index: Array) -> None:
        super().__init__()
        self.loop = loop
        self.index = index
        self.partly_given: list[str] = []  # These discrete sites have values for the first steps only.

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        super().__exit__(kind, error, traceback)
        # The steps with no value hold NaN, so the site's values are floats, and fail as indices.
        if self.partly_given and isinstance(error, TypeError | IndexError):
            raise partly_known_states(self.partly_given) from None

    def process_message(self, message: Message) -> None:
        if message["type"] == "control_flow":
            raise UnsupportedModel(
                "The model has a `scan` or a `cond` inside a `scan`. For several sequences open a plate in the step,"
                " and for a branch use jnp.where."
            )
        if message["type"] != "sample":
            return
        message[private.DONE_IN_LOOP] = True
        for kind, source in self.loop.given:
            value = source(message) if callable(source) else source.get(message["name"])
            if value is not None:
                value = jnp.asarray(value)
                is_series = value.ndim > len(message["fn"].shape())
                message["value"] = self._for_each_step(message, value)[self.index] if is_series else value
                message["is_observed"] |= kind == "condition"
        check_site(self.loop.around, message)

    def _for_each_step(self, message: Message, values: Array) -> Array:
        """Pad the values to the loop's length with NaN. NumPyro forecasts by looping past the end of them."""
        name, length = message["name"], self.loop.length
        if len(values) > length:
            raise DataError(
                f"Site {name!r} is given {len(values):,} values, and its `scan` has {length:,} steps. Give it at"
                " most one for each step."
            )
        if len(values) == length:
            return values
        if message["fn"].has_enumerate_support:
            self.partly_given.append(name)
        return jnp.concatenate([values, np.full((length - len(values), *values.shape[1:]), np.nan)])


def partly_known_states(sites: list[str]) -> UnsupportedModel:
    """Make the error for discrete sites of a loop that lack values in some steps, and that other sites use."""
    return UnsupportedModel(
        f"Site {quoted(sites)} is given values for only some steps of its `scan`, and other sites depend on the rest."
        " To sum out a state where it is unknown, sample it with `obs=` a whole number for every step and `obs_mask=`"
        " whether that is known."
    )


def _num_steps(xs: Any, length: Any) -> int:
    lengths = {len(each) for each in jax.tree.leaves(xs)}
    if private.is_traced(length):
        raise UnsupportedModel(
            "The `length` of the model's `scan` is computed with JAX inside the model, so it is not known when the"
            " model is read. Give it as a Python or NumPy integer, such as len(y), or pass it as an argument."
        )
    if length is not None:
        lengths.add(int(length))
    if len(lengths) != 1 or min(lengths) < 1:
        raise DataError(
            f"The inputs of the model's `scan` have lengths {sorted(lengths)}. Give each a first axis of the same"
            " length, with at least one step."
        )
    return lengths.pop()


def _widened(first: Array, later: Any) -> Array:
    """Broadcast and promote an array of the first carry, so that it could also hold the `later` one."""
    shape = first.shape if first.size == later.size else later.shape
    return _cast_like(first, jax.ShapeDtypeStruct(shape, jnp.result_type(first.dtype, later.dtype)))


def _types(carry: Any) -> list[tuple[Any, ...]]:
    return [(each.shape, each.dtype) for each in jax.tree.leaves(carry)]


def _placeholder_value(site: Message) -> Array | None:
    """Zeros for a sample site that has no value, so that a step can be run for its shapes alone."""
    if site["type"] != "sample" or site["value"] is not None:
        return None
    return jnp.zeros(site["fn"].shape(site["kwargs"]["sample_shape"]), int if site["fn"].is_discrete else float)


def _cast_like(value: Any, other: Any) -> Array:
    """Give a value the shape and the type of another."""
    value = value.reshape(other.shape) if value.size == other.size else jnp.broadcast_to(value, other.shape)
    return jax.lax.convert_element_type(value, other.dtype)
