"""What a search is asked for, and how each of its starts went."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.updates.operations import SOFT, Operation


@dataclass(frozen=True)
class Settings:
    """The options of a fit that the search reads."""

    num_starts: int | None = None
    max_steps: int = 10_000
    tol: float = 1e-8
    init_params: HostArrays = field(default_factory=dict)
    progress_bar: bool = True
    operation: Operation = SOFT
    batch_size: int | None = None
    forgetting: float = 0.0

    @property
    def takes_rows_apart(self) -> bool:
        """Whether the options make sense only for rows that have statistics of their own."""
        return bool(self.batch_size) or self.operation is not SOFT


@dataclass(frozen=True, eq=False)
class Start:
    """How one start went.

    Attributes:
        history: Its objective after each step, on a sample of the rows if there were very many.
        agrees: Whether it was seen to reach the winner's objective. One that was stopped early might have too.
        failure: Why it failed, if it did.
    """

    history: np.ndarray
    agrees: bool
    failure: str = ""


class Edges(NamedTuple):
    """Weights or probabilities that went to zero, where their prior is infinite.

    Attributes:
        entries: For each site that has any, flags for those entries.
        false_gain: What they add to the objective, in nats. It would grow without bound.
    """

    entries: dict[str, np.ndarray] = {}  # noqa: RUF012
    false_gain: float = 0.0
