"""Turn draws and data into the variables and xarray datasets of ArviZ's groups, with named dimensions."""

import math
from typing import Any

import numpy as np

from ppl_em.backend import HostArrays, memory, num_draws
from ppl_em.errors import UnsupportedModel, quoted, warn
from ppl_em.program.names import coordinates_of, dims_of, levels_of, row_dims
from ppl_em.program.program import Program
from ppl_em.program.scoring import Scorer
from ppl_em.program.simulation import deterministics, replicate
from ppl_em.tracing.sites import observed_value

Variable = tuple[tuple[str, ...], np.ndarray]  # The names of its dimensions, and its values.
Groups = dict[str, dict[str, Variable]]

_MAX_POINTWISE_BYTES = 2**31  # Larger pointwise groups are built only on request.


def of_sites(program: Program, draws: HostArrays, num_chains: int) -> dict[str, Variable]:
    """Return a variable for each site in `draws`, whose first dimensions are the chain and the draw."""
    variables = {}
    for name, site in program.sites.items():
        if name in draws:
            # A replicate of a censoring interval is one value, so it has fewer dimensions than its site.
            dims = dims_of(program, site)[: draws[name].ndim - 1]
            variables[name] = _by_chain(dims, draws[name], num_chains)
    return variables


def _by_chain(dims: tuple[str, ...], values: np.ndarray, num_chains: int) -> Variable:
    return ("chain", "draw", *dims), values.reshape(num_chains, -1, *values.shape[1:])


def of_assigned(program: Program, responsibilities: np.ndarray) -> Variable:
    """Return the responsibilities, of shape (rows, components), as a variable with the rows' own dimensions."""
    dims, shape = row_dims(program, program.assigned, len(responsibilities), "member")
    last_dim = "assignment" if "component" in dims else "component"
    return (*dims, last_dim), responsibilities.reshape(*shape, -1)


def draw_groups(
    program: Program,
    scorer: Scorer,
    draws: HostArrays,
    num_chains: int,
    rng: np.random.Generator,
    pointwise: bool | None,
) -> Groups:
    """Return ArviZ's groups for the posterior, for the data, and for what is computed from both."""
    names = program.observed
    observed = [site for name, site in program.sites.items() if name in names and site.value.sources == {name}]
    groups = {"posterior": of_sites(program, draws | deterministics(program, draws), num_chains)}
    if pointwise:
        program.require_all_rows("pointwise=True", "Leave it out, or fit rows that are in memory.")
    if not program.is_in_memory:
        return groups
    if observed:
        groups["observed_data"] = {s.name: (dims_of(program, s), np.array(observed_value(s))) for s in observed}
    cells = max(len(program.pointwise_weights), sum(table.num_rows for table in program.tables))
    cells += sum(math.prod(site.value.shape) for site in observed)
    num_bytes = 8 * cells * num_draws(draws)  # A float64 takes eight bytes.
    if pointwise is None and num_bytes > _MAX_POINTWISE_BYTES:
        warn(
            f"log_likelihood and posterior_predictive would take {num_bytes / 2**30:.1f} GiB, and were left out. Pass"
            " a smaller num_samples, pointwise=True to build them anyway, or pointwise=False to silence this.",
            UserWarning,
        )
    elif pointwise is not False:
        memory.require(2 * cells * num_draws(draws), "Every draw's log likelihood and replicate", "Ask for fewer.")
        by_row = scorer.pointwise(draws)
        _warn_of_frequencies(program, by_row)
        dims, shape = program.tables[0].structure.pointwise_dims(program, by_row.shape[1])
        by_row = by_row.reshape(-1, *shape)
        groups["log_likelihood"] = {"_".join(names): _by_chain(dims, by_row, num_chains)}
        try:
            if observed:
                groups["posterior_predictive"] = of_sites(program, replicate(program, draws, rng), num_chains)
        except UnsupportedModel as error:
            warn(f"posterior_predictive was left out, as the model cannot be sampled. {error}", UserWarning)
    return groups


def _warn_of_frequencies(program: Program, log_likelihoods: np.ndarray) -> None:
    """Warn if a unit has a frequency other than 1, which ArviZ would ignore.

    `log_likelihoods` are (draws, units). A unit in which nothing was observed scores 0, however it is counted.
    """
    is_miscounted = (program.pointwise_weights != 1) & ~np.isclose(log_likelihoods[0], 0)
    if is_miscounted.any():
        warn(
            f"The rows of {quoted(program.observed)} have frequencies, but ArviZ counts each entry of log_likelihood"
            " once, so az.loo, az.waic and az.compare will be wrong. Use ppl_em.compare, whose elpd counts the"
            " frequencies, or pass pointwise=False to leave log_likelihood out.",
            UserWarning,
        )


def variable_name(site: str) -> str:
    """ArviZ keeps two names for its own dimensions, so a site with either gets an underscore."""
    return f"{site}_" if site in ("chain", "draw") else site


def dataset(program: Program, variables: dict[str, Variable], attributes: dict[str, Any]) -> Any:
    """Return the variables as an xarray `Dataset`, with the program's labels as coordinates where it has some."""
    import xarray as xr  # It is imported late, as that takes longer than a small fit.

    named: dict[str, Any] = coordinates_of(program)
    for table in program.tables:
        named |= table.structure.labels(program)
    variables = {variable_name(name): each for name, each in variables.items()}
    sizes: dict[str, int] = {}
    for dims, values in variables.values():
        sizes.update(zip(dims, values.shape, strict=True))
    coordinates = {dim: named.get(dim, np.arange(size)) for dim, size in sizes.items()}
    for site in (program.sites[name] for name in variables if name in program.sites):
        levels = levels_of(site)
        if levels is not None and "category" not in named:  # The items' levels differ.
            coordinates["level"] = dims_of(program, site)[-2:], levels
    return xr.Dataset(variables, coordinates, attributes)
