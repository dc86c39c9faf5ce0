"""Refuse a model whose density depends on what it samples under `block`.

Such a site is neither fitted nor summed out. NumPyro draws it once, so a fit would be that of one random value.
"""

import jax
import jax.numpy as jnp
from numpyro import handlers, primitives

from ppl_em.backend import private
from ppl_em.errors import UnsupportedModel, quoted
from ppl_em.graph.nodes import sources_of
from ppl_em.graph.recording import PROVISIONAL, named_input
from ppl_em.tracing.admission import Message
from ppl_em.tracing.sites import Site, with_data
from ppl_em.tracing.unrolling import Scan

_KEY = f"{PROVISIONAL}blocked key"


class BlockedDraws(primitives.Messenger):
    """A handler that marks the random keys of the draws under `block`, so that their uses can be followed.

    `block` asks for a key for each draw that it hides. This handler answers with a named input of the graph.
    """

    def __init__(self) -> None:
        super().__init__()
        self.are_marked = False

    def process_message(self, message: Message) -> None:
        if message["type"] != "prng_key" or message["kwargs"]["rng_key"] is not None:
            return
        if any(isinstance(handler, handlers.block) for handler in private.HANDLER_STACK.get()):
            bits = named_input(_KEY, jnp.zeros(2, jnp.uint32))
            message["value"] = jax.random.wrap_key_data(bits, impl="threefry2x32")
            self.are_marked = True

    def refuse_if_used(self, sites: list[Site], scans: list[Scan]) -> None:
        """Raise `UnsupportedModel` if a density, an observed value or a loop depends on a marked key."""
        users = {site.name for site in sites if _KEY in sources_of(_density_and_data(site))}
        users.update(name for scan in scans if _KEY in sources_of(scan) for name in scan.sites)
        if users:
            raise UnsupportedModel(
                f"Site {quoted(users)} depends on a site or a `scan` that is sampled under `block`, so the fit would"
                " be that of one random draw. Take it out of `block`, or give it a value with `substitute` inside"
                " the `block`."
            )


def hidden_loop(site: str) -> UnsupportedModel:
    """Make the error for a site of a loop that `block` hides, or whose loop it hides."""
    return UnsupportedModel(
        f"Site {site!r} is in a `scan`, and `block` hides it or the loop itself, so NumPyro would draw one random path"
        " in place of summing over all. Take the `scan` out of `block`, or name only sites outside it in `hide=`."
    )


def _density_and_data(site: Site) -> object:
    """The site's log density, with the computation of its observed value, if any, in place of its input."""
    is_unobserved = site.is_unknown or site.is_hidden  # The input of such a site stands only for an initial value.
    return site.piece if is_unobserved else with_data(site.piece, site.name)
