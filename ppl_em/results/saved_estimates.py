"""A fit that has only the figures in its file, because its model cannot be read as it was when it was fitted."""

import copy
import html
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from ppl_em.backend import Array, HostArrays, generator, in_float64, memory, num_draws
from ppl_em.errors import UnsupportedModel, quoted
from ppl_em.options import check_count, check_level
from ppl_em.posterior import arviz_statistics, export
from ppl_em.posterior.approximations import repeated
from ppl_em.posterior.chains import Chains
from ppl_em.results import estimates
from ppl_em.results.fit import Fit, _unpickled
from ppl_em.saving.restoring import Saved, Tree

if TYPE_CHECKING:
    import pandas as pd


class SavedEstimates(Fit):
    """The attributes of a `Fit`, its summary and any saved draws. All that needs the model is refused by name."""

    def __init__(self, saved: Saved, reason: str) -> None:
        """`reason` is a sentence that says why the model cannot be used."""
        tree = saved.tree["approximation"]
        self._saved = saved
        self._reason = reason
        self._chains = _chains_in(tree)
        self.params = copy.deepcopy(tree["params"] | saved.tree.get("latent_means", {}))
        self.history = tree["history"].copy()
        self.objective = float(self.history[-1])
        self.num_steps = tree["num_steps"]
        self.converged = saved.tree["converged"]
        self.num_starts = len(tree["starts"])
        self.num_agreeing_starts = sum(agrees for _, agrees, _ in tree["starts"])
        self.pareto_k, self.log_evidence = _importance_in(tree)

    @in_float64
    def get_samples(self, rng_key: Array, num_samples: int) -> dict[str, np.ndarray]:
        """Saved draws, in a random order. None is repeated until all have been used."""
        draws = self._chains_for("get_samples").draws
        count = check_count("num_samples", num_samples)
        size = count * sum(each[0].size for each in draws.values())
        memory.require(size, f"Making {count:,} draws of {quoted(list(draws))}", "Ask for fewer.")
        chosen = np.resize(generator(rng_key).permutation(num_draws(draws)), count)
        return {name: each[chosen] for name, each in draws.items()}

    @in_float64
    def summary(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for each scalar of `params`. Its spread and interval are NaN unless draws were saved."""
        import pandas as pd

        level = check_level(level)
        draws = repeated(self.params, 1) | (self._chains.draws if self._chains else {})
        parts = []
        for name, value in self.params.items():
            found = estimates.spreads(value, draws[name], level, are_angles=False)
            if not np.ptp(draws[name], 0).any():
                found[:, 1:] = np.nan
            entries = [f"{name}{list(index)}" if index else name for index in np.ndindex(value.shape)]
            parts.append(pd.DataFrame(found, entries, ["estimate", "sd", "lower", "upper"]))
        return pd.concat(parts)

    @in_float64
    def to_arviz(self, *, num_samples: int | None = None, pointwise: bool | None = None) -> Any:
        """The saved chains, whatever `num_samples` is, with their diagnostics and the history."""
        if pointwise:
            self._refuse("to_arviz(pointwise=True)")
        chains = self._chains_for("to_arviz")
        by_chain = {name: each.reshape(chains.num_chains, -1, *each.shape[1:]) for name, each in chains.draws.items()}
        groups = {
            "posterior": _dataset(by_chain, ("chain", "draw")),
            "sample_stats": _dataset(chains.diagnostics, ("chain", "draw")),
            "history": _dataset({"objective": self.history}, ("step",)),
        }
        return arviz_statistics.grouped(groups)

    def __getattr__(self, name: str) -> NoReturn:
        """Refuse the attributes that a whole fit gets from its model."""
        if name == "num_missing":
            self._refuse(name)
        if name == "__outcome__":
            self._refuse("A comparison, a report or a simulation")
        raise AttributeError(f"'Fit' object has no attribute {name!r}")

    def __deviance__(self, args: Sequence[Any], kwargs: dict[str, Any]) -> NoReturn:
        self._refuse("An information criterion")

    def __reduce__(self) -> tuple[Any, ...]:
        """Keep all that was saved, so that a process or a release that can read the model gets the whole fit."""
        return _unpickled, (self._saved.pickled(),), self._attributes

    def __deepcopy__(self, memo: dict[int, Any]) -> "SavedEstimates":
        other = SavedEstimates(self._saved, self._reason)
        vars(other).update(copy.deepcopy(self._attributes, memo))
        return other

    def __repr__(self) -> str:
        headline = f"Saved estimates of a fit by {self._saved.tree['method']}: objective {self.objective:.2f}"
        values = {name: np.array2string(each, precision=4, threshold=12) for name, each in self.params.items()}
        return "\n".join([headline, self._reason, *(f"  {name}  {text}" for name, text in values.items())])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def _chains_for(self, method: str) -> Chains:
        if not self._chains:
            self._refuse(method)
        return self._chains

    @in_float64
    def _refuse(self, job: str) -> NoReturn:
        raise UnsupportedModel(
            f"{job} needs the model, and this fit has only its saved estimates of {quoted(list(self.params))}."
            f" {self._reason} Fit the model again, or open the fit with the release that saved it."
        )


def _refuse_the_rest() -> None:
    """Make each public member of `Fit` refuse unless it is defined above, so that none can be forgotten."""

    def refusing(name: str) -> Callable[..., NoReturn]:
        return lambda fit, /, *args, **kwargs: SavedEstimates._refuse(fit, name)  # noqa: SLF001

    for name, member in vars(Fit).items():
        if not name.startswith("_") and name not in vars(SavedEstimates):
            setattr(SavedEstimates, name, property(refusing(name)) if isinstance(member, property) else refusing(name))


_refuse_the_rest()


def _chains_in(tree: Tree) -> Chains | None:
    """The draws in an approximation's tree. Weighted ones are resampled systematically, as one chain."""
    if "draws" in tree:
        return Chains(tree["draws"], tree["diagnostics"])
    if "refits" in tree:
        return Chains(tree["refits"], {"refit": np.arange(num_draws(tree["refits"]))[None]})
    if "weighted" not in tree:
        return None
    draws = tree["weighted"]["draws"]
    weights = tree["weighted"]["weights"]
    quantiles = (np.arange(len(weights)) + 0.5) / len(weights)
    chosen = np.searchsorted(np.cumsum(weights) / weights.sum(), quantiles, "right")
    return Chains({name: each[chosen] for name, each in draws.items()}, {"importance_weight": weights[None, chosen]})


def _importance_in(tree: Tree) -> tuple[float | None, float | None]:
    """The Pareto k and the log evidence in an approximation's tree. Both are None unless it was refined."""
    if "weighted" in tree:
        return tree["weighted"]["pareto_k"], tree["weighted"]["log_evidence"]
    pareto_k, log_evidence, *_ = tree.get("weighing", (None, None))
    return pareto_k, log_evidence


def _dataset(arrays: HostArrays, leading: tuple[str, ...]) -> Any:
    """A copy of the arrays, under the names that a whole fit's export gives them."""
    return arviz_statistics.dataset({export.variable_name(name): each.copy() for name, each in arrays.items()}, leading)
