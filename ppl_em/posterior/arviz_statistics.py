"""ArviZ's statistics, under either of its major versions. It is imported late, as that takes longer than a fit."""

from typing import Any

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.posterior.chains import Mixing

_FEWEST_DRAWS = 8  # ArviZ needs four draws in a chain, and a single chain is cut in two.


def is_legacy() -> bool:
    """Whether the installed ArviZ is a 0.x release."""
    import arviz as az

    return az.__version__.startswith("0.")


def smoothed(log_ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """Normalized Pareto-smoothed log weights of independent draws, and Pareto k."""
    tail_length = max(len(log_ratios) // 50, 5)
    if np.ptp(np.sort(log_ratios)[-tail_length:]) < 1e-10:  # There is no tail to fit.
        return log_ratios - np.logaddexp.reduce(log_ratios), 0.0
    with np.errstate(all="ignore"):
        if is_legacy():
            import arviz as az

            log_weights, pareto_k = az.psislw(log_ratios.copy())
        else:
            from arviz_stats.base import array_stats

            log_weights, pareto_k = array_stats.psislw(-log_ratios)  # It negates what it is given.
    return np.asarray(log_weights), float(pareto_k)


def mixing(chains: HostArrays) -> Mixing:
    """Each site's largest R-hat and least bulk effective sample size, of arrays shaped (chain, draw, ...).

    Both are rank-normalized, and so can show faults that `Mixing.of` misses. Sites that never vary are left out.
    """
    import arviz as az

    flat = {name: each.reshape(*each.shape[:2], -1) for name, each in chains.items()}
    varying = {name: each[..., np.ptp(each, (0, 1)) > 0] for name, each in flat.items()}
    varying = {name: each for name, each in varying.items() if each.size}
    if not varying or any(each.shape[1] < _FEWEST_DRAWS for each in varying.values()):
        unknown = dict.fromkeys(chains, np.nan)
        return Mixing(unknown, unknown)
    # The sites are numbered, as xarray would mistake a name such as "draw" for a dimension.
    numbered = {str(number): each for number, each in enumerate(varying.values())}
    r_hats = az.rhat(dataset({key: _as_several_chains(each) for key, each in numbered.items()}))
    sizes = az.ess(dataset(numbered))
    keys = dict(zip(varying, numbered, strict=True))
    return Mixing(
        r_hats={name: float(r_hats[key].max()) for name, key in keys.items()},
        sizes={name: float(sizes[key].min()) for name, key in keys.items()},
    )


def _as_several_chains(draws: np.ndarray) -> np.ndarray:
    """Cut a single chain in two. ArviZ gives no R-hat for one chain, though its halves can still disagree."""
    if len(draws) > 1:
        return draws
    even_length = draws.shape[1] // 2 * 2
    return np.stack(np.split(draws[0, :even_length], 2))


def dataset(chains: HostArrays, leading: tuple[str, ...] = ("chain", "draw")) -> Any:
    """Return an xarray `Dataset` in which the arrays share their `leading` dimensions and no others."""
    import xarray as xr

    variables = {}
    for index, (name, values) in enumerate(chains.items()):
        own_dims = [f"axis {index}.{axis}" for axis in range(values.ndim - len(leading))]
        variables[name] = ((*leading, *own_dims), values)
    found = xr.Dataset(variables)
    return found.assign_coords({dim: np.arange(size) for dim, size in found.sizes.items()})


def grouped(datasets: dict[str, Any]) -> Any:
    """Gather the datasets, by group, into the installed ArviZ's own result type."""
    import arviz as az
    import xarray as xr

    return az.InferenceData(**datasets) if is_legacy() else xr.DataTree.from_dict(without_slashes(datasets))


def without_slashes(datasets: dict[str, Any]) -> dict[str, Any]:
    """Replace "/" by "|" in names. netCDF and DataTree read a slash as a group, and `handlers.scope` adds them."""
    renamed = {}
    for group, data in datasets.items():
        new_names = {name: name.replace("/", "|") for name in data.variables if "/" in name}
        renamed[group] = data.rename(new_names)
    return renamed
