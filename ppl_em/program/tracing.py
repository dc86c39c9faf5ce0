"""Run a model once, abstractly, and note each of its sites."""

import re
import traceback
from collections.abc import Callable
from dataclasses import replace
from enum import Enum
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers, primitives
from numpyro.distributions import constraints
from numpyro.distributions.distribution import Unit

from ppl_em.errors import DataError, UnsupportedModel
from ppl_em.families.natural import ConjugatePrior, Member, interior_point
from ppl_em.program import inputs, missing, pieces, validation
from ppl_em.program.arguments import Call
from ppl_em.program.graph import fold, inputs_of, substitute
from ppl_em.program.pieces import Piece
from ppl_em.program.recording import end_of_model, named_input, record
from ppl_em.runtime import Array, pytree, static

T = TypeVar("T")
Message = dict[str, Any]
ACROSS_ROWS = (
    "EM here needs rows that are independent given the parameters. For a hidden Markov model or another"
    " chain, use a library built for sequences, or NumPyro's NUTS with enumeration."
)


class Kind(Enum):
    LATENT = "latent"
    PARAM = "param"
    ASSIGNMENT = "assignment"
    OBSERVED = "observed"
    FIXED = "fixed"  # By `handlers.condition` or `handlers.substitute`: data or a parameter.
    FACTOR = "factor"
    DETERMINISTIC = "deterministic"


@pytree
class Site:
    """What the trace says of one site. After recording, each array is a node."""

    name: str = static()
    kind: Kind = static()
    plates: tuple[tuple[int, str], ...] = static()  # (axis of the value, name)
    event_names: tuple[str, ...] = static()  # From `infer={"event_dims": ...}`, as ArviZ reads it.
    value: Array
    support: Any = None
    scale: Array | None = None
    seen: Array | None = None  # Which of the batch's entries count whole.
    cells: Array | None = None  # Which cells of an observed value are neither missing nor masked,
    mean: Array | None = None  # and the mean of each cell given those.
    is_masked: bool = static(default=False)  # By the model itself.
    piece: Piece | None = None
    choices: Array | None = None  # The values that an assignment can take.
    hidden: "Site | None" = None  # The assignment inside a mixture distribution,
    components: tuple[Piece, ...] = ()  # and the site's density given that assignment.
    moments: tuple[Array, Array] | None = None  # The prior's mean and variance.
    arguments: dict[str, tuple[Any, Array]] | None = None  # Each parameter's constraint and value.

    @property
    def is_unknown(self) -> bool:
        return self.kind in (Kind.LATENT, Kind.PARAM)

    @property
    def is_data(self) -> bool:
        """Whether its value is given, and depends on no unknown."""
        return self.kind in (Kind.OBSERVED, Kind.FIXED) and self.value.sources == {self.name}


def observed_value(site: Site) -> np.ndarray:
    return fold(with_data(site.value, site.name))


def with_data(tree: T, name: str) -> T:
    data = inputs_of(tree).get(name)
    return substitute(tree, {} if data is None or data.stands_for is None else {name: data.stands_for})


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
        return [_describe(message) for message in reader.messages.values()]

    return record_model(call, run, reader.messages)


def record_model(call: Call, run: Callable[[], Any], passed: dict[str, Any]) -> Any:
    """`record`, with JAX's and NumPyro's failures put in the user's terms. `passed` holds the sites so far."""

    def guarded() -> Any:
        try:
            with validation.deferred():
                return run()
        except (DataError, UnsupportedModel):
            raise
        except (TypeError, ValueError, IndexError, AssertionError, NotImplementedError) as error:
            raise _translated(error, call, next(reversed(passed), None)) from None
        finally:
            passed.clear()  # Its tracers would keep the trace alive.

    return record(guarded, call.adopt)


def _translated(error: Exception, call: Call, last_site: str | None) -> Exception:
    frames = traceback.extract_tb(error.__traceback__)
    own = [f for f in frames if not any(f"/{p}/" in f.filename for p in ("site-packages", "dist-packages", "ppl_em"))]
    own = own or [f for f in frames if "/models/" in f.filename]
    line = f", at `{own[-1].line}`" if own and own[-1].line else ""
    where = _after(last_site) + line
    cause = str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
    if call.unreadable and not isinstance(error, jax.errors.JAXTypeError):
        return call.unreadable
    if any(hasattr(argument, "to_numpy") for argument in [*call.args, *call.kwargs.values()]):
        return DataError(f"The model failed {where}: {cause}. Take each column as an array, with .to_numpy().")
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return UnsupportedModel(
            f"The model uses an unknown value as a plain Python or NumPy one {where}: {cause}. Use jax.numpy"
            " on sampled values: jnp.where in place of `if`, and jnp.asarray(table)[z] in place of table[z]."
        )
    if isinstance(error, NotImplementedError):
        return UnsupportedModel(f"The model cannot be read {where}: {cause}. Use another distribution there.")
    if isinstance(error, TypeError) and last_site is None and "argument" in cause:
        return TypeError(f"{cause}. Pass the model's own arguments after rng_key.")
    call.check_arguments()
    if isinstance(error, ValueError) and own and frames[-1] is own[-1] and "raise" in (own[-1].line or ""):
        names = next((names for names in call.columns.values() if names), [])
        return DataError(
            re.sub(
                r"(?<=column )\d+", lambda j: repr(names[int(j[0])]) if int(j[0]) < len(names) else j[0], f"{cause}."
            )
        )
    shapes = [np.shape(a) for a in [*call.args, *call.kwargs.values()] if hasattr(a, "shape")]
    return DataError(
        f"The model failed on these data {where}: {cause}. Its array arguments have shapes {shapes};"
        " check their shapes and values against what the model expects."
    )


def _after(site: str | None) -> str:
    return "before its first site" if site is None else f"after site {site!r}"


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
            raise UnsupportedModel(
                f"The model samples inside NumPyro's `scan` or `cond`, {_after(next(reversed(self.messages), None))}."
                f" {ACROSS_ROWS} For a branch, use jnp.where."
            )
        elif kind == "mutable":
            raise UnsupportedModel(f"Site {name!r} is mutable state, which has no density. Pass it as an argument.")
        elif kind == "param" and name in self.messages:
            message["value"] = self.messages[name]["value"]
        elif kind in ("sample", "param", "deterministic"):
            if name in self.messages:
                raise UnsupportedModel(f"Two sites are named {name!r}. Give each its own name.")
            if self._is_rest_of_data(message):
                message["value"] = jnp.full(message["fn"].shape(), jnp.nan)
            elif kind != "param" or message["value"] is None:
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
            if message["is_observed"] and not is_conditioned(name):
                return Kind.OBSERVED
            if isinstance(message["value"], np.ndarray):  # The model may index it, as it would a sampled value.
                with jax.ensure_compile_time_eval():
                    message["value"] = jax.device_put(message["value"].view())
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


def is_conditioned(name: str) -> bool:
    # `handlers.condition` leaves no mark on the message.
    return any(isinstance(h, handlers.condition) and name in (h.data or ()) for h in primitives._PYRO_STACK)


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


def _describe(message: Message) -> Site:
    name, kind, value = message["name"], message["kind"], message["value"]
    if kind is Kind.DETERMINISTIC:
        shape = value.shape if isinstance(value, jax.Array | np.ndarray) else ()
        depth = max((-frame.dim for frame in message["cond_indep_stack"]), default=0)
        return Site(
            name,
            kind,
            _plates(message, shape[:depth]),
            (),
            value if shape or isinstance(value, jax.Array) else 0.0,
        )
    if kind is Kind.PARAM:
        support = message["kwargs"].get("constraint", constraints.real)
        return Site(name, kind, _plates(message, value.shape[: value.ndim - support.event_dim]), (), value, support)
    distribution, base = message["fn"], pieces.unwrapped(message["fn"])
    interior = None
    if isinstance(own := getattr(base, "component_distribution", base), Member | ConjugatePrior):
        interior = interior_point(
            own.definition, own.theta.shape[-1] if isinstance(own, Member) else own.phi.shape[-1], name
        )
    cells = mean = masked = None
    if kind in (Kind.OBSERVED, Kind.FIXED):
        shape, given = jnp.broadcast_shapes(value.shape, distribution.shape()), value
        value = jnp.broadcast_to(named_input(name, given), shape)
        cells = masked = missing.unmasked_cells(distribution)
        if message["is_incomplete"]:
            present = jnp.broadcast_to(~jnp.isnan(given), shape)
            cells = present if masked is None else present & masked
        if cells is not None:
            cells = jnp.broadcast_to(cells, shape)
            mean = jnp.broadcast_to(missing.conditional_mean(distribution, value, cells), shape)
        if message["is_incomplete"]:
            distribution = missing.restricted(name, distribution, present, message.get("known"))
    batch = jnp.broadcast_shapes(value.shape[: value.ndim - distribution.event_dim], distribution.batch_shape)
    event_names = tuple(message["infer"].get("event_dims", ()))
    site = Site(name, kind, _plates(message, batch), event_names, value, scale=message["scale"])
    if kind is Kind.FACTOR:
        return replace(site, piece=Piece(name, "factor", distribution.log_prob(value), None))
    site = replace(
        site,
        support=distribution.support,
        seen=pieces.mask_of(distribution),
        cells=cells,
        mean=mean,
        is_masked=masked is not None,
        arguments=validation.constrained_arguments(base),
    )
    if kind is Kind.ASSIGNMENT:
        choices = base.enumerate_support(False).reshape(-1)
        return replace(site, choices=choices, piece=pieces.assignment_piece(name, distribution, value, len(choices)))
    if kind is Kind.LATENT:
        piece = pieces.plain_piece(name, distribution, value)
        if interior is not None:  # Its prior's moments are unknown, and zero may be outside its domain.
            return replace(
                site, piece=piece, moments=(jnp.broadcast_to(interior, value.shape), jnp.full(value.shape, 0.1))
            )
        return replace(site, piece=piece, moments=None if base.event_dim > 1 else _moments(base, value.shape))
    site = replace(site, piece=pieces.plain_piece(name, distribution, value, is_data=True))
    if size := pieces.num_components(distribution):
        choice = named_input(f"{name}/component", jnp.zeros(batch, int))
        hidden = Site(f"{name}/component", Kind.ASSIGNMENT, site.plates, (), choice, choices=np.arange(size))
        return replace(site, hidden=hidden, components=pieces.mixture_pieces(name, distribution, value, choice))
    return site


def _plates(message: Message, batch: tuple[int, ...]) -> tuple[tuple[int, str], ...]:
    frames = [f for f in message["cond_indep_stack"] if -f.dim <= len(batch) and batch[f.dim] == f.size]
    return tuple(sorted((len(batch) + frame.dim, frame.name) for frame in frames))


def _moments(distribution: Any, shape: tuple[int, ...]) -> tuple[Array, Array] | None:
    """Only a hint of where to start, so a distribution without them is no fault."""
    try:
        with np.errstate(all="ignore"):
            mean, variance = (jnp.asarray(m, float) for m in (distribution.mean, distribution.variance))
        return jnp.broadcast_to(mean, shape), jnp.broadcast_to(variance, shape)
    except (NotImplementedError, ArithmeticError, TypeError, ValueError):
        return None
