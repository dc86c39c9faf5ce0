"""Record each step of a `scan` while NumPyro runs it, with its own `condition` and `substitute`.

Nothing here is shared with the reader's loop. No carry is ever narrowed, so `jax.lax.scan` refuses one whose type
has not settled.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers, primitives

from ppl_em.backend import Array, private
from ppl_em.tracing.admission import Message

Source = Callable[[Message], Any]


def intercept(
    message: Message, giver: Callable[[Array], primitives.Messenger], report: Callable[[str, Message], object]
) -> None:
    """Prepare a `scan`'s message for NumPyro.

    Args:
        message: The `scan`'s message, which is changed in place.
        giver: Maps a step's index to the handler that gives values to the sites that the model leaves without one.
        report: Takes a site's name and message after each step, and declares what stands for it. NumPyro stacks that
            over the steps, as it cannot do with every distribution.
    """
    function, initial, xs, length, is_reversed = message["args"]
    initial, xs = jax.tree.map(jnp.asarray, (initial, xs))
    length = len(jax.tree.leaves(xs)[0]) if length is None else int(length)
    step = _ReportingStep(function, giver, report)
    given = private.GIVEN_TO_SCAN.of(message["kwargs"])
    given[:] = [(kind, source if kind == "replay" else _as_arrays(source, length)) for kind, source in given]
    given.append(("substitute", step.take))  # The last one sees a site after all that the model does to it.
    xs = jnp.arange(length), xs
    message["args"] = step, _widest_carry(step, message, initial, xs), xs, length, is_reversed


class _ReportingStep(primitives.Messenger):
    """The user's step function, which also takes its index and reports its sites."""

    def __init__(self, function: Any, giver: Callable[[Array], primitives.Messenger], report: Any) -> None:
        super().__init__()
        self._function = function
        self._giver_of = giver
        self._report = report
        self._scopes = [each for each in private.HANDLER_STACK.get()[::-1] if isinstance(each, handlers.scope)]
        self._giver = primitives.Messenger()
        self._sites: dict[str, Message] = {}
        self._is_reporting = False

    def __call__(self, carry: Any, given: tuple[Array, Any]) -> tuple[Any, Any]:
        index, x = given
        self._giver = self._giver_of(index)
        with self:
            new, emitted = self._function(carry, x)
            self._is_reporting = True
            for name, site in self._sites.items():
                self._report(name, site)
        # Their tracers would keep the trace alive.
        self._giver = primitives.Messenger()
        self._sites = {}
        self._is_reporting = False
        return jax.tree.map(_at_least, new, carry), emitted

    def process_message(self, message: Message) -> None:
        if self._is_reporting:
            message[private.DONE_IN_LOOP] = True  # A report has its site's name, and must not get its value.
        elif message["type"] in ("param", "plate"):  # In a loop, `substitute` sees only samples.
            self._give(message)
            message["stop"] = True
        elif message["type"] == "deterministic":
            message["stop"] = True

    def take(self, site: Message) -> None:
        """Give a sample its value, and keep it from NumPyro's trace of the step."""
        self._sites[site["name"]] = self._give(site)
        site["stop"] = True

    def _give(self, message: Message) -> Message:
        """Let the step's handler fill in the message, and return a copy under the name that it has outside the loop."""
        scoped = message.copy()
        for scope in self._scopes:
            scope.process_message(scoped)
        self._giver.process_message(scoped)
        message.update(value=scoped["value"], args=scoped["args"])
        return scoped


def _as_arrays(source: Any, length: int) -> Source:
    """Wrap what `condition` or `substitute` holds, so that it gives what NumPyro's loop can index by a step."""

    def values(site: Message) -> Array | None:
        value = source(site) if callable(source) else source.get(site["name"])
        if value is None:
            return None
        value = jnp.asarray(value)
        shape = site["fn"].shape()
        if value.ndim <= len(shape):
            return jnp.broadcast_to(value, jnp.broadcast_shapes(value.shape, shape))
        if value.ndim > len(shape) + 1:
            site["fn"] = site["fn"].expand_by((1,) * (value.ndim - len(shape) - 1))
        # NumPyro would draw the values of the steps that have none. To a fit they are missing.
        future = np.full((length - len(value), *value.shape[1:]), np.nan)
        return jnp.concatenate([value, future]) if len(future) else value

    return values


def _widest_carry(step: _ReportingStep, message: Message, initial: Any, xs: Any) -> Any:
    """Return the first carry in the type that it comes to have, as it does when NumPyro takes the first steps apart."""

    def next_carries(carry: Any, xs: Any) -> Any:
        options = message["kwargs"] | {"rng_key": jax.random.key(0)}
        _, (_, found) = message["fn"](lambda _, x: (None, step(carry, x)[0]), None, xs, None, False, **options)
        return jax.tree.map(lambda each: each[0], found)

    def widened(first: Array, later: Any) -> Array:
        return jnp.broadcast_to(first, later.shape).astype(later.dtype)

    while True:
        later = jax.eval_shape(next_carries, initial, xs)
        pairs = zip(jax.tree.leaves(initial), jax.tree.leaves(later), strict=True)
        if all(first.shape == each.shape and first.dtype == each.dtype for first, each in pairs):
            return initial
        initial = jax.tree.map(widened, initial, later)


def _at_least(new: Any, old: Array) -> Array:
    """Return the new carry in a type that holds the old one too, and in its shape if they are of one size."""
    new = jnp.asarray(new)
    new = new.reshape(old.shape) if new.size == old.size else jnp.broadcast_arrays(new, old)[0]
    return new.astype(jnp.promote_types(new.dtype, old.dtype))
