"""ArviZ's statistics, under either of its major versions. It is imported late, as that takes longer than a fit."""

from typing import Any

import numpy as np

from ppl_em.backend import HostArrays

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


def mixing(chains: HostArrays) -> tuple[float, float]:
    """The largest R-hat and the least bulk effective sample size, of arrays shaped (chain, draw, ...)."""
    import arviz as az

    flat = np.concatenate([each.reshape(*each.shape[:2], -1) for each in chains.values()], -1)
    flat = flat[..., np.ptp(flat, (0, 1)) > 0]
    if not flat.size or flat.shape[1] < _FEWEST_DRAWS:
        return np.nan, np.nan
    # ArviZ gives no R-hat for one chain, though its halves can still disagree.
    if len(flat) > 1:
        compared = flat
    else:
        even_length = flat.shape[1] // 2 * 2
        compared = np.stack(np.split(flat[0, :even_length], 2))
    r_hat = float(az.rhat(dataset({"all": compared}))["all"].max())
    effective_size = float(az.ess(dataset({"all": flat}))["all"].min())
    return r_hat, effective_size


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
