"""Convert the values that a model gives its own sites to the form that a fit needs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers

from ppl_em.backend import Array, private
from ppl_em.errors import DataError
from ppl_em.tracing import conversion
from ppl_em.tracing.arguments import Call

Message = dict[str, Any]


def admit(call: Call, message: Message) -> None:
    """Prepare a message's value in place.

    A plate gets all its rows, a response with no value becomes missing, and a given value becomes an array.
    """
    if message["type"] == "sample" and message["value"] is None and message["name"] in call.responses:
        message.update(value=np.full(message["fn"].shape(), np.nan), is_observed=True)
    if message["type"] == "plate":
        use_all_rows(message)
    elif message["type"] == "param":
        make_indexable(message)
    elif message["type"] == "sample" and message["value"] is not None:
        message["value"] = _as_array(call, message["name"], message["value"])
        if _are_labels(message):  # The model will index by them, so even the unknown ones must be integers.
            message["value"] = jnp.nan_to_num(message["value"], nan=-1).astype(int)
        if is_fixed(message):
            make_indexable(message)


def is_scan(message: Message) -> bool:
    return message["type"] == "control_flow" and "history" in message["kwargs"]


def use_all_rows(message: Message) -> None:
    """Turn a plate's subsampling off."""
    size, _ = message["args"]
    message.update(args=(size, None), value=jnp.arange(size))


def make_indexable(message: Message) -> None:
    """Make a fixed value a JAX array, so that the model can index it by an assignment as it would a sampled one."""
    if isinstance(message["value"], np.ndarray | list):
        with jax.ensure_compile_time_eval():
            message["value"] = jax.device_put(np.asarray(message["value"]).view())


def is_fixed(message: Message) -> bool:
    """Whether a site's value comes from `substitute` or `condition`.

    `condition` leaves no mark on the message, so each such handler is asked again.
    """
    blank: Message = message | {"value": None, "is_observed": False}
    for handler in private.HANDLER_STACK.get():
        if isinstance(handler, handlers.scope):
            blank["name"] = blank["name"].removeprefix(handler.prefix + handler.divider)
        elif isinstance(handler, handlers.condition):
            handler.process_message(blank)
    return bool(blank["is_observed"]) or not message["is_observed"]


def _are_labels(message: Message) -> bool:
    """Whether these are the known values of a discrete site with an `obs_mask`, given as floats."""
    distribution, value = message["fn"], message["value"]
    # NumPyro splits a site that has an `obs_mask` in two, named with "_observed" and "_unobserved".
    is_observed_part = message["name"].endswith("_observed") and isinstance(distribution, dist.MaskedDistribution)
    if not (is_observed_part and distribution.has_enumerate_support and value.dtype.kind == "f"):
        return False
    if isinstance(value, jax.Array):  # It may be traced, and then its values cannot be checked.
        return True
    has_fractions = (np.nan_to_num(value) % 1).any()
    return not has_fractions


def _as_array(call: Call, name: str, value: Any) -> Array:
    array = call.admit(f"site {name}", value)
    if conversion.is_tabular(array) and call.unreadable:
        raise call.unreadable
    if not isinstance(array, jax.Array | np.ndarray):
        array = call.float64_view(np.asarray(array))
    if array.dtype.kind not in "biuf":
        raise DataError(f"Site {name!r} is given values of type {array.dtype}, not numbers. Convert them to numbers.")
    return array
