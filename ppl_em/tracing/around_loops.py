"""Refuse a handler around a `scan` if it would not act on the loop's sites as it does on other sites.

NumPyro hides a step from the handlers around its loop, and afterwards shows them each site with all its steps. By
then it is too late to change a value. Only `condition`, `substitute` and `replay` reach into the step.
"""

from collections.abc import Sequence

import numpy as np
from numpyro import handlers, primitives

from ppl_em.errors import UnsupportedModel
from ppl_em.tracing.admission import Message
from ppl_em.tracing.blocked import hidden_loop


def check_arrays(around: Sequence[primitives.Messenger]) -> None:
    """Refuse an array for `mask` or `scale`, which would have to be cut into steps."""
    for kind in ("mask", "scale"):
        if any(np.ndim(getattr(each, kind)) for each in around if isinstance(each, getattr(handlers, kind))):
            raise UnsupportedModel(f"An array is given to `{kind}` around a `scan`. Apply it inside the step.")


def check_site(around: Sequence[primitives.Messenger], site: Message) -> None:
    """Check a site that is leaving its step against the handlers `around` the loop, the innermost first."""
    seen = site.copy()  # This copy gains each scope's prefix, so that it is the site as the next handler sees it.
    for handler in around:
        if isinstance(handler, handlers.scope):
            handler.process_message(seen)
        elif isinstance(handler, handlers.block) and handler.hide_fn(seen):
            if site["value"] is None:
                raise hidden_loop(seen["name"])
            return
        elif fault := _fault(handler, seen, site["name"]):
            raise UnsupportedModel(
                f"Site {seen['name']!r} is in a `scan`, and `{type(handler).__name__}` names it from outside the loop."
                f" {fault}"
            )


def _fault(handler: primitives.Messenger, site: Message, own_name: str) -> str | None:
    """Say what is wrong with this handler for the site and what to do about it, or return None if nothing is.

    `own_name` is the site's name within the step, before any `scope` around the loop adds its prefix.
    """
    name = site["name"]
    if isinstance(handler, handlers.do) and name in (handler.data or ()):
        return "NumPyro does not intervene on a step from there. Use that value in the step, in place of the site."
    if isinstance(handler, handlers.replay) and not site["is_observed"] and {name, own_name} & handler.trace.keys():
        return "A replayed path is not read. Give its values to `condition`, or leave the site out of the trace."
    if isinstance(handler, handlers.reparam) and _is_reparameterized(handler, site):
        return "NumPyro cannot reparameterize a step from there. Apply `reparam` inside the step."
    gives_values = isinstance(handler, handlers.condition | handlers.substitute)
    if gives_values and site["value"] is None and name in (handler.data or ()):
        return (
            f"NumPyro ignores that value, as within the step the site is still {own_name!r}. Give the value under that"
            " name, inside the `scope`."
        )
    return None


def _is_reparameterized(handler: handlers.reparam, site: Message) -> bool:
    config = handler.config
    return (config(site) if callable(config) else config.get(site["name"])) is not None
