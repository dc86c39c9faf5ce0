"""Tell another model from one that an earlier release read otherwise, by running it under stock NumPyro.

Nothing here asks the reader, since it is the reader that may have changed.
"""

import contextlib
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro import handlers

from ppl_em.tracing import admission, numpyro_validation
from ppl_em.tracing.admission import Message
from ppl_em.tracing.arguments import Call


class _Outline(NamedTuple):
    """What one run of a model shows of its sites."""

    shapes: dict[str, tuple[int, ...]]
    continuous_unknowns: set[str]
    plain_priors: set[str]  # The sites whose density every release has taken straight from NumPyro.


def is_another_model(call: Call, saved: dict[str, Any], differing: Collection[str]) -> bool:
    """Whether the call plainly is not of the model in the `saved` tree of a program.

    `differing` are the sites whose density, as it is read now, is not the saved one.
    """
    outline = _outline(call)
    params = saved["point"]
    if any(outline.shapes.get(name) != value.shape for name, value in params.items()):
        return True
    # A fit that left priors out has no record of the sites that only those priors mention.
    has_all_priors = outline.continuous_unknowns & params.keys() <= set(saved["with_priors"])
    if has_all_priors and outline.continuous_unknowns - params.keys() - saved["densities"].keys():
        return True
    return not outline.plain_priors.isdisjoint(differing)


def _outline(call: Call) -> _Outline:
    """Outline the sites that the model reaches before it ends or fails. Nothing is computed, as the run is abstract."""
    outliner = _Outliner(call)

    def run() -> None:
        with numpyro_validation.deferred(lambda _: False), handlers.seed(rng_seed=0), outliner:
            call()

    with contextlib.suppress(Exception):  # A model that is refused may fail here too, after it has shown its sites.
        jax.eval_shape(run)
    return outliner.outline


class _Outliner(handlers.substitute):
    """Notes each site. An unknown one gets zeros, since not every distribution can be sampled."""

    def __init__(self, call: Call) -> None:
        super().__init__(substitute_fn=_zeros)
        self.call = call
        self.has_met_scan = False
        self.outline = _Outline({}, set(), set())

    def process_message(self, message: Message) -> None:
        if admission.is_scan(message):
            self.has_met_scan = True
            step, *others = message["args"]

            def step_with_same_carry(carry: Any, x: Any) -> tuple[Any, Any]:
                """Hand on the carry as it came, because `lax.scan` refuses one whose type changes."""
                return carry, step(carry, x)[1]

            message["args"] = (step_with_same_carry, *others)
        else:
            admission.admit(self.call, message)
        if message["type"] == "sample" and message["value"] is None:
            self._note_unknown(message)
        super().process_message(message)

    def postprocess_message(self, message: Message) -> None:
        if message["type"] in ("sample", "param"):
            self.outline.shapes[message["name"]] = jnp.shape(message["value"])

    def _note_unknown(self, site: Message) -> None:
        is_missing_data = site["name"].endswith("_unobserved")
        if _is_discrete(site["fn"]) or is_missing_data:
            return
        self.outline.continuous_unknowns.add(site["name"])
        if not self.has_met_scan and site["scale"] is None and _is_elementary(site["fn"]):
            self.outline.plain_priors.add(site["name"])


def _zeros(site: Message) -> jax.Array | None:
    if site["type"] != "sample" or site["value"] is not None:
        return None
    shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
    return jnp.zeros(shape, int if _is_discrete(site["fn"]) else float)


def _is_discrete(distribution: Any) -> bool:
    return getattr(distribution.support, "is_discrete", False)


def _is_elementary(distribution: Any) -> bool:
    """Whether it is one of NumPyro's named families, and not the user's own or made of other distributions."""
    while isinstance(distribution, dist.Independent | dist.ExpandedDistribution):
        distribution = distribution.base_dist
    return type(distribution).__module__ in ("numpyro.distributions.continuous", "numpyro.distributions.directional")
