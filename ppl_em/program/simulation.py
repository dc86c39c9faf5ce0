"""Run the model forwards: new data, and deterministic sites, for given parameters."""

import functools
import math
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers, primitives

from ppl_em.backend import Array, Arrays, HostArrays, jit_warm, num_draws, to_numpy
from ppl_em.graph.nodes import Function
from ppl_em.graph.recording import named_input
from ppl_em.program.program import Program
from ppl_em.tracing import loops
from ppl_em.tracing.admission import Message, is_scan, make_indexable, use_all_rows
from ppl_em.tracing.failures import record_model
from ppl_em.tracing.sites import Kind

_KEY = "#key"
_LARGEST_DETERMINISTIC = 10_000  # A deterministic site with more entries is taken to be of the size of the data.


def replicate(
    program: Program, draws: HostArrays, rng: np.random.Generator, assignments: Collection[str] = ()
) -> HostArrays:
    """Simulate the observed sites for each draw of the parameters, and return the named `assignments` with them."""
    sites = [program.sites[name] for name in (*program.observed, *assignments)]
    shapes = {site.name: site.value.shape for site in sites if site.kind is not Kind.FACTOR}
    simulator = _Simulator({}, shapes)

    def run() -> Arrays:
        key = jax.random.wrap_key_data(named_input(_KEY, jnp.zeros(2, jnp.uint32)), impl="threefry2x32")
        simulator.values = {name: named_input(name, jnp.zeros(x.shape[1:], x.dtype)) for name, x in draws.items()}
        with handlers.seed(rng_seed=key), simulator:
            program.call()
        simulator.values = {}  # They would keep the trace alive.
        return dict(simulator.drawn)

    function = Function.of(record_model(program.call, run, simulator.drawn))
    keys = rng.integers(2**32, size=(num_draws(draws), 2), dtype=np.uint32)
    return to_numpy(_for_each(function, draws | {_KEY: keys}))


def deterministics(program: Program, draws: HostArrays) -> HostArrays:
    """The draws of the deterministic sites that depend on the parameters alone, and are not of the data's size."""
    sites = [site for site in program.sites.values() if site.kind is Kind.DETERMINISTIC]
    small = [site for site in sites if math.prod(site.value.shape) <= _LARGEST_DETERMINISTIC]
    # The graph's input for a site that has a Jacobian is not that site's value.
    known = set(draws) - {name for name, site in program.sites.items() if site.jacobian}
    nodes = {site.name: site.value for site in small if site.value.sources and site.value.sources <= known}
    return to_numpy(_for_each(Function.of(nodes), draws)) if nodes else {}


@jit_warm
def _for_each(function: Function, draws: Arrays) -> Any:
    return jax.lax.map(function, draws)


class _Simulator(primitives.Messenger):
    """Gives some sites their `values`, and draws anew those in `shapes`. Inside a loop, `step` is its index."""

    def __init__(self, values: Arrays, shapes: dict[str, tuple[int, ...]], step: Array | None = None) -> None:
        super().__init__()
        self.values = values
        self.shapes = shapes
        self.step = step
        self.drawn: dict[str, Array] = {}

    def process_message(self, message: Message) -> None:
        name = message.get("name", "")
        is_step = self.step is not None and message["type"] == "sample"
        if is_scan(message):
            loops.intercept(message, functools.partial(_Simulator, self.values, self.shapes), self._report)
        elif message["type"] == "plate":
            use_all_rows(message)
        elif name in self.values:
            message["value"] = self.values[name][self.step] if is_step else self.values[name]
        elif name in self.shapes and message["type"] == "sample":
            shape = self.shapes[name]
            first_axis = 1 if is_step else 0  # One step has no axis for time.
            batch_shape = shape[first_axis : len(shape) - message["fn"].event_dim]
            message.update(fn=message["fn"].expand(batch_shape), value=None, is_observed=False)
            message["kwargs"]["sample_shape"] = ()
        elif message["type"] in ("sample", "param"):
            make_indexable(message)

    def postprocess_message(self, message: Message) -> None:
        if message["type"] in ("sample", "deterministic") and message["name"] in self.shapes and self.step is None:
            self.drawn[message["name"]] = message["value"]

    def _report(self, name: str, site: Message) -> None:
        """Declare one step's draw as a deterministic site, which NumPyro stacks over the loop."""
        if site["name"] in self.shapes:
            primitives.deterministic(name, site["value"])
