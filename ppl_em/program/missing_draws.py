"""Joint draws of the missing cells: the hidden sites are drawn from their posterior, and then the model is run."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import primitives

from ppl_em.backend import Array, Arrays, HostArrays, memory, num_draws
from ppl_em.errors import UnsupportedModel, quoted
from ppl_em.graph.nodes import fold
from ppl_em.program.imputation import data_sites, idle_entries
from ppl_em.program.program import Program
from ppl_em.program.simulation import REPORTED, Simulator, run_forwards
from ppl_em.tracing.admission import Message, admit, is_scan
from ppl_em.tracing.missing import conditional_draw
from ppl_em.tracing.pieces import label_of
from ppl_em.tracing.sites import Kind, Site, observed_value

_STEP_CELLS = 1024  # A step of a loop needs about so many cells to outweigh its own overhead.
_COPIES = 4  # Draws are copied as they are stacked and batched, and as they pass to and from compiled code.


def missing_draws(program: Program, draws: HostArrays, rng: np.random.Generator) -> HostArrays:
    """Each observed site as (draws, *its shape), with one joint draw of the missing cells for each of `draws`."""
    program.require_all_rows("sample_missing")
    sites = {name: each.site for name, each in data_sites(program).items()}
    count = num_draws(draws)
    _require_memory(program, sites, count)
    seen = {site.name: seen_cells(site) for site in sites.values()}
    incomplete = {name: cells for name, cells in seen.items() if not cells.all()}
    completed = _completed(program, incomplete, draws, rng) if incomplete else {}
    found = {}
    for name, site in sites.items():
        values = completed[site.name] if site.name in completed else observed_value(site)
        found[name] = np.array(np.broadcast_to(values, (count, *site.value.shape)), float)
    return found


def _require_memory(program: Program, sites: dict[str, Site], count: int) -> None:
    hidden = [site for site in program.sites.values() if site.is_hidden]
    num_cells = sum(math.prod(site.value.shape) for site in (*sites.values(), *hidden))
    job = f"Making {count:,} draws of {quoted(list(sites))}"
    memory.require(_COPIES * count * num_cells, job, "Ask for fewer, or pass the rows in parts.")


def seen_cells(site: Site) -> np.ndarray:
    """Which of an observed site's cells are data, and so stay as they are."""
    if site.cells is not None and not site.cells.sources:
        return np.asarray(fold(site.cells))
    if site.cells is not None and np.isnan(observed_value(site)).any():
        raise UnsupportedModel(
            f"The missing cells of site {site.name!r} cannot be drawn, as its mask depends on"
            f" {quoted(sorted(site.cells.sources))}, so the site does not always describe them. Choose its"
            " parameters with jnp.where, or use a mixture distribution."
        )
    return np.ones(site.value.shape, bool)


def _completed(program: Program, seen: HostArrays, draws: HostArrays, rng: np.random.Generator) -> HostArrays:
    """The draws of the observed sites in `seen`, which says of each which cells are data."""
    given = dict(draws)
    kept = dict(seen)
    for table in program.tables:
        if not seen.keys().isdisjoint(table.observed):
            given |= table.structure.scorer().hidden_draws(program, draws, rng)
            kept |= {name: ~is_idle for name, is_idle in idle_entries(program, table) if is_idle.any()}
    data = {name: np.where(cells, observed_value(program.sites[name]), 0) for name, cells in seen.items()}
    completer_of = functools.partial(_Completer, program, data, kept)
    found = run_forwards(program, given, rng, completer_of, _batch_size([program.sites[name] for name in kept]))
    for name in program.sites:  # The first site that fails is the cause of any others.
        if name in found and not np.isfinite(found[name]).all():
            _, *index = np.argwhere(~np.isfinite(found[name]))[0].tolist()
            raise UnsupportedModel(
                f"Site {name!r} cannot be drawn at index {index}, where its distribution is undefined. Give its"
                " covariates there. If one is an earlier response, use the value that `sample` returns for that."
            )
    return found


def _batch_size(drawn: list[Site]) -> int:
    """How many draws to run side by side. Only a loop gains by it, as its steps are taken in turn."""
    if not any(site.scan for site in drawn):
        return 1
    shapes = [site.value.shape[1:] if site.scan else site.value.shape for site in drawn]
    return math.ceil(_STEP_CELLS / sum(map(math.prod, shapes)))


class _AsFloats(primitives.Messenger):
    """Makes continuous values floats. A loop that carried whole-numbered data would otherwise truncate the draws."""

    def postprocess_message(self, message: Message) -> None:
        if message["type"] == "sample" and not message["fn"].is_discrete:
            message["value"] = jnp.asarray(message["value"], float)


class _Completer(Simulator):
    """Draws some sites' cells given those that are `kept`, and passes the completed values on to the later sites.

    The kept cells of an observed site come from `data`, and those of an assignment from `values`.
    """

    def __init__(self, program: Program, data: HostArrays, kept: HostArrays, values: Arrays, key: Array) -> None:
        super().__init__(values, {name: cells.shape for name, cells in kept.items()})
        self.program = program
        self.data = data
        self.kept = kept
        self.key = key
        self._latest: Array | None = None  # The value of the last sample site.

    def process_message(self, message: Message) -> None:
        if is_scan(message):
            step_function, *others = message["args"]
            message["args"] = _AsFloats(step_function), *others
        super().process_message(message)

    def postprocess_message(self, message: Message) -> None:
        super().postprocess_message(message)
        if message["type"] == "sample":
            self._latest = message["value"]

    def _draw(self, message: Message) -> None:
        name, distribution = message["name"], message["fn"]
        known = self._of_step(self.data[name] if name in self.data else self.values[name])
        kept = self._of_step(self.kept[name])
        try:
            drawn = conditional_draw(distribution, self._key_of(name), jnp.asarray(known, float), jnp.asarray(kept))
        except (NotImplementedError, ValueError) as error:
            reason = str(error).rstrip(".") or "it has no `sample` method"
            raise UnsupportedModel(
                f"The missing cells of site {name!r} cannot be drawn from its {label_of(distribution)}: {reason}."
                " Use a distribution that can be sampled, or `impute` for their means."
            ) from None
        completed = jnp.where(kept, known, drawn)
        message[REPORTED] = completed  # As floats, it keeps any NaN.
        # The model may index by a discrete value, so that keeps the type that it was read with.
        dtype = self.program.sites[name].value.dtype if distribution.is_discrete else float
        message["value"] = completed.astype(dtype)

    def _leave(self, message: Message) -> None:
        name = message["name"]
        site = self.program.sites.get(name)
        if site is None and name.endswith("_unobserved"):
            # NumPyro samples this half of a site with an `obs_mask` right after the other, which is complete by now.
            message["value"] = self._latest
        elif site is not None and (site.is_hidden or site.kind is Kind.LATENT):
            # No missing cell depends on it, and its prior may be improper.
            message["value"] = self._of_step(jnp.zeros(site.value.shape, site.value.dtype))
        else:
            admit(self.program.call, message)

    def _key_of(self, name: str) -> Array:
        """A key for this site and this step. NumPyro's own would repeat if the model has a `seed` of its own."""
        of_site = jax.random.fold_in(self.key, list(self.kept).index(name))
        return of_site if self.step is None else jax.random.fold_in(of_site, self.step)
