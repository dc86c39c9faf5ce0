"""The likelihood of a field's parameters, with all its effects integrated out."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from scipy.special import logsumexp

from ppl_em.backend import HostArrays, blas, memory, num_draws
from ppl_em.errors import FitError, UnsupportedModel, differentiating, quoted
from ppl_em.graph.nodes import Function, Node
from ppl_em.program.marginal import Conditional
from ppl_em.program.scoring import Moments
from ppl_em.structures.fields import joint
from ppl_em.structures.fields.analysis import Analysis
from ppl_em.structures.fields.batches import in_batches
from ppl_em.structures.fields.gaussian import Gaussian, at_the_mode
from ppl_em.structures.fields.joint import Shapes, by_name, size_of
from ppl_em.structures.fields.transport import FieldTransport
from ppl_em.structures.fields.units import Units, units_of
from ppl_em.tracing.pieces import Piece

_PROBE = 1e-3  # The curvature is tested over this many standard deviations.
_TOLERANCE = 1e-3  # It may differ from that of the density by this share.
# A Monte Carlo average takes as many draws as have this many cells in all, within the limits that follow.
_CELLS_OF_AN_AVERAGE = 2**23
_FEWEST_DRAWS = 32  # Mirrored pairs are exact in what is linear, so even a huge field does with these.
_MOST_DRAWS = 2048  # These leave an error of about 2% of a standard deviation.
# Each distinct draw of the parameters needs its own factorization. Another's would put the effects off their ridge.
_WORK_OF_DRAWS = 2e11  # They may take this many multiplications, or about ten seconds, within the limits that follow.
_FEWEST_DISTINCT = 32  # With fewer, a standard deviation would not be known to an eighth.
_MOST_DISTINCT = 500  # With these it is known to 3%.
_MOST_ON_THE_HOST = 200  # Compiling a small field takes about as long as NumPy takes to find this many modes.
DISTINCT_IN_AN_AVERAGE = 96  # An average is smoother in the parameters than a draw is, and needs fewer.
_DRAWS_FOR_THE_ERROR = 256  # These give Laplace's error to the one digit that is reported.
_LEAST_EFFECTIVE_SHARE = 0.2  # With a smaller share of its draws effective, importance sampling is not trusted.


@dataclass(frozen=True, eq=False)
class FieldMarginal:
    """This is a `Marginal`.

    Attributes:
        pieces: The summands of the log joint, as functions of the parameters and the unconstrained effects.
        effects: Each effect's name and unconstrained shape.
        sites: The constrained value of each effect that is reported.
    """

    pieces: list[Piece]
    effects: Shapes
    sites: dict[str, Node]

    @property
    def names(self) -> list[str]:
        return list(self.sites)

    @property
    def is_exact(self) -> bool:
        return self.analysis.is_quadratic

    @functools.cached_property
    def analysis(self) -> Analysis:
        return Analysis.of([each.log_prob for each in self.pieces], self.effects)

    @functools.cached_property
    def units(self) -> Units:
        return units_of(self.analysis.lagrangian)

    @property
    def work(self) -> float:
        return self.analysis.work

    def given(self, values: HostArrays, near: Conditional | None = None, is_rough: bool = False) -> Gaussian | None:
        """The search begins at the mode of any Gaussian that is `near`, and runs the same code as that one did."""
        values = self._own(values)
        with differentiating(self.names):
            if isinstance(near, Gaussian) and (found := at_the_mode(near.analysis, values, near, is_rough)):
                return found
            return at_the_mode(self.analysis, values, None, is_rough)

    def at(self, values: HostArrays, near: Conditional | None = None, is_rough: bool = False) -> Gaussian:
        if found := self.given(values, near, is_rough):
            return found
        raise FitError(
            f"The density of {quoted(self.names)} has no smooth peak, so they cannot be integrated out together. Look"
            " for a covariate that is not finite, a flat prior on collinear columns, or a kink such as a Laplace"
            " distribution has. Otherwise use NumPyro's NUTS."
        )

    def confirm(self, conditional: Conditional) -> None:
        """Compare the precision with differences of the gradient, which owe nothing to its pattern or its states."""
        assert isinstance(conditional, Gaussian)
        (offset,), _ = conditional.offsets(np.random.default_rng(0).normal(size=(1, conditional.noise_size)))
        ends = conditional.mode + _PROBE * np.array([[-1.0], [1.0]]) * offset
        before, after = in_batches(joint.gradients, self.analysis.joint, _as_draws(conditional.values), ends)
        push = (before - after) / (2 * _PROBE)
        miss = conditional.solve(push[:, None])[:, 0] - offset
        if not np.abs(miss * push).sum() <= _TOLERANCE * np.abs(offset * push).sum():
            raise UnsupportedModel(
                f"The curvature that was derived for {quoted(self.names)} is not that of the model's density, so no fit"
                " is given. Look for a kink, such as `abs` or `clip` has, or use NumPyro's NUTS."
            )

    def error(self, conditional: Conditional) -> float:
        """Weigh mirrored draws from the Gaussian.

        With many effects a few weights swamp the rest. Their logarithms are then sums of many small terms, and so
        nearly Normal, which gives their mean weight from two moments.
        """
        assert isinstance(conditional, Gaussian)
        if self.is_exact:
            return 0.0
        count = min(self._num_for_an_average, _DRAWS_FOR_THE_ERROR) // 2
        offsets, distances = conditional.offsets(np.random.default_rng(0).normal(size=(count, conditional.noise_size)))
        effects = conditional.mode + np.concatenate([offsets, -offsets])
        log_joints = in_batches(joint.log_densities, self.analysis.joint, _as_draws(conditional.values), effects)
        log_weights = np.nan_to_num(log_joints, nan=-np.inf) - conditional.log_joint + np.tile(distances, 2) / 2
        effective_size = np.exp(2 * logsumexp(log_weights) - logsumexp(2 * log_weights))
        by_weights = float(logsumexp(log_weights) - np.log(len(log_weights)))
        if effective_size >= _LEAST_EFFECTIVE_SHARE * len(log_weights):
            return by_weights
        # The lower tail can be far longer than a Normal's and has no weight, so the upper one gives the spread.
        median = np.median(log_weights)
        variance = 2 * np.mean(np.maximum(log_weights - median, 0) ** 2)
        return float(median + variance / 2)

    @property
    def num_distinct(self) -> int:
        return int(np.clip(_WORK_OF_DRAWS / self.work, _FEWEST_DISTINCT, _MOST_DISTINCT)) // 2 * 2

    def gaussians(self, draws: HostArrays, most: int) -> Iterator[Gaussian]:
        """Yield the Gaussian under each of the first draws of the parameters."""
        count = min(num_draws(draws), most, self.num_distinct)
        analysis = self._compiled_analysis if count > _MOST_ON_THE_HOST and not self.is_exact else self.analysis
        first = None
        for number in range(count):
            values = {name: each[number, ...] for name, each in draws.items()}
            is_repeated = first is not None and all(
                np.array_equal(values[name], own) for name, own in first.values.items()
            )
            gaussian = first if first and is_repeated else self.at(values, first, is_rough=first is not None)
            first = first or replace(gaussian, analysis=analysis)
            yield gaussian

    @blas.single_threaded()
    def moments(self, draws: HostArrays) -> Moments:
        """An unconstrained site's moments are the Gaussians' own, and any other's are averaged over draws."""
        found = [(each.mode + each.skew, each.variances) for each in self.gaussians(draws, DISTINCT_IN_AN_AVERAGE)]
        means, variances = map(np.array, zip(*found, strict=True))
        mean_of = by_name(self.effects, means.mean(0))
        variance_of = by_name(self.effects, means.var(0) + variances.mean(0))
        moments = {name: (np.asarray(mean_of[name]), np.asarray(variance_of[name])) for name in self.sites}
        if constrained := {name: node for name, node in self.sites.items() if node.name != name}:
            drawn = self.for_an_average(constrained, draws)
            moments |= {name: (each.mean(0), each.var(0)) for name, each in drawn.items()}
        return moments

    def covariance(self, name: str, values: HostArrays) -> np.ndarray:
        places = by_name(self.effects, np.arange(size_of(self.effects)))[name].ravel()
        return self.at(values).solve(1.0 * (np.arange(size_of(self.effects))[:, None] == places))[places]

    def draws(self, draws: HostArrays, rng: np.random.Generator) -> HostArrays:
        used, effects = self.drawn(draws, rng, self.num_distinct)
        if all(node.name == name for name, node in self.sites.items()):
            by_site = by_name(self.effects, effects)
            return used | {name: np.asarray(by_site[name]) for name in self.sites}
        return used | self.evaluated(self.sites, used, effects)

    def transport(self, conditional: Conditional) -> FieldTransport:
        assert isinstance(conditional, Gaussian)
        penalty, _ = conditional.penalty_and_root
        return FieldTransport(
            joint=self.analysis.joint,
            assembly=self.analysis.assembly.without_links(),
            sites=Function.of(self.sites),
            start=conditional.mode,
            penalty=np.array(100 * penalty),  # Other values of the parameters may need more.
            noise_size=conditional.noise_size,
            is_exact=self.is_exact,
        )

    @blas.single_threaded()
    def drawn(
        self, draws: HostArrays, rng: np.random.Generator, most: int, in_pairs: bool = False
    ) -> tuple[HostArrays, np.ndarray]:
        """As many joint draws of the parameters and of the vector of effects as there are `draws`.

        The first of those, at `most` so many, are used in turn. `in_pairs` appends the effects' mirror images.
        """
        size = size_of(self.effects)
        count = num_draws(draws)
        memory.require(6 * count * size, f"Making {count:,} draws of {quoted(self.names)}", "Ask for fewer.")
        period = min(count, most, self.num_distinct)
        signs = np.array([1.0, -1.0] if in_pairs else [1.0])[:, None, None]
        found = np.empty((len(signs), count, size))
        for number, gaussian in enumerate(self.gaussians(draws, period)):
            own = found[:, number::period]
            offsets, _ = gaussian.offsets(rng.normal(size=(own.shape[1], gaussian.noise_size)))
            own[...] = gaussian.mode + gaussian.skew + signs * offsets
        return {name: each[np.arange(count) % period] for name, each in self._own(draws).items()}, found.reshape(
            -1, size
        )

    def for_an_average(self, nodes: Any, draws: HostArrays) -> Any:
        """Draws of any functions of the parameters and the effects. Their mean is exact in what is linear."""
        chosen = np.arange(self._num_for_an_average // 2) % num_draws(draws)
        some = {name: each[chosen] for name, each in draws.items()}
        most = min(num_draws(draws), DISTINCT_IN_AN_AVERAGE)
        return self.evaluated(nodes, *self.drawn(some, np.random.default_rng(0), most, in_pairs=True))

    def evaluated(self, nodes: Any, draws: HostArrays, effects: np.ndarray) -> Any:
        """Evaluate nodes at each vector of effects, with the draws of the parameters in turn."""
        function = Function.of(nodes)
        known = {name: each for name, each in draws.items() if name not in self.sites}
        return in_batches(lambda of, *rest: joint.evaluated(of, function, *rest), self.analysis.joint, known, effects)

    @functools.cached_property
    def _compiled_analysis(self) -> Analysis:
        """The analysis with derivatives that are compiled even if the field is small."""
        return replace(self.analysis, joint=jax.device_put(replace(self.analysis.joint, is_small=False)))

    @property
    def _num_for_an_average(self) -> int:
        return int(np.clip(_CELLS_OF_AN_AVERAGE // self.analysis.joint.num_cells, _FEWEST_DRAWS, _MOST_DRAWS))

    def _own(self, values: HostArrays) -> HostArrays:
        """The values without any of the effects."""
        return {name: each for name, each in values.items() if name not in self.sites}


def _as_draws(values: HostArrays) -> HostArrays:
    return {name: np.asarray(value)[None] for name, value in values.items()}
