"""Run a model once, abstractly, and note each of its sites."""

import itertools
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers, primitives
from numpyro.distributions import biject_to, constraints

from ppl_em.backend import Array, Arrays, private
from ppl_em.errors import DataError, UnsupportedModel
from ppl_em.graph.nodes import fold, inputs_of, sources_of
from ppl_em.graph.recording import PROVISIONAL, end_of_model, named_input
from ppl_em.graph.short_loops import with_searches_written_out
from ppl_em.tracing import conversion, pieces
from ppl_em.tracing.admission import Message, admit, is_fixed, is_scan
from ppl_em.tracing.arguments import Call
from ppl_em.tracing.blocked import BlockedDraws, hidden_loop
from ppl_em.tracing.counts import is_unbounded_count, summed_values
from ppl_em.tracing.data_checks import FEWEST_COPIES, check_size
from ppl_em.tracing.describing import describe
from ppl_em.tracing.failures import after_site, record_model
from ppl_em.tracing.loops import Loop
from ppl_em.tracing.sites import Kind, Site, site_and_lag
from ppl_em.tracing.supports import base_constraint, check_support, is_real, support_of
from ppl_em.tracing.unrolling import Scan, unrolled

_UNOBSERVED_SUFFIX = "_unobserved"  # This ends the name that NumPyro gives to the values that `obs_mask` hides.
ACROSS_ROWS = (
    "EM here needs rows that are independent given the parameters, or that form a chain. Write a hidden Markov model"
    " with numpyro.contrib.control_flow.scan."
)


def trace_sites(call: Call) -> list[Site]:
    """Trace the model, and give its sites. If the first trace has any `_Findings`, the model is traced again."""
    sites = _trace(call, _Findings())
    check_size(sites, FEWEST_COPIES)  # This comes first, as the findings need values to be computed.
    findings = _Findings(_computed_with_missing(call, sites), _hidden_and_used(sites))
    return _trace(call, findings) if findings.computed or findings.used else sites


def _computed_with_missing(call: Call, sites: list[Site]) -> dict[str, np.ndarray]:
    """The observed values that the model computes with JAX, and that turn out to have missing cells."""
    in_steps = {site.name for site in sites if site.scan}
    nodes = {}
    for site in sites:
        if site.is_data and site.name not in call.incomplete:
            node = inputs_of(site.value)[site.name].stands_for
            if node and (node.op or site.name in in_steps) and node.dtype.kind == "f":
                nodes[site.name] = node
    return {name: value for name, value in fold(nodes).items() if conversion.has_missing(value)}


def _hidden_and_used(sites: list[Site]) -> frozenset[str]:
    """The names of the values that `obs_mask` hides, that have no site, and on which some density depends."""
    used = {site_and_lag(name)[0] for name in sources_of([site.piece for site in sites])}
    hidden = {name for name in used if name.endswith(_UNOBSERVED_SUFFIX)}
    return frozenset(hidden - {site.name for site in sites})


class _Findings(NamedTuple):
    """What only a finished trace shows, and the next trace must know from its start.

    Attributes:
        computed: The observed values that the model computes with JAX and that have missing cells, by site.
        used: The names of the values that `obs_mask` hides and a later site uses.
    """

    computed: Mapping[str, np.ndarray] = {}
    used: frozenset[str] = frozenset()


def _trace(call: Call, findings: _Findings) -> list[Site]:
    draws = BlockedDraws()
    sites, scans = _record(call, findings, draws)
    if draws.are_marked:
        draws.refuse_if_used(sites, scans)
        # A deterministic site may still use the marked keys, so the model is recorded again with real ones.
        sites, scans = _record(call, findings, primitives.Messenger())
    return with_searches_written_out(unrolled(sites, scans))


def _record(call: Call, findings: _Findings, around: primitives.Messenger) -> tuple[list[Site], list[Scan]]:
    reader = _Reader(call, findings)

    def run() -> tuple[list[Site[Array]], list[Scan[Array]]]:
        with handlers.seed(rng_seed=0), around, reader:
            call()
        end_of_model()
        scans, reader.scans = reader.scans, []
        return [describe(message) for message in reader.messages.values()], scans

    return record_model(call, run, reader.messages)


class _Reader(primitives.Messenger):
    """A handler that notes each site, and gives each unknown a named input as its value, so nothing is sampled."""

    def __init__(self, call: Call, findings: _Findings) -> None:
        super().__init__()
        self.call = call
        self.findings = findings
        self.messages: dict[str, Message] = {}
        self.scans: list[Scan[Array]] = []
        self._left_out: list[str] = []
        self._is_in_step = False

    def process_message(self, message: Message) -> None:
        kind, name = message["type"], message.get("name")
        if kind == "sample" and message.get(private.DONE_IN_LOOP) and not self._is_in_step:
            raise hidden_loop(message["name"])
        admit(self.call, message)
        if is_scan(message):
            message["value"] = self._scan(Loop.of(message))
        elif kind == "control_flow":
            where = after_site(next(reversed(self.messages), None))
            raise UnsupportedModel(f"The model samples inside NumPyro's `cond`, {where}. For a branch, use jnp.where.")
        if kind == "mutable":
            raise UnsupportedModel(f"Site {name!r} is mutable state, which has no density. Pass it as an argument.")
        if kind == "param" and name in self.messages:
            message["value"] = self.messages[name]["value"]
        elif kind in ("sample", "deterministic") or (kind == "param" and message["value"] is None):
            if name in self.messages:
                raise UnsupportedModel(f"Two sites are named {name!r}. Give each its own name.")
            if self._is_missing(message):
                self._leave_out(message)
            else:
                self.messages[message["name"]] = self._with_kind(message)

    def _with_kind(self, message: Message) -> Message:
        """Give an unknown its input, and return a copy of the message that also holds the site's `Kind`."""
        if message["type"] == "sample":
            kind = self._sample(message)
        elif message["type"] == "param":
            kind = _param(message)
        else:
            kind = Kind.DETERMINISTIC
        return message | {"kind": kind}

    def _scan(self, loop: Loop) -> Any:
        """Record one step of a loop on provisional inputs, and return a result shaped as NumPyro's `scan` expects."""
        number = len(self.scans)
        before = {*self.messages, *self._left_out}

        def inputs(role: str, tree: Any, shape: Callable[[Array], tuple[int, ...]]) -> tuple[Any, Arrays]:
            """Make an input for each leaf. Returns the tree of inputs, and the leaves by their inputs' names."""
            leaves, structure = jax.tree.flatten(tree)
            named = {f"{PROVISIONAL}{number}/{role}/{index}": leaf for index, leaf in enumerate(leaves)}
            found = [named_input(name, jnp.zeros(shape(leaf), leaf.dtype)) for name, leaf in named.items()]
            return jax.tree.unflatten(structure, found), named

        (index, x), xs = inputs("x", (jnp.arange(loop.length), loop.xs), lambda each: each.shape[1:])
        carry, initial = inputs("carry", loop.initial, jnp.shape)
        self._is_in_step = True
        carry, ys = loop.step(index, carry, x)
        self._is_in_step = False
        ys, emitted = inputs("y", ys, lambda each: (loop.length, *each.shape))
        last, carried = inputs("last", carry, jnp.shape)
        sites = tuple(name for name in [*self.messages, *self._left_out] if name not in before)
        scan = Scan(
            plate=self._unused_plate_name(),
            length=loop.length,
            sites=sites,
            xs=xs,
            initial=initial,
            carried=dict(zip(initial, carried.values(), strict=True)),
            emitted=emitted,
            last=tuple(zip(carried, initial, strict=True)),
        )
        self.scans.append(scan)
        # NumPyro unpacks this as ((step count, random key, last carry), (the steps' trace, stacked outputs)).
        return (loop.length, None, last), (SimpleNamespace(trace={}), ys)

    def _unused_plate_name(self) -> str:
        """The first of "time", "time_2", "time_3" and so on that names no plate, site or earlier loop."""
        taken = {*self.messages, *(scan.plate for scan in self.scans)}
        for message in self.messages.values():
            taken.update(frame.name for frame in message["cond_indep_stack"])
        candidates = itertools.chain(["time"], (f"time_{number}" for number in itertools.count(2)))
        return next(name for name in candidates if name not in taken)

    def _is_missing(self, message: Message) -> bool:
        """Whether the message is for values that `obs_mask` hides, and that need no site of their own.

        They need one only if they are an assignment that a later site uses.
        """
        name = message["name"]
        if not name.endswith(_UNOBSERVED_SUFFIX):
            return False
        observed_name = name.removesuffix(_UNOBSERVED_SUFFIX) + "_observed"
        if observed_name not in self.messages or message["value"] is not None:
            return False
        return not (name in self.findings.used and message["fn"].has_enumerate_support)

    def _leave_out(self, message: Message) -> None:
        """Give a placeholder to the values that `obs_mask` hides, and make no site for them."""
        name, shape = message["name"], message["fn"].shape()
        self._left_out.append(name)
        if name in self.findings.used:
            # The use is harmless if the later site masks those rows too, which `checks/witness.py` tests.
            self.call.hidden_and_used.add(name)
            message["value"] = message["fn"].support.feasible_like(jnp.zeros(shape))
        else:
            message["value"] = named_input(name, jnp.zeros(shape, int if message["fn"].is_discrete else float))

    def _note_missing(self, message: Message) -> None:
        name, value = message["name"], message["value"]
        value = self.findings.computed.get(name, value)
        if not private.is_traced(value) and conversion.has_missing(np.asarray(value)):
            self.call.incomplete.add(name)
            message["known"] = ~np.isnan(np.asarray(value))
        message["is_incomplete"] = name in self.call.incomplete

    def _sample(self, message: Message) -> Kind:
        """Check a sample site and return its `Kind`. If it has no value, give it a named input."""
        name, distribution = message["name"], message["fn"]
        if pieces.is_factor(distribution):
            return Kind.FACTOR
        check_support(name, distribution, is_observed=message["value"] is not None)
        if message["value"] is not None:
            _check_shape(name, distribution, message["value"].shape)
            self._note_missing(message)
            return Kind.FIXED if is_fixed(message) else Kind.OBSERVED
        shape = distribution.shape(message["kwargs"].get("sample_shape", ()))
        discrete = distribution.is_discrete
        base = pieces.unwrapped(distribution)
        if discrete and is_unbounded_count(base):
            message["lowest"] = summed_values(name, base, self.call.integration.ranges)
        elif discrete and not (base.has_enumerate_support and base.event_dim == 0):
            raise UnsupportedModel(
                f"Site {name!r} is an unobserved {pieces.label_of(base)}, whose values cannot be listed and summed"
                " out. Observe it, or draw it from a Categorical over the values that it can take."
            )
        integration = self.call.integration
        if name in integration.sites and name != integration.blends and not discrete:
            return _integrated(message, shape)
        message["value"] = named_input(name, jnp.zeros(shape, int if discrete else float))
        return Kind.ASSIGNMENT if discrete else Kind.LATENT


def _integrated(message: Message, shape: tuple[int, ...]) -> Kind:
    """Give a site that is integrated out an unconstrained input, so that its integrals run over all the reals."""
    support = base_constraint(support_of(message["fn"]))
    try:
        if isinstance(support, type(constraints.circular)):
            raise NotImplementedError
        transform = biject_to(support)
    except NotImplementedError:
        raise UnsupportedModel(
            f"Site {message['name']!r} has a value for each row or group, with the support {type(support).__name__},"
            " over which it cannot be integrated. Reparameterize it, or use NumPyro's NUTS or SVI."
        ) from None
    free = named_input(message["name"], jnp.zeros(transform.inverse_shape(shape)))
    message.update(value=transform(free), free=free, transform=None if is_real(support) else transform)
    return Kind.INTEGRATED


def _param(message: Message) -> Kind:
    """Give a `param` site a named input that stands for its initial value."""
    initial = message["fn"](*message["args"], **message["kwargs"])
    if initial is None or isinstance(initial, dict):
        raise UnsupportedModel(f"Param {message['name']!r} is not an array. Give it an array as its initial value.")
    is_discrete = message["kwargs"].get("constraint", constraints.real).is_discrete
    message["value"] = named_input(message["name"], jnp.asarray(initial, int if is_discrete else float) + 0)
    return Kind.PARAM


def _check_shape(name: str, distribution: Any, shape: tuple[int, ...]) -> None:
    """Refuse data of the wrong shape. NumPyro would broadcast a column against a row, and count values many times."""
    expected = distribution.shape()
    if 0 in shape:
        raise DataError(f"Site {name!r} is given empty data, of shape {shape}. Pass at least one row.")
    padded = (1,) * (len(expected) - len(shape)) + shape
    lengths_from_right = zip(expected[::-1], padded[::-1], strict=False)
    if shape and any(want not in (1, got) for want, got in lengths_from_right):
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
