"""The names of NumPyro and JAX that those libraries do not promise to keep.

Each is looked up when it is needed, never on import. A release that drops one therefore disables only what uses it.
"""

import importlib
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

from ppl_em.errors import UnsupportedModel

_ABSENT = object()
_TITLES = {"jax": "JAX", "numpyro": "NumPyro"}


class MissingName(UnsupportedModel):
    """The installed NumPyro or JAX lacks a name that the requested feature needs."""


class Name(NamedTuple):
    """An attribute of one of a library's modules, and what it is needed for."""

    module: str
    attribute: str
    purpose: str

    def get(self) -> Any:
        """Return the attribute, or raise `MissingName`."""
        found = self.get_or(_ABSENT)
        if found is _ABSENT:
            raise missing(f"{self.module}.{self.attribute}", self.purpose)
        return found

    def get_or(self, default: Any) -> Any:
        """Return the attribute, or `default` if this release lacks it."""
        try:
            module = importlib.import_module(self.module)
        except ImportError:
            return default
        return getattr(module, self.attribute, default)


class Attribute(NamedTuple):
    """An attribute or a key of one of a library's objects, and what it is needed for."""

    owner: str  # The owner's full name, for the message.
    name: str
    purpose: str

    def of(self, holder: Any) -> Any:
        """Return the holder's attribute, or its item if it is a mapping. Raise `MissingName` if it has none."""
        is_mapping = isinstance(holder, Mapping)
        found = holder.get(self.name, _ABSENT) if is_mapping else getattr(holder, self.name, _ABSENT)
        if found is _ABSENT:
            raise missing(f"{self.owner}.{self.name}", self.purpose)
        return found


def missing(name: str, purpose: str) -> MissingName:
    """Make the error for a full name, which begins with its library."""
    library = name.partition(".")[0]
    return MissingName(
        f"{_TITLES[library]} {sys.modules[library].__version__} has no `{name}`, which ppl_em needs {purpose}. Install"
        " the tested versions, with `pip install -c constraints.txt jax numpyro` in a clone of ppl_em."
    )


_TO_READ = "to read a model"
_FOR_CHAINS = "to read a `scan`"

HANDLER_STACK = Name("numpyro.primitives", "_PYRO_STACK", "to see the handlers around a site")
ZERO_INFLATED_PROBS = Name("numpyro.distributions.discrete", "ZeroInflatedProbs", "to open a zero-inflated site")
ZERO_INFLATED_LOGITS = Name("numpyro.distributions.discrete", "ZeroInflatedLogits", "to open a zero-inflated site")
TRACER = Name("jax.core", "Tracer", _TO_READ)
CHECKPOINT_NAME = Name("jax.ad_checkpoint", "checkpoint_name", _TO_READ)
EVAL_JAXPR = Name("jax.core", "eval_jaxpr", "to run a loop, a custom derivative or a batch of matrices in parts")
DROP_DEAD_CODE = Name("jax.interpreters.partial_eval", "dce_jaxpr", "to check a fit against its model")
EVAL_CONTEXT = Name("jax.core", "eval_context", "to find the domain of an `ExponentialFamily`")
CONVERT_TYPE = Name("jax.extend.core.primitives", "convert_element_type_p", "to read a loop in single precision")
DEFINE_GENERATOR = Name("jax.extend.random", "define_prng_impl", "to draw random numbers quickly")
HMC = Name("numpyro.infer.hmc", "hmc", "to run NUTS")
FIT_PARETO = Name("numpyro.infer.importance", "_fit_generalized_pareto", "to smooth importance weights")

MASK = Attribute("numpyro.distributions.MaskedDistribution", "_mask", "to read a mask or a missing value")
VALIDATE_ARGS = Attribute("numpyro.distributions.Distribution", "_validate_args", _TO_READ)
VALIDATE_SAMPLE = Attribute("numpyro.distributions.Distribution", "_validate_sample", _TO_READ)
GIVEN_TO_SCAN = Attribute("numpyro.contrib.control_flow.scan", "substitute_stack", _FOR_CHAINS)
MCMC_ARGS = Attribute("numpyro.infer.MCMC", "_args", "to find the data of a run of MCMC")
MCMC_KWARGS = Attribute("numpyro.infer.MCMC", "_kwargs", "to find the data of a run of MCMC")
WHOLE_OPERATION = Attribute("jax.call_hi_primitive", "_prim", "to read `searchsorted` and the like row by row")

# NumPyro's `condition` and `substitute` pass over a message that has this key.
DONE_IN_LOOP = "_control_flow_done"


def zero_inflated_classes() -> list[type]:
    """Return the zero-inflated classes of this release. Any other class is fitted by its `log_prob` alone."""
    found = [name.get_or(None) for name in (ZERO_INFLATED_PROBS, ZERO_INFLATED_LOGITS)]
    return [each for each in found if each is not None]


def is_traced(value: Any) -> bool:
    """Whether JAX knows only the value's shape and type."""
    return isinstance(value, TRACER.get())


def is_literal(atom: Any) -> bool:
    """Whether an operand in a jaxpr is a number and not a variable."""
    return hasattr(atom, "val")


def inner_jaxprs(equation: Any) -> list[Any]:
    """Return the jaxprs that an equation holds, such as a loop's body, without their constants."""
    parts: list[Any] = []
    for value in equation.params.values():
        parts.extend(value if isinstance(value, tuple) else [value])
    return [getattr(part, "jaxpr", part) for part in parts if hasattr(part, "eqns")]
