"""What a search is asked for, and how each of its starts went."""

from dataclasses import dataclass, field

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.updates.operations import SOFT, Operation


@dataclass(frozen=True)
class Settings:
    num_starts: int | None = None
    max_steps: int = 10_000
    tol: float = 1e-8
    init_params: HostArrays = field(default_factory=dict)
    progress_bar: bool = True
    operation: Operation = SOFT
    batch_size: int | None = None
    forgetting: float = 0.0


@dataclass(frozen=True, eq=False)
class Start:
    history: np.ndarray  # On a sample of the rows, if there were very many.
    agrees: bool  # Whether it was seen to reach the winner's objective. One that was stopped early might have too.
    failure: str = ""
