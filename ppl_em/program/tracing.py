"""Run a model once, abstractly, and note each of its sites."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers, primitives
from numpyro.distributions import constraints
from numpyro.distributions.distribution import Unit

from ppl_em.errors import DataError, UnsupportedModel
from ppl_em.program import inputs, pieces
from ppl_em.program.arguments import Call
from ppl_em.program.describing import describe
from ppl_em.program.failures import after_site, record_model
from ppl_em.program.graph import fold, inputs_of
from ppl_em.program.recording import end_of_model, named_input
from ppl_em.program.sites import Kind, Message, Site
from ppl_em.runtime import Array

ACROSS_ROWS = (
    "EM here needs rows that are independent given the parameters. For a hidden Markov model or another"
    " chain, use a library built for sequences, or NumPyro's NUTS with enumeration."
)


def trace_sites(call: Call) -> list[Site]:
    """Values that the model computes with JAX show their missing cells only afterwards, and are then read again."""
    sites = _trace(call, {})
    data = {s.name: inputs_of(s.value)[s.name].stands_for for s in sites if s.is_data and s.name not in call.incomplete}
    values = fold({name: node for name, node in data.items() if node and node.op and node.dtype.kind == "f"})
    computed = {name: value for name, value in values.items() if inputs.has_missing(value)}
    return _trace(call, computed) if computed else sites


def _trace(call: Call, computed: dict[str, np.ndarray]) -> list[Site]:
    reader = _Reader(call, computed)

    def run() -> list[Site]:
        with handlers.seed(rng_seed=0), reader:
            call()
        end_of_model()
        return [describe(message) for message in reader.messages.values()]

    return record_model(call, run, reader.messages)


class _Reader(primitives.Messenger):
    """Gives each unknown a named input as its value, so nothing is sampled."""

    def __init__(self, call: Call, computed: dict[str, np.ndarray]) -> None:
        super().__init__()
        self.call, self.computed = call, computed
        self.messages: dict[str, Message] = {}

    def process_message(self, message: Message) -> None:
        kind, name = message["type"], message.get("name")
        if kind == "plate":
            use_all_rows(message)
        elif kind == "control_flow":
            where = after_site(next(reversed(self.messages), None))
            raise UnsupportedModel(
                f"The model samples inside NumPyro's `scan` or `cond`, {where}."
                f" {ACROSS_ROWS} For a branch, use jnp.where."
            )
        elif kind == "mutable":
            raise UnsupportedModel(f"Site {name!r} is mutable state, which has no density. Pass it as an argument.")
        elif kind == "param" and name in self.messages:
            message["value"] = self.messages[name]["value"]
        elif kind == "param" and message["value"] is not None:
            make_indexable(message)
        elif kind in ("sample", "param", "deterministic"):
            if name in self.messages:
                raise UnsupportedModel(f"Two sites are named {name!r}. Give each its own name.")
            if self._is_rest_of_data(message):
                message["value"] = jnp.full(message["fn"].shape(), jnp.nan)
            else:
                kind = {"sample": self._sample, "param": _param}.get(kind, lambda _: Kind.DETERMINISTIC)(message)
                self.messages[message["name"]] = message | {"kind": kind}

    def _is_rest_of_data(self, message: Message) -> bool:
        """What `obs_mask` leaves out of a site that is no assignment is missing, and needs no site of its own."""
        name = message["name"]
        is_second_half = name.endswith("_unobserved") and name.replace("_unobserved", "_observed") in self.messages
        return is_second_half and message["value"] is None and not message["fn"].has_enumerate_support

    def _note_missing(self, message: Message) -> None:
        name, value = message["name"], message["value"]
        value = self.computed.get(name, value)
        if isinstance(value, np.ndarray) and inputs.has_missing(value):
            self.call.incomplete.add(name)
            message["known"] = ~np.isnan(np.asarray(value))
        message["is_incomplete"] = name in self.call.incomplete

    def _sample(self, message: Message) -> Kind:
        name, distribution = message["name"], message["fn"]
        if isinstance(pieces.unwrapped(distribution), Unit):
            return Kind.FACTOR
        if message["value"] is not None:
            message["value"] = _as_array(self.call, name, message["value"])
            if _are_labels(message):  # The model will index by them, whatever stands where they are unknown.
                message["value"] = jnp.nan_to_num(message["value"], nan=-1).astype(int)
            _check_shape(name, distribution, message["value"].shape)
            self._note_missing(message)
            if message["is_observed"] and not _is_conditioned(message):
                return Kind.OBSERVED
            make_indexable(message)
            return Kind.FIXED
        shape, discrete = (
            distribution.shape(message["kwargs"].get("sample_shape", ())),
            distribution.is_discrete,
        )
        base = pieces.unwrapped(distribution)
        if discrete and not (base.has_enumerate_support and base.event_dim == 0):
            raise UnsupportedModel(
                f"Site {name!r} is an unobserved {pieces.label_of(base)}, whose values cannot be listed and summed"
                " out. Observe it, or draw it from a Categorical over the values that it can take."
            )
        message["value"] = named_input(name, jnp.zeros(shape, int if discrete else float))
        return Kind.ASSIGNMENT if discrete else Kind.LATENT


def use_all_rows(message: Message) -> None:
    """Turn a plate's subsampling off."""
    size, _ = message["args"]
    message.update(args=(size, None), value=jnp.arange(size))


def make_indexable(message: Message) -> None:
    """The model may index a fixed value by an assignment, as it would a sampled one."""
    if isinstance(message["value"], np.ndarray | list):
        with jax.ensure_compile_time_eval():
            message["value"] = jax.device_put(np.asarray(message["value"]).view())


def _is_conditioned(message: Message) -> bool:
    """`handlers.condition` leaves no mark, so each is asked again, under the name that it saw."""
    blank: Message = message | {"value": None, "is_observed": False}
    for handler in primitives._PYRO_STACK:
        if isinstance(handler, handlers.scope):
            blank["name"] = blank["name"].removeprefix(handler.prefix + handler.divider)
        elif isinstance(handler, handlers.condition):
            handler.process_message(blank)
    return bool(blank["is_observed"])


def _param(message: Message) -> Kind:
    initial = message["fn"](*message["args"], **message["kwargs"])
    if initial is None or isinstance(initial, dict):
        raise UnsupportedModel(f"Param {message['name']!r} is not an array. Give it an array as its initial value.")
    is_discrete = message["kwargs"].get("constraint", constraints.real).is_discrete
    message["value"] = named_input(message["name"], jnp.asarray(initial, int if is_discrete else float) + 0)
    return Kind.PARAM


def _are_labels(message: Message) -> bool:
    """Whether these are the known values of an assignment with an `obs_mask`, given as floats."""
    distribution, value = message["fn"], message["value"]
    is_first_half = message["name"].endswith("_observed") and isinstance(distribution, dist.MaskedDistribution)
    if not (is_first_half and distribution.has_enumerate_support and value.dtype.kind == "f"):
        return False
    return isinstance(value, jax.Array) or not (np.nan_to_num(value) % 1).any()


def _as_array(call: Call, name: str, value: Any) -> Array:
    array = call.admit(f"site {name}", value)
    if inputs.is_tabular(array) and call.unreadable:
        raise call.unreadable
    array = array if isinstance(array, jax.Array | np.ndarray) else call.private(np.asarray(array))
    if array.dtype.kind not in "biuf":
        raise DataError(f"Site {name!r} is given values of type {array.dtype}, not numbers. Convert them to numbers.")
    return array


def _check_shape(name: str, distribution: Any, shape: tuple[int, ...]) -> None:
    """NumPyro would broadcast a column against a row, and silently count each value many times."""
    expected = distribution.shape()
    if 0 in shape:
        raise DataError(f"Site {name!r} is given empty data, of shape {shape}. Pass at least one row.")
    padded = (1,) * (len(expected) - len(shape)) + shape
    if shape and any(want not in (1, got) for want, got in zip(expected[::-1], padded[::-1], strict=False)):
        raise DataError(
            f"Site {name!r} is given data of shape {shape}, but its distribution has batch shape"
            f" {distribution.batch_shape} and event shape {distribution.event_shape}. Give the data an axis"
            " for the rows and the right shape for each, or correct the plates and `.to_event`."
        )
    if distribution.event_dim and shape[len(shape) - distribution.event_dim :] != distribution.event_shape:
        raise DataError(
            f"Site {name!r} is given data of shape {shape}, but one value of its distribution has shape"
            f" {distribution.event_shape}. Make the last axes of the data match it."
        )
