"""Run the model forwards: new data, and deterministic sites, for given parameters."""

import copy
import functools
import math
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers, primitives

from ppl_em.backend import Array, Arrays, HostArrays, jit_warm, num_draws, on_host, to_numpy
from ppl_em.graph.nodes import Function
from ppl_em.graph.recording import named_input
from ppl_em.program.program import Program
from ppl_em.tracing import loops
from ppl_em.tracing.admission import Message, is_scan, make_indexable, use_all_rows
from ppl_em.tracing.failures import record_model
from ppl_em.tracing.sites import Kind

REPORTED = "ppl_em_reported"  # Under this key a message may hold what to report in place of its value.
_KEY = "#key"
_LARGEST_DETERMINISTIC = 10_000  # A deterministic site with more entries is taken to be of the size of the data.


def replicate(
    program: Program, draws: HostArrays, rng: np.random.Generator, assignments: Collection[str] = ()
) -> HostArrays:
    """Simulate the observed sites for each draw of the parameters, and return the named `assignments` with them."""
    sites = [program.sites[name] for name in (*program.observed, *assignments)]
    shapes = {site.name: site.value.shape for site in sites if site.kind is not Kind.FACTOR}
    return run_forwards(program, draws, rng, lambda values, _key: Simulator(values, shapes))


def run_forwards(
    program: Program,
    draws: HostArrays,
    rng: np.random.Generator,
    simulator_of: Callable[[Arrays, Array], "Simulator"],
    batch_size: int = 1,
) -> HostArrays:
    """Run the model once for each draw, under `simulator_of(values, key)`, and stack what that handler has drawn.

    Up to `batch_size` draws are run side by side.
    """
    drawn: Arrays = {}

    def run() -> Arrays:
        key = jax.random.wrap_key_data(named_input(_KEY, jnp.zeros(2, jnp.uint32)), impl="threefry2x32")
        values: Arrays = {name: named_input(name, jnp.zeros(x.shape[1:], x.dtype)) for name, x in draws.items()}
        simulator = simulator_of(values, key)
        simulator.drawn = drawn
        with handlers.seed(rng_seed=key), simulator:
            program.call()
        values.clear()  # They would keep the trace alive.
        return dict(drawn)

    function = Function.of(record_model(program.call, run, drawn))
    keys = rng.integers(2**32, size=(num_draws(draws), 2), dtype=np.uint32)
    if batch_size > 1:
        return _in_batches(function, draws | {_KEY: keys}, batch_size)
    return _for_each(function, draws | {_KEY: keys})


def deterministics(program: Program, draws: HostArrays) -> HostArrays:
    """The draws of the deterministic sites that depend on the parameters alone, and are not of the data's size."""
    sites = [site for site in program.sites.values() if site.kind is Kind.DETERMINISTIC]
    small = [site for site in sites if math.prod(site.value.shape) <= _LARGEST_DETERMINISTIC]
    # The graph's input for a site that has a Jacobian is not that site's value.
    known = set(draws) - {name for name, site in program.sites.items() if site.jacobian}
    nodes = {site.name: site.value for site in small if site.value.sources and site.value.sources <= known}
    return _for_each(Function.of(nodes), draws) if nodes else {}


def _in_batches(function: Function, draws: HostArrays, largest: int) -> HostArrays:
    """Apply the function to each draw, in batches of one size. The first draws fill up the last batch."""
    count = num_draws(draws)
    num_batches = math.ceil(count / largest)
    size = math.ceil(count / num_batches)
    taken = np.resize(np.arange(count), (num_batches, size))
    found = to_numpy(_for_each_batch(function, {name: each[taken] for name, each in draws.items()}))
    return {name: each.reshape(taken.size, *each.shape[2:])[:count] for name, each in found.items()}


@jit_warm
def _for_each_batch(function: Function, batches: Arrays) -> Any:
    return jax.lax.map(jax.vmap(function), batches)


@functools.partial(on_host, otherwise=jit_warm)
def _for_each(function: Function, draws: Arrays) -> Any:
    return jax.lax.map(function, draws)


def _reported(message: Message) -> Array:
    return message[REPORTED if REPORTED in message else "value"]


class Simulator(primitives.Messenger):
    """Gives some sites their `values`, and draws anew those in `shapes`. Inside a loop, `step` is its index."""

    def __init__(self, values: Arrays, shapes: dict[str, tuple[int, ...]]) -> None:
        super().__init__()
        self.values = values
        self.shapes = shapes
        self.step: Array | None = None
        self.drawn: dict[str, Array] = {}

    def process_message(self, message: Message) -> None:
        name = message.get("name", "")
        is_sample = message["type"] == "sample"
        if is_scan(message):
            loops.intercept(message, self._in_step, self._report)
        elif message["type"] == "plate":
            use_all_rows(message)
        elif name in self.shapes:
            if is_sample:  # Otherwise it is the report of a loop's draws.
                self._draw(message)
        elif name in self.values:
            message["value"] = self._of_step(self.values[name]) if is_sample else self.values[name]
        elif message["type"] in ("sample", "param"):
            self._leave(message)

    def postprocess_message(self, message: Message) -> None:
        if message["type"] in ("sample", "deterministic") and message["name"] in self.shapes and self.step is None:
            self.drawn[message["name"]] = _reported(message)

    def _draw(self, message: Message) -> None:
        """Have the whole of a site drawn anew."""
        shape = self.shapes[message["name"]]
        first_axis = 0 if self.step is None else 1  # One step has no axis for time.
        batch_shape = shape[first_axis : len(shape) - message["fn"].event_dim]
        message.update(fn=message["fn"].expand(batch_shape), value=None, is_observed=False)
        message["kwargs"]["sample_shape"] = ()

    def _leave(self, message: Message) -> None:
        """Let a site keep the value that the model gives it."""
        make_indexable(message)

    def _of_step(self, values: Array) -> Array:
        """Inside a loop, this step's part of a site's values. Outside it, all of them."""
        return values if self.step is None else jnp.asarray(values)[self.step]

    def _in_step(self, step: Array) -> "Simulator":
        """The same handler, for one step of a loop."""
        other = copy.copy(self)
        other.step = step
        return other

    def _report(self, name: str, site: Message) -> None:
        """Declare one step's draw as a deterministic site, which NumPyro stacks over the loop."""
        if site["name"] in self.shapes:
            primitives.deterministic(name, _reported(site))
