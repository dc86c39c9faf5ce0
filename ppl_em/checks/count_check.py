"""Check the range over which an unbounded count is summed, against one that is twice as wide."""

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.errors import UnsupportedModel, quoted
from ppl_em.program.program import Program
from ppl_em.program.scoring import Scorer
from ppl_em.reading.other_rows import on_other_rows

_MOST_VALUES = 4096  # A range that has reached this is not widened.
# The log likelihood that a range may lose at the mode. So little leaves room for the posterior's draws around it.
_ALLOWED_LOSS = 1e-6
_ALLOWED_LOSS_OF_DRAWS = 0.01  # The log likelihood that a range may lose on average over the draws.
_NUM_DRAWS = 200  # The draws are thinned to about this many.


class RangeCheck:
    """The log likelihood with a program's own ranges, beside that with twice as many values.

    Attributes:
        error: The log likelihood that its own ranges lose. It is infinite if the wider ranges cannot be summed.
    """

    def __init__(self, program: Program, values: HostArrays) -> None:
        self.program = program
        self._wider = _doubled(program)
        self.error = np.inf
        if self._wider is not None:
            one_draw = {name: np.asarray(value)[None] for name, value in values.items()}
            (self.error,) = _losses(program, self._wider, one_draw)

    @property
    def is_passed(self) -> bool:
        return self.error <= _ALLOWED_LOSS

    @property
    def doubt(self) -> str:
        """What to say if the check has failed and the ranges are kept."""
        if np.isfinite(self.error):
            cause = f"twice as many raise the log likelihood by {self.error:.2g}. The data may not bound that count"
        else:
            cause = "twice as many, to check that against, are more than can be summed"
        return (
            f"{_summed_over(self.program)}, and {cause}. Give its rate a tighter prior, approximate it by a continuous"
            " site, or draw it from a Categorical over a range of your own."
        )

    def better_program(self) -> Program | None:
        """The program with the wider ranges, unless its own are the widest."""
        return self._wider if max(self.program.call.integration.ranges.values()) < _MOST_VALUES else None

    def improves_on(self, earlier: "RangeCheck") -> bool:
        """Always true, as a wider range holds all that a narrower one does."""
        return True


def doubts_of_draws(program: Program, draws: HostArrays) -> list[str]:
    """A list with one warning if the draws reach so far from the mode that a range cuts them off, or else none."""
    if not program.call.integration.ranges:
        return []
    wider = _doubled(program)
    if wider is None:
        return []
    thinned = {name: each[:: max(len(each) // _NUM_DRAWS, 1)] for name, each in draws.items()}
    loss = _losses(program, wider, thinned).mean()
    if loss <= _ALLOWED_LOSS_OF_DRAWS:
        return []
    return [
        f"{_summed_over(program)}, which cuts off a tail of the posterior: twice as many raise the draws' log"
        f" likelihood by {loss:.2g} on average. Give its rate a tighter prior, or draw it from a Categorical over a"
        " wider range."
    ]


def _summed_over(program: Program) -> str:
    ranges = program.call.integration.ranges
    return f"The count {quoted(list(ranges))} is summed over its lowest {max(ranges.values()):,} values"


def _doubled(program: Program) -> Program | None:
    """The program with each range twice as wide, or None if that cannot be summed."""
    integration = program.call.integration
    ranges = {name: 2 * size for name, size in integration.ranges.items()}
    try:
        return on_other_rows(program, program.call.integrating(integration._replace(ranges=ranges)))
    except (UnsupportedModel, MemoryError):
        return None


@np.errstate(invalid="ignore")
def _losses(program: Program, wider: Program, draws: HostArrays) -> np.ndarray:
    """The log likelihood that the narrower range loses under each draw."""
    gains = Scorer(wider).pointwise(draws) - Scorer(program).pointwise(draws)
    has_weight = program.weights > 0
    # A unit that is impossible under both ranges gives NaN. That is the data's fault, and is named elsewhere.
    gains = np.nan_to_num(gains[:, has_weight])
    # The cap keeps the total from overflowing where only the wider range makes a unit possible.
    return gains.clip(0, 1e100) @ program.weights[has_weight]
