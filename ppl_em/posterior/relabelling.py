"""Give draws the component labels of a reference point, by an assignment solver on all their parameters."""

import math
from typing import Annotated, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from ppl_em.backend import HostArrays, num_draws
from ppl_em.posterior.symmetry import Group, exchangeable, permuted
from ppl_em.program.coordinates import is_circular, wrapped
from ppl_em.program.program import Program

_DRAWS_FOR_SPREADS = 200


class Labels:
    """The ways in which a program's components can be renamed. Those whose priors differ never are."""

    def __init__(self, program: Program, point: HostArrays, with_params: bool = False) -> None:
        """Within one fit `param` sites are constants. Between fits they move `with_params`, like the rest."""
        self.program = program
        self.groups = exchangeable(program, point, program.unknowns if with_params else program.latents)

    @property
    def log_count(self) -> float:
        """Of the copies that the posterior has of each mode."""
        return sum(math.lgamma(len(group) + 1) for group in self.groups)

    def aligned(self, draws: HostArrays, reference: HostArrays, together: bool = False) -> HostArrays:
        """Each draw gets its own best order, or `together` they get one."""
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
        parts = [np.zeros((num_draws(draws), len(group), 0))]
        centres, angles = [np.zeros((len(group), 0))], [np.zeros(0, bool)]
        for alike in zip(*group, strict=True):
            # A row of transitions has its own entries in the order that is sought.
            is_comparable = sum(part.site == alike[0].site for part in group[0]) == 1
            if is_comparable and all(
                p.site in reference and reference[p.site].shape == draws[p.site].shape[1:] for p in alike
            ):
                parts.append(np.stack([p.get(draws).reshape(num_draws(draws), -1) for p in alike], 1))
                centres.append(np.stack([p.get({p.site: reference[p.site][None]}).ravel() for p in alike]))
                angles.append(np.full(centres[-1].shape[1], is_circular(self.program.sites[alike[0].site].support)))
        values, matcher = np.concatenate(parts, 2), _Matcher(np.hstack(centres), np.concatenate(angles))
        cost = matcher.cost(values, matcher.spreads(values[:: len(values) // _DRAWS_FOR_SPREADS + 1]))
        return np.tile(_cheapest(cost.sum(0)[None]), (len(cost), 1)) if together else _cheapest(cost)


class _Matcher(NamedTuple):
    """Its `values` are (draws, components, parameters)."""

    centres: Annotated[np.ndarray, "labels parameters"]
    is_angle: Annotated[np.ndarray, "parameters"]

    @np.errstate(over="ignore", invalid="ignore")
    def cost(self, values: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        """(draws, labels, components). Its tails are heavy, so that one wild parameter cannot outvote the rest."""
        scaled = (self._gaps(values, centre) / (3 * own) for centre, own in zip(self.centres, spreads, strict=True))
        return np.stack([np.fmin(np.log1p(each**2), 1e3).sum(-1) for each in scaled], 1)

    def spreads(self, values: np.ndarray) -> np.ndarray:
        """Of each label's parameters. A first guess sorts the components, which is the same under any labels."""
        ordered = np.sort(values, 1)
        shared = self._floored(np.median(np.abs(ordered - np.median(ordered, 0)), (0, 1)))
        if len(values) < 20:
            return shared
        aligned = np.take_along_axis(values, _cheapest(self.cost(values, shared))[..., None], 1)
        return self._floored(np.median(np.abs(self._gaps(aligned, self.centres)), 0))

    def _floored(self, spreads: np.ndarray) -> np.ndarray:
        spreads = np.broadcast_to(spreads + 0.02 * np.ptp(self.centres, 0), self.centres.shape)
        return np.where(spreads > 0, spreads, np.inf)

    def _gaps(self, values: np.ndarray, centres: np.ndarray) -> np.ndarray:
        gaps = values - centres
        gaps[..., self.is_angle] = wrapped(gaps[..., self.is_angle])
        return gaps


def _cheapest(cost: np.ndarray) -> np.ndarray:
    return np.stack([linear_sum_assignment(each)[1] for each in cost])
