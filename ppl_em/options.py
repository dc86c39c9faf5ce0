"""Checks on what users pass beside the model's own arguments."""

import numbers
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.errors import quoted, warn
from ppl_em.graph.nodes import fold, sources_of
from ppl_em.program.program import Program
from ppl_em.tracing.numpyro_validation import satisfies
from ppl_em.tracing.sites import Kind


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return the option called `name` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but got {value!r}.")
    return int(value)


def check_tolerance(value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < np.inf:
        raise ValueError(f"tol must be a finite number of at least 0, but got {value!r}.")
    return float(value)


def check_rate(name: str, value: Any) -> float:
    """Return the option called `name` as a float, if it lies in [0, 1)."""
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < 1:
        raise ValueError(f"{name} must be at least 0 and under 1, but got {value!r}.")
    return float(value)


def check_level(value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, but got {value!r}.")
    return float(value)


def check_groups(value: Any) -> str:
    if value not in ("fitted", "new"):
        raise ValueError(f"for_groups takes 'fitted' or 'new', but got {value!r}.")
    return str(value)


def check_frequencies(program: Program) -> None:
    """Warn if the rows' frequencies look like shares and not counts, so that the priors would outweigh them."""
    total = program.total_frequency
    if program.priors and total < 1.5 and sum(np.count_nonzero(table.weights) for table in program.tables) > 1:
        warn(
            f"The frequencies of {quoted(program.observed)} sum to {total:.3g}, so the priors outweigh the data. A"
            " frequency is a count of rows: multiply them by the size of the sample."
        )


def check_latent(names: Collection[str], program: Program) -> None:
    """Raise unless each name is that of a site that can be integrated out."""
    for name in names:
        if name not in {*program.latents, *program.call.integration.sites}:
            hint = ""
            if name in program.sites and program.sites[name].kind is Kind.DETERMINISTIC:
                hint = f" {name!r} is deterministic, as after reparam: name the site that it is computed from."
            raise ValueError(
                f"latent names {name!r}, but only continuous sites with a prior can be integrated out:"
                f" {quoted(program.latents)}. Assignments are summed out in any case.{hint}"
            )


def check_init_params(given: Mapping[str, Any], program: Program) -> HostArrays:
    """The values as float64 arrays of their sites' shapes. Those of sites that are not fitted are dropped."""
    unknowns = program.unknowns
    checked = {}
    for name, value in given.items():
        if name in program.call.integration.sites:
            continue
        if name not in program.sites or not program.sites[name].is_unknown:
            raise ValueError(f"init_params names {name!r}, but the sites to fit are {quoted(list(unknowns))}.")
        site = program.sites[name]
        try:
            value = np.array(np.broadcast_to(np.asarray(value, float), site.value.shape))
        except ValueError:
            raise ValueError(
                f"init_params[{name!r}] has shape {np.shape(value)}, but the site has shape {site.value.shape}."
            ) from None
        # A support that depends on other sites cannot be checked here.
        if not np.isfinite(value).all() or not (sources_of(site.support) or satisfies(fold(site.support), value)):
            raise ValueError(f"init_params[{name!r}] is outside the site's support, {fold(site.support)}.")
        if name in unknowns:
            checked[name] = value
    return checked
