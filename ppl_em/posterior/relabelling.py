"""Give draws the component labels of a reference point, by an assignment solver on all their parameters."""

import math
from typing import Annotated, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from ppl_em.backend import HostArrays, num_draws
from ppl_em.posterior.symmetry import Group, exchangeable, permuted
from ppl_em.program.coordinates import wrapped
from ppl_em.program.program import Program
from ppl_em.tracing.supports import is_circular

_DRAWS_FOR_SPREADS = 200  # The most draws from which the parameters' spreads are estimated.
_FEWEST_FOR_OWN_SPREADS = 20  # With fewer draws, all the labels share one spread for each parameter.


class Labels:
    """The ways in which a program's components can be renamed. Those whose priors differ never are."""

    def __init__(self, program: Program, point: HostArrays, with_params: bool = False) -> None:
        """Find the exchangeable components, by trying swaps at `point`.

        Within one fit `param` sites are constants. To compare fits, pass `with_params` so that they are relabelled too.
        """
        self.program = program
        self.groups = exchangeable(program, point, program.unknowns if with_params else program.latents)

    @property
    def log_count(self) -> float:
        """The log of the number of copies that the posterior has of each mode."""
        return sum(math.lgamma(len(group) + 1) for group in self.groups)

    def aligned(self, draws: HostArrays, reference: HostArrays, together: bool = False) -> HostArrays:
        """Give the draws the reference's labels. Each gets its own best order, unless `together` asks for one order."""
        for group in self.groups:
            draws = permuted(draws, group, self._orders(group, draws, reference, together))
        return draws

    def agree(self, draws: HostArrays, reference: HostArrays) -> np.ndarray:
        """Which draws have the reference's labels already."""
        same = np.ones(num_draws(draws), bool)
        for group in self.groups:
            same &= (self._orders(group, draws, reference, False) == np.arange(len(group))).all(1)
        return same

    def _orders(self, group: Group, draws: HostArrays, reference: HostArrays, together: bool) -> np.ndarray:
        """Return the component that best matches each of the reference's labels, with shape (draws, labels)."""
        count = num_draws(draws)
        columns = [np.zeros((count, len(group), 0))]
        centres = [np.zeros((len(group), 0))]
        angles = [np.zeros(0, bool)]
        for alike in zip(*group, strict=True):
            # A row of transitions has its own entries in the order that is sought, so it cannot be compared.
            # Nor can a contrast, whose reference is a label that is sought.
            is_comparable = sum(part.site == alike[0].site for part in group[0]) == 1 and alike[0].reference is None
            if not is_comparable or not all(_is_in_reference(part.site, draws, reference) for part in alike):
                continue
            columns.append(np.stack([part.get(draws).reshape(count, -1) for part in alike], 1))
            centre = np.stack([part.get({part.site: reference[part.site][None]}).ravel() for part in alike])
            centres.append(centre)
            angles.append(np.full(centre.shape[1], is_circular(self.program.sites[alike[0].site].support)))
        values = np.concatenate(columns, 2)
        matcher = _Matcher(np.hstack(centres), np.concatenate(angles))
        thinning = len(values) // _DRAWS_FOR_SPREADS + 1
        cost = matcher.cost(values, matcher.spreads(values[::thinning]))
        if together:
            return np.tile(_cheapest(cost.sum(0)[None]), (len(cost), 1))
        return _cheapest(cost)


def _is_in_reference(site: str, draws: HostArrays, reference: HostArrays) -> bool:
    return site in reference and reference[site].shape == draws[site].shape[1:]


class _Matcher(NamedTuple):
    """Compares components with the labels' centres. Its methods' `values` are (draws, components, parameters)."""

    centres: Annotated[np.ndarray, "labels parameters"]
    is_angle: Annotated[np.ndarray, "parameters"]

    @np.errstate(over="ignore", invalid="ignore")
    def cost(self, values: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        """Return the cost of giving each label to each component, with shape (draws, labels, components).

        Its tails are heavy, so that one wild parameter cannot outvote the rest.
        """
        scaled = (self._gaps(values, centre) / (3 * own) for centre, own in zip(self.centres, spreads, strict=True))
        return np.stack([np.fmin(np.log1p(each**2), 1e3).sum(-1) for each in scaled], 1)

    def spreads(self, values: np.ndarray) -> np.ndarray:
        """Return the spread of each label's parameters. A first guess sorts the components, and so needs no labels."""
        ordered = np.sort(values, 1)
        shared = self._floored(np.median(np.abs(ordered - np.median(ordered, 0)), (0, 1)))
        if len(values) < _FEWEST_FOR_OWN_SPREADS:
            return shared
        aligned = np.take_along_axis(values, _cheapest(self.cost(values, shared))[..., None], 1)
        return self._floored(np.median(np.abs(self._gaps(aligned, self.centres)), 0))

    def _floored(self, spreads: np.ndarray) -> np.ndarray:
        """Add 2% of the centres' range to the spreads. One that is still zero becomes infinite, and so is ignored."""
        spreads = np.broadcast_to(spreads + 0.02 * np.ptp(self.centres, 0), self.centres.shape)
        return np.where(spreads > 0, spreads, np.inf)

    def _gaps(self, values: np.ndarray, centres: np.ndarray) -> np.ndarray:
        gaps = values - centres
        gaps[..., self.is_angle] = wrapped(gaps[..., self.is_angle])
        return gaps


def _cheapest(cost: np.ndarray) -> np.ndarray:
    """Return each label's component in the cheapest matching, from a `cost` of shape (draws, labels, components)."""
    return np.stack([linear_sum_assignment(each)[1] for each in cost])
