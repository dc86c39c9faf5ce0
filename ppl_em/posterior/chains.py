"""Markov chains, and whether their draws can be trusted."""

from dataclasses import dataclass

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from ppl_em.backend import HostArrays, num_draws
from ppl_em.errors import quoted
from ppl_em.program.coordinates import free_shape
from ppl_em.program.program import Program
from ppl_em.tracing.supports import is_circular

MAX_R_HAT = 1.05  # A site whose split R-hat is larger has not mixed.
LEAST_EFFECTIVE = 100  # A site with fewer effective draws gets a warning.
_FEWEST_DRAWS = 4  # The split R-hat needs two draws in each half of a chain.


@dataclass(frozen=True)
class Chains:
    """The draws of all the chains, one chain after another. A saved fit stores these fields by name."""

    draws: HostArrays  # (chains * samples, ...)
    diagnostics: HostArrays  # (chains, samples), under ArviZ's names.
    was_interrupted: bool = False

    @property
    def num_chains(self) -> int:
        return len(next(iter(self.diagnostics.values())))

    @property
    def num_divergences(self) -> int:
        return int(np.sum(self.diagnostics.get("diverging", 0)))


@dataclass(frozen=True)
class Mixing:
    """The split R-hat and the effective sample size of the worst entry of each site that has a prior.

    They are NaN if the chains are too short to tell.
    """

    r_hats: dict[str, float]
    sizes: dict[str, float]

    @classmethod
    def of(cls, chains: Chains, program: Program) -> "Mixing":
        if num_draws(chains.draws) < _FEWEST_DRAWS * chains.num_chains:
            unknown = dict.fromkeys(program.latents, np.nan)
            return cls(unknown, unknown)
        series = _series(chains.draws, chains.num_chains, program)
        # A site is stuck if it has free coordinates, and yet none of its entries varies.
        stuck = [name for name, each in series.items() if not len(each) and 0 not in free_shape(program.sites[name])]
        r_hats = {name: _r_hat(each) for name, each in series.items()} | dict.fromkeys(stuck, np.inf)
        return cls(r_hats, {name: _effective_size(each) for name, each in series.items()})

    @property
    def unmixed(self) -> list[str]:
        """The sites whose split R-hat is too large, or is NaN."""
        return [name for name, r_hat in self.r_hats.items() if not r_hat <= MAX_R_HAT]

    @property
    def worst(self) -> tuple[float, float]:
        """The largest R-hat and the least effective sample size."""
        return max(self.r_hats.values(), default=np.nan), min(self.sizes.values(), default=np.nan)

    @property
    def doubts(self) -> list[str]:
        """Reasons not to trust the draws, each a sentence."""
        r_hat, size = self.worst
        scarce = [name for name, site_size in self.sizes.items() if site_size < LEAST_EFFECTIVE]
        if self.unmixed and np.isnan(size):
            return [f"The chains of {quoted(self.unmixed)} are too short to tell if they mixed. Raise num_samples."]
        if self.unmixed:
            return [
                f"The chains disagree on {quoted(self.unmixed)} (split R-hat {r_hat:.2f}, over {MAX_R_HAT}), so the"
                " draws are not reliable. Raise num_warmup and num_samples, or use fewer components."
            ]
        few = f"The draws of {quoted(scarce)} are worth only {size:.0f} independent ones. Raise num_samples."
        return [few] if scarce else []


def autocorrelation_times(draws: HostArrays, num_chains: int, program: Program) -> tuple[float, float]:
    """Return two estimates of the draws for each effective draw of the worst entry.

    The first takes the chains to be autoregressive, and so looks only at successive draws. The second uses all lags.
    """
    series = np.concatenate(list(_series(draws, num_chains, program).values()))
    variance = series.var((1, 2))
    mean_square_step = (np.diff(series) ** 2).mean((1, 2)).clip(1e-12)
    # With autocorrelation r, the mean square step is 2 (1 - r) times the variance, and the time is (1 + r) / (1 - r).
    autoregressive_times = 4 * variance / mean_square_step - 1
    return float(autoregressive_times.max(initial=1.0)), num_draws(draws) / _effective_size(series)


def _series(draws: HostArrays, num_chains: int, program: Program) -> HostArrays:
    """Return each site's entries that vary, in units of their range, with shape (entries, chains, samples)."""
    found = {}
    for name in program.latents:
        own = draws[name].reshape(len(draws[name]), -1)
        if is_circular(program.sites[name].support):
            own = np.concatenate([np.cos(own), np.sin(own)], 1)
        spread = np.ptp(own, 0)
        varies = spread > 1e-12 * np.abs(own[0])
        scaled = (own - own[0])[:, varies] / spread[varies]
        found[name] = scaled.T.reshape(varies.sum(), num_chains, len(own) // num_chains)
    return found


@np.errstate(all="ignore")
def _r_hat(series: np.ndarray) -> float:
    return float(split_gelman_rubin(np.moveaxis(series, 0, -1)).max(initial=1.0))


@np.errstate(all="ignore")
def _effective_size(series: np.ndarray) -> float:
    """Return the least effective sample size of any entry, by Geyer's initial monotone sequence."""
    _, num_chains, length = series.shape
    total = num_chains * length
    if not len(series):
        return 2.0 * total
    # NumPyro gives a negative size for draws that alternate, and those are counted as worth two each.
    times = total / effective_sample_size(np.moveaxis(series, 0, -1))
    return float(total / np.nanmax(times, initial=0.5))
