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

# These fill a site that nothing should depend on. They have both signs and sizes from 0.01 to 1e6, so that some lie
# on either side of any usual threshold. As 61 is prime, the stride of 23 shuffles them, and even a short site gets a
# mix. None is 0 or 1, which the reader puts in such a site. A scalar gets the first, which is about 1.9.
_ARBITRARY = np.resize([1, -1, 1], 61) * np.geomspace(0.01, 1e6, 61)[(17 + np.arange(61) * 23) % 61] * 1.01
_SLACK = 1e-9  # A parameter may pass its bound by this much.
_SUM_SLACK = 1e-5  # A simplex's sum may differ from 1 by this much, which allows for rounding to float32.
_IN_LOOP = "#heard"  # The suffix of the deterministic site that carries a loop's checks of one of its sites.
_FREE = "#free"  # The key in a site's `infer` that holds its unconstrained value.


class NumPyroDensities(NamedTuple):
    """NumPyro's log densities of some sites, by name."""

    log_densities: HostArrays  # They include the sites' scales, and are not summed.
    unjudged: HostArrays  # The entries whose density NumPyro cannot give, for the sites that have any.
    invalid: dict[tuple[str, str], np.ndarray]  # For a site and a demand on its parameters, whether that is not met.


class Stock:
    """Stock NumPyro's log densities of the `wanted` sites, as a function of values like the `examples`.

    Attributes:
        sites: The names of all the sites that have a density.
        largest: The size of the largest array that is computed.
        has_float32: Whether any of them is in less than double precision.
    """

    def __init__(self, call: Call, examples: HostArrays, wanted: Collection[str]) -> None:
        self.sites: list[str] = []
        traced, shapes = jax.make_jaxpr(lambda v: self._densities(call, v, wanted), return_shape=True)(examples)
        self._structure = jax.tree.structure(shapes)
        self._jaxpr, self._constants = _pruned(traced, call)
        with releasing(traced.consts):
            del traced
        self._interpreter = interpreter.Interpreter(self._jaxpr)
        arrays = [each for each in _arrays(self._jaxpr.eqns) if hasattr(each, "dtype")]
        self.largest = max((math.prod(each.shape) for each in arrays), default=0)
        self.has_float32 = any(each.dtype in (np.float16, np.float32, np.complex64) for each in arrays)

    def by_numpy(self, values: HostArrays) -> NumPyroDensities:
        """Evaluate the log densities with NumPy, which needs no compiling of the model."""
        found = self._interpreter(*self._constants, *jax.tree.leaves(values))
        return jax.tree.unflatten(self._structure, found)

    def by_jax(self, values: HostArrays) -> NumPyroDensities:
        """Evaluate the log densities with compiled code, which has the last word on a disagreement."""
        given = zip(self._constants, self._jaxpr.invars, strict=False)
        constants = [each.astype(var.aval.dtype) if isinstance(each, np.ndarray) else each for each, var in given]
        run = jit_hot(lambda inputs: private.EVAL_JAXPR.get()(self._jaxpr, [], *inputs))
        return jax.tree.unflatten(self._structure, map(np.asarray, run([*constants, *jax.tree.leaves(values)])))

    def _densities(self, call: Call, values: Arrays, wanted: Collection[str]) -> NumPyroDensities:
        found: Any = NumPyroDensities({}, {}, {})  # It holds tracers until it is evaluated.
        with numpyro_validation.deferred(_has_exact_test), handlers.seed(rng_seed=0):
            with handlers.trace() as trace, _Given(call, values):
                call()
            sites = {name: site for name, site in trace.items() if site["type"] == "sample"}
            self.sites = list(sites)
            for name in sites.keys() & set(wanted):
                site = sites[name]
                if name + _IN_LOOP in trace:
                    # It was evaluated step by step, and a factor stands for it.
                    _, unjudged, invalid = trace[name + _IN_LOOP]["value"]
                    log_prob = site["fn"].log_prob(site["value"])
                else:
                    log_prob, unjudged, invalid = _site_density(call, site)
                found.log_densities[name] = _scaled(log_prob, site["scale"])
                if unjudged is not None:
                    found.unjudged[name] = unjudged
                for demand, flags in invalid.items():
                    found.invalid[name, demand] = flags.any()
        return found


def _site_density(call: Call, site: admission.Message) -> tuple[Array, Array | None, Arrays]:
    """A site's log density, the entries that NumPyro cannot give, and whether each demand on its parameters fails."""
    name = site["name"]
    distribution = site["fn"]
    seen = ~jnp.isnan(site["value"]) if name in call.incomplete else None
    log_prob, unjudged = log_marginal(distribution, site["value"], seen)
    if name in call.integration.sites:
        distribution = distribution if distribution.batch_shape else _by_entry(distribution)
        log_prob = _unconstrained_density(distribution, site["infer"][_FREE])
    invalid: Arrays = {key: jnp.any(~is_met & (log_prob != 0)) for key, is_met in _demands(distribution).items()}
    return log_prob, unjudged, invalid


class _Given(handlers.substitute):
    """Gives the unknowns their `values`, and admits the model's own values as a fit does.

    Inside a loop, `step` is its index.
    """

    def __init__(self, call: Call, values: Arrays, step: Array | None = None) -> None:
        super().__init__(substitute_fn=self._value)
        self.call = call
        self.values = values
        self.step = step

    def process_message(self, message: admission.Message) -> None:
        if admission.is_scan(message):
            stock_scan.intercept(message, functools.partial(_Given, self.call, self.values), self._report)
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
        if value is not None and self.step is not None:
            value = value[self.step]
        return _sample_value(site, value, self.call.integration.sites)

    def _report(self, name: str, site: admission.Message) -> None:
        """Declare a factor that stands for one step of a site in a loop, and a deterministic site with its checks."""
        log_prob, unjudged, invalid = _site_density(self.call, site)
        numpyro.factor(name, _scaled(log_prob, site["scale"]))
        numpyro.deterministic(name + _IN_LOOP, (None, unjudged, invalid))


def _sample_value(site: admission.Message, value: Array | None, unconstrained: Collection[str]) -> Array | None:
    """The given value, constrained if the site is among the `unconstrained`, or else an arbitrary valid one."""
    shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
    support = site["fn"].support
    if value is not None:
        if site["name"] in unconstrained:
            site["infer"] = site["infer"] | {_FREE: value}
            value = _bijection(site["fn"])(value)
        if value.shape != shape:
            raise ValueError(f"site {site['name']!r} has shape {shape}, and not {value.shape}")
        return value
    # No value was given, so the site holds what `obs_mask` hides, or is not fitted.
    dtype = int if support.is_discrete else float
    feasible = _off_centre(site["fn"], shape)
    arbitrary = jnp.resize(np.ceil(abs(_ARBITRARY)).astype(int) if support.is_discrete else _ARBITRARY, shape)
    if _elementary(support).event_dim:
        return jnp.asarray(feasible, dtype)
    return jnp.where(_elementary(support)(arbitrary), arbitrary, feasible).astype(dtype)


def _off_centre(distribution: Any, shape: tuple[int, ...]) -> Array:
    """A valid value, which is not the one that the reader takes if the support has a bijection or an upper bound."""
    support = distribution.support
    if support.is_discrete and hasattr(_elementary(support), "upper_bound") and not _elementary(support).event_dim:
        return jnp.broadcast_to(_elementary(support).upper_bound, shape)
    try:
        transform = _bijection(distribution)
    except NotImplementedError:
        return support.feasible_like(jnp.zeros(shape))
    return transform(jnp.full(transform.inverse_shape(shape), _ARBITRARY[0]))


def _bijection(distribution: Any) -> Any:
    return biject_to(base_constraint(support_of(distribution)))


def _by_entry(distribution: Any) -> Any:
    """The distribution without the `.to_event` that has joined its rows."""
    while isinstance(distribution, dist.Independent):
        distribution = distribution.base_dist
    return distribution


def _unconstrained_density(distribution: Any, free: Array) -> Array:
    """The log density of an unconstrained value, with the log Jacobian of its transform."""
    transform = _bijection(distribution)
    log_prob = distribution.log_prob(transform(free))
    log_det = transform.log_abs_det_jacobian(free, transform(free))
    return log_prob + log_det.sum(tuple(range(log_prob.ndim, log_det.ndim)))


def _scaled(log_prob: Array, scale: Array | None) -> Array:
    """The log density times a site's scale, if it has one, summed back over any axes that the scale broadcasts."""
    if scale is None:
        return log_prob
    product = scale * log_prob
    added_axes = tuple(range(product.ndim - log_prob.ndim))
    stretched_axes = tuple(axis for axis, length in enumerate(log_prob.shape) if length == 1)
    return product.sum(added_axes).sum(stretched_axes, keepdims=True)


def _elementary(constraint: Any) -> Any:
    return getattr(constraint, "base_constraint", constraint)


def _has_exact_test(support: Any) -> bool:
    """Whether NumPyro's test of membership in this support is exact.

    Its tests of matrices reject valid ones whose columns differ widely in their units.
    """
    return _elementary(support).event_dim < 2


def _demands(distribution: Any) -> dict[str, Array]:
    """For each demand on a distribution's parameters, in words, a mask of where it is met.

    With parameters out of range most densities are NaN, but some are just too large, and only these masks show that.
    """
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
        value = vars(distribution).get(name)
        if not private.is_traced(value):
            continue
        if constraint is constraints.simplex:
            found[f"{name} must sum to one"] = ~(jnp.abs(value.sum(-1) - 1) > _SUM_SLACK)
            found[f"{name} must not be negative"] = ~(value < -_SLACK).any(-1)
        elif isinstance(constraint, constraints.greater_than | constraints.interval):
            low = constraint.lower_bound
            high = getattr(constraint, "upper_bound", np.inf)
            found[f"{name} must lie between {low:g} and {high:g}"] = ~((value < low - _SLACK) | (value > high + _SLACK))
    return found


def _pruned(traced: Any, call: Call) -> tuple[Any, list[Any]]:
    """A jaxpr of only what is needed, and the constants that it takes before its other inputs."""
    whole = traced.jaxpr.replace(constvars=[], invars=[*traced.jaxpr.constvars, *traced.jaxpr.invars])
    # This also takes the random keys, which nothing uses, out of a loop's carry.
    jaxpr, _ = private.DROP_DEAD_CODE.get()(whole, [True] * len(whole.outvars), instantiate=True)
    used = set(map(id, jaxpr.outvars))
    for equation in jaxpr.eqns:
        used.update(map(id, equation.invars))
    kept = {var: each for var, each in zip(jaxpr.invars, traced.consts, strict=False) if id(var) in used}
    constants = [call.adopt(each) if isinstance(each, np.ndarray) else each for each in kept.values()]
    return jaxpr.replace(invars=[*kept, *jaxpr.invars[len(traced.consts) :]]), constants


def _arrays(equations: list[Any]) -> list[Any]:
    """The abstract value of each result of the equations, and then those of the jaxprs inside them."""
    found = [variable.aval for equation in equations for variable in equation.outvars]
    for equation in equations:
        for jaxpr in private.inner_jaxprs(equation):
            found += _arrays(jaxpr.eqns)
    return found
