"""ArviZ's statistics, under either of its major versions. It is imported late, as that takes longer than a fit."""

from typing import Any

import numpy as np

from ppl_em.backend import HostArrays


def is_legacy() -> bool:
    import arviz as az

    return az.__version__.startswith("0.")


def smoothed(log_ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """Normalized Pareto-smoothed log weights of independent draws, and Pareto k."""
    if np.ptp(np.sort(log_ratios)[-max(len(log_ratios) // 50, 5) :]) < 1e-10:  # There is no tail to fit.
        return log_ratios - np.logaddexp.reduce(log_ratios), 0.0
    with np.errstate(all="ignore"):
        if is_legacy():
            import arviz as az

            log_weights, pareto_k = az.psislw(log_ratios.copy())
        else:
            from arviz_stats.base import array_stats

            log_weights, pareto_k = array_stats.psislw(-log_ratios)  # It takes log likelihoods.
    return np.asarray(log_weights), float(pareto_k)


def mixing(chains: HostArrays) -> tuple[float, float]:
    """The largest R-hat and the least bulk effective sample size, of arrays shaped (chain, draw, ...)."""
    import arviz as az

    flat = np.concatenate([each.reshape(*each.shape[:2], -1) for each in chains.values()], -1)
    flat = flat[..., np.ptp(flat, (0, 1)) > 0]
    if not flat.size or flat.shape[1] < 8:
        return np.nan, np.nan
    # ArviZ gives no R-hat for one chain, though its halves can still disagree.
    halves = flat if len(flat) > 1 else np.stack(np.split(flat[0, : flat.shape[1] // 2 * 2], 2))
    return float(az.rhat(dataset({"all": halves}))["all"].max()), float(az.ess(dataset({"all": flat}))["all"].min())


def dataset(chains: HostArrays, leading: tuple[str, ...] = ("chain", "draw")) -> Any:
    """Each array's further axes are its own."""
    import xarray as xr

    variables = {
        name: ((*leading, *(f"axis {index}.{axis}" for axis in range(each.ndim - len(leading)))), each)
        for index, (name, each) in enumerate(chains.items())
    }
    found = xr.Dataset(variables)
    return found.assign_coords({dim: np.arange(size) for dim, size in found.sizes.items()})


def grouped(datasets: dict[str, Any]) -> Any:
    """The installed ArviZ's own result type."""
    import arviz as az
    import xarray as xr

    return az.InferenceData(**datasets) if is_legacy() else xr.DataTree.from_dict(without_slashes(datasets))


def without_slashes(datasets: dict[str, Any]) -> dict[str, Any]:
    """netCDF and DataTree read a slash as a group, and `handlers.scope` puts one in each name."""
    return {g: d.rename({n: n.replace("/", "|") for n in d.variables if "/" in n}) for g, d in datasets.items()}
