"""Markov chains, and whether their draws can be trusted."""

from dataclasses import dataclass

import numpy as np
from numpyro.diagnostics import split_gelman_rubin
from scipy import fft

from ppl_em.backend import HostArrays, num_draws
from ppl_em.errors import quoted
from ppl_em.program.coordinates import free_shape, is_circular
from ppl_em.program.program import Program

MAX_R_HAT = 1.05
LEAST_EFFECTIVE = 100


@dataclass(frozen=True)
class Chains:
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
    """For each site with a prior, of its worst entry. They are NaN if the chains are too short to tell."""

    r_hats: dict[str, float]
    sizes: dict[str, float]

    @classmethod
    def of(cls, chains: Chains, program: Program) -> "Mixing":
        if num_draws(chains.draws) < 4 * chains.num_chains:
            return cls(*[dict.fromkeys(program.latents, np.nan)] * 2)
        series = _series(chains.draws, chains.num_chains, program)
        stuck = [name for name, each in series.items() if not len(each) and 0 not in free_shape(program.sites[name])]
        r_hats = {name: _r_hat(each) for name, each in series.items()} | dict.fromkeys(stuck, np.inf)
        return cls(r_hats, {name: _effective_size(each) for name, each in series.items()})

    @property
    def unmixed(self) -> list[str]:
        return [name for name, r_hat in self.r_hats.items() if not r_hat <= MAX_R_HAT]

    @property
    def worst(self) -> tuple[float, float]:
        return max(self.r_hats.values(), default=np.nan), min(self.sizes.values(), default=np.nan)

    @property
    def doubts(self) -> list[str]:
        (r_hat, size), scarce = self.worst, [name for name, size in self.sizes.items() if size < LEAST_EFFECTIVE]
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
    """The draws for each effective one, of the worst entry: were the chains autoregressive, and as they are."""
    series = np.concatenate(list(_series(draws, num_chains, program).values()))
    ratios = 4 * series.var((1, 2)) / (np.diff(series) ** 2).mean((1, 2)).clip(1e-12) - 1
    return float(ratios.max(initial=1.0)), num_draws(draws) / _effective_size(series)


def _series(draws: HostArrays, num_chains: int, program: Program) -> HostArrays:
    """(entries that vary, chains, samples), in units of their range."""
    found = {}
    for name in program.latents:
        own = draws[name].reshape(len(draws[name]), -1)
        own = np.concatenate([np.cos(own), np.sin(own)], 1) if is_circular(program.sites[name].support) else own
        spread = np.ptp(own, 0)
        varies = spread > 1e-12 * np.abs(own[0])
        scaled = (own - own[0])[:, varies] / spread[varies]
        found[name] = scaled.T.reshape(varies.sum(), num_chains, len(own) // num_chains)
    return found


@np.errstate(all="ignore")
def _r_hat(series: np.ndarray) -> float:
    return float(split_gelman_rubin(np.moveaxis(series, 0, -1)).max(initial=1.0))


def _effective_size(series: np.ndarray) -> float:
    """The least of any entry, by Geyer's initial monotone sequence."""
    _, num_chains, length = series.shape
    means = series.mean(-1, keepdims=True)
    spectrum = fft.rfft((series - means).astype(np.float32), padded := fft.next_fast_len(2 * length, real=True))
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(1), padded)[:, : length // 2 * 2] / length
    between = means.var(1, ddof=min(num_chains - 1, 1))
    correlation = (covariance + between) / (covariance[:, :1] + between)
    pairs = np.minimum.accumulate((correlation[:, ::2] + correlation[:, 1::2]).clip(0), 1)
    return float(num_chains * length / np.max(2 * pairs.sum(1) - 1, initial=0.5))
