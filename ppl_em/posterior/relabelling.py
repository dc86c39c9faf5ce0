"""Give draws the component labels of a reference point, by an assignment solver on all their parameters."""

import math

import numpy as np
from scipy.optimize import linear_sum_assignment

from ppl_em.backend import HostArrays, num_draws
from ppl_em.posterior.symmetry import Group, exchangeable, permuted
from ppl_em.program.coordinates import is_circular, wrapped
from ppl_em.program.program import Program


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
        cost = np.zeros((num_draws(draws), len(group), len(group)))
        for alike in zip(*group, strict=True):
            if any(p.site not in reference or reference[p.site].shape != draws[p.site].shape[1:] for p in alike):
                continue
            values = np.stack([part.get(draws).reshape(len(cost), -1) for part in alike], 1)
            centres = np.concatenate([p.get({p.site: reference[p.site][None]}).reshape(1, -1) for p in alike])
            spread = _spread(values, centres)
            for label, centre in enumerate(centres):
                gap = values - centre
                gap = wrapped(gap) if is_circular(self.program.sites[alike[0].site].support) else gap
                # Heavy tails, so that one wild parameter cannot outvote the rest.
                cost[:, label] += np.nan_to_num(np.log(np.hypot(1, gap / spread)), posinf=1e3).sum(-1)
        if together:
            return np.tile(linear_sum_assignment(cost.sum(0))[1], (len(cost), 1))
        return np.stack([linear_sum_assignment(each)[1] for each in cost])


def _spread(values: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Of each parameter within a component. Sorting the components makes it the same under any labels."""
    ordered = np.sort(values[:: len(values) // 500 + 1], 1)
    spread = np.median(np.abs(ordered - np.median(ordered, 0)), (0, 1)) + 0.02 * np.ptp(centres, 0)
    return np.where(spread > 0, spread, np.inf)
