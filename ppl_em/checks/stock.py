"""Call the model under NumPyro's own `substitute` and `trace`, and take each site's log density."""

import functools
import math
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions import biject_to, constraints

from ppl_em.backend import Array, Arrays, HostArrays, jit_hot, private, releasing
from ppl_em.checks import interpreter, stock_scan
from ppl_em.checks.marginals import log_marginal, own_mask
from ppl_em.tracing import admission, numpyro_validation
from ppl_em.tracing.arguments import Call
from ppl_em.tracing.supports import base_constraint, support_of

# For a value that nothing should depend on. Some lie on either side of any threshold.
_ARBITRARY = np.resize([1, -1, 1], 61) * np.round(np.geomspace(0.01, 1e6, 61), 1)[np.arange(61) * 23 % 61]
_SLACK = 1e-9
_HEARD, _FREE = "#heard", "#free"


class Testimony(NamedTuple):
    log_densities: HostArrays  # With their scales, and not summed.
    unjudged: HostArrays  # The entries whose density NumPyro cannot give, for the sites that have any.
    invalid: dict[tuple[str, str], np.ndarray]  # For a site and a demand on its parameters, whether that is not met.


class Stock:
    """The `wanted` sites' log densities, as a function of values like the `examples`.

    Attributes:
        sites: The names of all the sites that have a density.
        largest: The size of the largest array that is computed.
        has_float32: Whether any of them is in less than double precision.
    """

    def __init__(self, call: Call, examples: HostArrays, wanted: Collection[str]) -> None:
        self.sites: list[str] = []
        traced, shapes = jax.make_jaxpr(lambda v: self._testimony(call, v, wanted), return_shape=True)(examples)
        self._structure = jax.tree.structure(shapes)
        self._jaxpr, self._constants = _pruned(traced, call)
        with releasing(traced.consts):
            del traced
        self._interpreter = interpreter.Interpreter(self._jaxpr)
        arrays = [each for each in _arrays(self._jaxpr.eqns) if hasattr(each, "dtype")]
        self.largest = max((math.prod(each.shape) for each in arrays), default=0)
        self.has_float32 = any(each.dtype in (np.float16, np.float32, np.complex64) for each in arrays)

    def by_numpy(self, values: HostArrays) -> Testimony:
        found = self._interpreter(*self._constants, *jax.tree.leaves(values))
        return jax.tree.unflatten(self._structure, found)

    def by_jax(self, values: HostArrays) -> Testimony:
        given = zip(self._constants, self._jaxpr.invars, strict=False)
        constants = [each.astype(var.aval.dtype) if isinstance(each, np.ndarray) else each for each, var in given]
        run = jit_hot(lambda inputs: private.EVAL_JAXPR.get()(self._jaxpr, [], *inputs))
        return jax.tree.unflatten(self._structure, map(np.asarray, run([*constants, *jax.tree.leaves(values)])))

    def _testimony(self, call: Call, values: Arrays, wanted: Collection[str]) -> Testimony:
        found: Any = Testimony({}, {}, {})  # Of tracers, until it is evaluated.
        with numpyro_validation.deferred(_has_exact_test), handlers.seed(rng_seed=0):
            with handlers.trace() as trace, _Given(call, values):
                call()
            sites = {name: site for name, site in trace.items() if site["type"] == "sample"}
            self.sites = list(sites)
            for name in sites.keys() & set(wanted):
                site = sites[name]
                # In a loop it was heard step by step, and a factor stands for it.
                log_prob, unjudged, invalid = (
                    trace[name + _HEARD]["value"] if name + _HEARD in trace else _heard(call, site)
                )
                log_prob = site["fn"].log_prob(site["value"]) if name + _HEARD in trace else log_prob
                found.log_densities[name] = log_prob if site["scale"] is None else _scaled(log_prob, site["scale"])
                found.unjudged.update({} if unjudged is None else {name: unjudged})
                found.invalid.update({(name, demand): flags.any() for demand, flags in invalid.items()})
        return found


def _heard(call: Call, site: admission.Message) -> tuple[Array, Array | None, Arrays]:
    """Its log density, the entries that cannot be judged, and whether each demand on its parameters is not met."""
    name, distribution = site["name"], site["fn"]
    seen = ~jnp.isnan(site["value"]) if name in call.incomplete else None
    log_prob, unjudged = log_marginal(distribution, site["value"], seen)
    if name in call.integration.sites:
        distribution = distribution if distribution.batch_shape else _by_entry(distribution)
        log_prob = _unconstrained_density(distribution, site["infer"][_FREE])
    return (
        log_prob,
        unjudged,
        {key: jnp.any(~is_met & (log_prob != 0)) for key, is_met in _demands(distribution).items()},
    )


class _Given(handlers.substitute):
    """Gives the unknowns their `values`, and takes those that the model supplies as a fit takes them."""

    def __init__(self, call: Call, values: Arrays, step: Array | None = None) -> None:
        super().__init__(substitute_fn=self._value)
        self.call, self.values, self.step = call, values, step

    def process_message(self, message: admission.Message) -> None:
        if admission.is_scan(message):
            stock_scan.listen(message, functools.partial(_Given, self.call, self.values), self._report)
            return
        admission.admit(self.call, message)
        message.pop(private.DONE_IN_LOOP, None)
        super().process_message(message)

    def _value(self, site: admission.Message) -> Array | None:
        if site["type"] not in ("sample", "param") or site["value"] is not None:
            return None
        value = self.values.get(site["name"])
        if site["type"] == "param":
            return value
        return _value(
            site, value if value is None or self.step is None else value[self.step], self.call.integration.sites
        )

    def _report(self, name: str, site: admission.Message) -> None:
        log_prob, *others = _heard(self.call, site)
        numpyro.factor(name, log_prob if site["scale"] is None else _scaled(log_prob, site["scale"]))
        numpyro.deterministic(name + _HEARD, (None, *others))


def _value(site: admission.Message, value: Array | None, unconstrained: Collection[str]) -> Array | None:
    shape, support = site["fn"].shape(site["kwargs"].get("sample_shape", ())), site["fn"].support
    if value is not None:
        if site["name"] in unconstrained:
            site["infer"], value = site["infer"] | {_FREE: value}, _bijection(site["fn"])(value)
        if value.shape != shape:
            raise ValueError(f"site {site['name']!r} has shape {shape}, and not {value.shape}")
        return value
    # What `obs_mask` hides, or a site that is not fitted.
    dtype = int if support.is_discrete else float
    feasible, arbitrary = support.feasible_like(jnp.zeros(shape)), jnp.resize(_ARBITRARY.astype(dtype), shape)
    if _elementary(support).event_dim:
        return jnp.asarray(feasible, dtype)
    return jnp.where(_elementary(support)(arbitrary), arbitrary, feasible).astype(dtype)


def _bijection(distribution: Any) -> Any:
    return biject_to(base_constraint(support_of(distribution)))


def _by_entry(distribution: Any) -> Any:
    """Without the `.to_event` that has joined its rows."""
    while isinstance(distribution, dist.Independent):
        distribution = distribution.base_dist
    return distribution


def _unconstrained_density(distribution: Any, free: Array) -> Array:
    """With the Jacobian."""
    transform = _bijection(distribution)
    log_prob, log_det = distribution.log_prob(transform(free)), transform.log_abs_det_jacobian(free, transform(free))
    return log_prob + log_det.sum(tuple(range(log_prob.ndim, log_det.ndim)))


def _scaled(log_prob: Array, scale: Array) -> Array:
    """In the shape of `log_prob`, which the scale may broadcast."""
    product = scale * log_prob
    product = product.sum(tuple(range(product.ndim - log_prob.ndim)))
    return product.sum(tuple(axis for axis, length in enumerate(log_prob.shape) if length == 1), keepdims=True)


def _elementary(constraint: Any) -> Any:
    return getattr(constraint, "base_constraint", constraint)


def _has_exact_test(support: Any) -> bool:
    """NumPyro's tests of matrices fail valid ones whose columns differ widely in their units."""
    return _elementary(support).event_dim < 2


def _demands(distribution: Any) -> dict[str, Array]:
    """Where the parameters are valid. Outside their range most densities are NaN, but some are just too large."""
    if isinstance(distribution, dist.ExpandedDistribution | dist.MaskedDistribution):
        inner = _demands(distribution.base_dist)
        is_masked = ~jnp.asarray(own_mask(distribution))
        return {demand: is_met | is_masked for demand, is_met in inner.items()}
    if isinstance(distribution, dist.Independent | dist.MixtureSameFamily):
        base = getattr(distribution, "base_dist", None) or distribution.component_distribution
        axes = tuple(range(-getattr(distribution, "reinterpreted_batch_ndims", 1), 0))
        return {demand: jnp.broadcast_to(each, base.batch_shape).all(axes) for demand, each in _demands(base).items()}
    found: Arrays = {}
    for name, constraint in distribution.arg_constraints.items():
        if not private.is_traced(value := vars(distribution).get(name)):
            continue
        if constraint is constraints.simplex:
            found[f"{name} must sum to one"] = ~(jnp.abs(value.sum(-1) - 1) > 1e-5)
            found[f"{name} must not be negative"] = ~(value < -_SLACK).any(-1)
        elif isinstance(constraint, constraints.greater_than | constraints.interval):
            low, high = constraint.lower_bound, getattr(constraint, "upper_bound", np.inf)
            found[f"{name} must lie between {low:g} and {high:g}"] = ~((value < low - _SLACK) | (value > high + _SLACK))
    return found


def _pruned(traced: Any, call: Call) -> tuple[Any, list[Any]]:
    """A jaxpr of only what is needed, and the constants that it takes before its other inputs."""
    jaxpr, equations = traced.jaxpr, interpreter.needed(traced.jaxpr)
    used = {id(atom) for atoms in [jaxpr.outvars, *(equation.invars for equation in equations)] for atom in atoms}
    kept = {var: each for var, each in zip(jaxpr.constvars, traced.consts, strict=True) if id(var) in used}
    constants = [call.adopt(each) if isinstance(each, np.ndarray) else each for each in kept.values()]
    return jaxpr.replace(constvars=[], invars=[*kept, *jaxpr.invars], eqns=equations), constants


def _arrays(equations: list[Any]) -> list[Any]:
    inner = [each for e in equations for jaxpr in private.inner_jaxprs(e) for each in _arrays(jaxpr.eqns)]
    return [variable.aval for equation in equations for variable in equation.outvars] + inner
