"""Check the range over which an unbounded count is summed, against one that is twice as wide."""

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.errors import UnsupportedModel, quoted, warn
from ppl_em.estep.scoring import Scorer
from ppl_em.program.program import Program
from ppl_em.reading.other_rows import on_other_rows

_MOST_VALUES = 4096  # A range that has reached this is not widened.
_ALLOWED_LOSS = 1e-6  # Of the log likelihood. So little leaves room for the posterior's draws around the mode.
_ALLOWED_LOSS_OF_DRAWS = 0.01
_NUM_DRAWS = 200


def wider_if_needed(program: Program, values: HostArrays) -> tuple[Program | None, float]:
    """The program with twice the range if that matters and can be had, and what this one loses in log likelihood."""
    if not program.call.integration.ranges:
        return None, 0.0
    wider = _doubled(program)
    if wider is None:
        return None, np.inf
    (loss,) = _losses(program, wider, {name: np.asarray(value)[None] for name, value in values.items()})
    if loss <= _ALLOWED_LOSS:
        return None, 0.0
    return wider if max(program.call.integration.ranges.values()) < _MOST_VALUES else None, float(loss)


def with_checked_ranges(program: Program, values: HostArrays) -> Program:
    """New rows, with ranges that pass the check at these values. If none do, it warns."""
    wider, loss = wider_if_needed(program, values)
    if wider is not None:
        return with_checked_ranges(wider, values)
    if loss:
        warn(cut_short(program, loss))
    return program


def cut_short(program: Program, loss: float) -> str:
    """What to say of a range that fails the check and cannot be widened."""
    if np.isfinite(loss):
        cause = f"twice as many raise the log likelihood by {loss:.2g}. The data may not bound that count"
    else:
        cause = "twice as many, to check that against, are more than can be summed"
    return (
        f"{_summed_over(program)}, and {cause}. Give its rate a tighter prior, approximate it by a continuous site, or"
        " draw it from a Categorical over a range of your own."
    )


def doubts_of_draws(program: Program, draws: HostArrays) -> list[str]:
    """A sentence if the posterior reaches so far from the mode that the range cuts it off."""
    if not program.call.integration.ranges or (wider := _doubled(program)) is None:
        return []
    some = {name: each[:: max(len(each) // _NUM_DRAWS, 1)] for name, each in draws.items()}
    if (loss := _losses(program, wider, some).mean()) <= _ALLOWED_LOSS_OF_DRAWS:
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
    integration = program.call.integration
    ranges = {name: 2 * size for name, size in integration.ranges.items()}
    try:
        return on_other_rows(program, program.call.integrating(integration._replace(ranges=ranges)))
    except (UnsupportedModel, MemoryError):
        return None


@np.errstate(invalid="ignore")
def _losses(program: Program, wider: Program, draws: HostArrays) -> np.ndarray:
    """For each draw. A unit that is impossible under both ranges is the data's fault, and is named elsewhere."""
    gains = Scorer(wider).pointwise(draws) - Scorer(program).pointwise(draws)
    counts = program.weights > 0
    return np.nan_to_num(gains[:, counts]).clip(0, 1e100) @ program.weights[counts]
