"""NumPyro's `scan`, as a handler meets it: one message that holds the step function."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers, primitives

from ppl_em.backend import Array
from ppl_em.errors import DataError, UnsupportedModel

Message = dict[str, Any]


def is_scan(message: Message) -> bool:
    return message["type"] == "control_flow" and "history" in message["kwargs"]


@dataclass(frozen=True)
class Loop:
    function: Callable[[Any, Any], tuple[Any, Any]]
    initial: Any
    xs: Any
    length: int
    given: tuple[tuple[str, Any], ...]  # What `condition` and `substitute` hold for its sites.

    @classmethod
    def of(cls, message: Message) -> "Loop":
        function, initial, xs, length, is_reversed = message["args"]
        if is_reversed:
            raise UnsupportedModel("The model's `scan` runs in reverse. Reverse its inputs, and scan forwards.")
        for kind in ("mask", "scale"):
            around = [each for each in primitives._PYRO_STACK if isinstance(each, getattr(handlers, kind))]
            if any(np.ndim(getattr(each, kind)) for each in around):
                raise UnsupportedModel(f"An array is given to `{kind}` around a `scan`. Apply it inside the step.")
        initial, xs = jax.tree.map(jnp.asarray, (initial, xs))
        lengths = {len(each) for each in jax.tree.leaves(xs)} | ({length} - {None})
        if len(lengths) != 1 or 0 in lengths:
            raise DataError(
                f"The inputs of the model's `scan` have lengths {sorted(lengths)}. Give each a first axis of the same"
                " length, with at least one step."
            )
        return cls(function, initial, xs, lengths.pop(), tuple(message["kwargs"]["substitute_stack"])).settled()

    def step(self, index: Array, carry: Any, x: Any) -> tuple[Any, Any]:
        carry, emitted = self._called(index, carry, x)
        return jax.tree.map(_like, carry, self.initial), emitted

    def _called(self, index: Array, carry: Any, x: Any) -> tuple[Any, Any]:
        with _GivenValues(self.given, index, self.length):
            carry, emitted = self.function(carry, x)
        return jax.tree.map(jnp.asarray, (carry, emitted))

    def settled(self) -> "Loop":
        """Under enumeration NumPyro takes the first step apart, so the first carry need not have the others' type."""

        def carried(carry: Any, xs: Any) -> Any:
            with handlers.block(), handlers.seed(rng_seed=0), handlers.substitute(substitute_fn=_any_value):
                return self._called(jnp.zeros((), int), carry, jax.tree.map(lambda each: each[0], xs))[0]

        def widened(first: Array, later: Array) -> Array:
            shape = first.shape if first.size == later.size else later.shape
            return _like(first, jax.ShapeDtypeStruct(shape, jnp.result_type(first.dtype, later.dtype)))

        return replace(
            self, initial=jax.tree.map(widened, self.initial, jax.eval_shape(carried, self.initial, self.xs))
        )


def intercept(
    message: Message, handler: Callable[[Array], primitives.Messenger], report: Callable[[str, Message], object]
) -> None:
    """Let NumPyro run the loop, with each step under `handler(index)` alone.

    `report(name, site)` then declares what stands for each of the step's sites. NumPyro stacks that over the steps.
    """
    loop = Loop.of(message)
    scopes = [each.prefix + each.divider for each in primitives._PYRO_STACK if isinstance(each, handlers.scope)]

    def step(carry: Any, given: tuple[Array, Any]) -> tuple[Any, Any]:
        scope = handlers.scope(prefix="".join(scopes), divider="") if scopes else contextlib.nullcontext()
        with handlers.block(), handlers.trace() as trace, handler(given[0]), scope:
            found = loop.step(given[0], carry, given[1])
        for name, site in trace.items():
            if site["type"] == "sample":
                report(name.removeprefix("".join(scopes)), site)
        return found

    message["args"] = step, loop.initial, (jnp.arange(loop.length), loop.xs), loop.length, False
    message["kwargs"]["substitute_stack"] = []


class _GivenValues(primitives.Messenger):
    """Gives a site one step of the values that were given for all."""

    def __init__(self, given: tuple[tuple[str, Any], ...], index: Array, length: int) -> None:
        super().__init__()
        self.given, self.index, self.length = given, index, length

    def process_message(self, message: Message) -> None:
        if message["type"] == "control_flow":
            raise UnsupportedModel(
                "The model has a `scan` or a `cond` inside a `scan`. For several sequences open a plate in the step,"
                " and for a branch use jnp.where."
            )
        if message["type"] != "sample":
            return
        message["_control_flow_done"] = True  # So `condition` and `substitute` leave it alone.
        for kind, source in self.given:
            if (value := source(message) if callable(source) else source.get(message["name"])) is not None:
                value = jnp.asarray(value)
                is_series = value.ndim > len(message["fn"].shape())
                message["value"] = self._for_each_step(message["name"], value)[self.index] if is_series else value
                message["is_observed"] |= kind == "condition"

    def _for_each_step(self, name: str, values: Array) -> Array:
        """NumPyro forecasts by looping past the end of them, so those steps are missing."""
        if len(values) > self.length:
            raise DataError(
                f"Site {name!r} is given {len(values):,} values, and its `scan` has {self.length:,} steps. Give it at"
                " most one for each step."
            )
        future = np.full((self.length - len(values), *values.shape[1:]), np.nan)
        return jnp.concatenate([values, future]) if len(future) else values


def _any_value(site: Message) -> Array | None:
    if site["type"] != "sample" or site["value"] is not None:
        return None
    return jnp.zeros(site["fn"].shape(site["kwargs"]["sample_shape"]), int if site["fn"].is_discrete else float)


def _like(value: Any, other: Any) -> Array:
    value = value.reshape(other.shape) if value.size == other.size else jnp.broadcast_to(value, other.shape)
    return jax.lax.convert_element_type(value, other.dtype)
