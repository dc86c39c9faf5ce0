"""What the checks of a result need to know of it, whichever method found it."""

from typing import Protocol

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.program.program import Program
from ppl_em.updates.derivation import Derivation

EMPTY_ROWS = 0.5  # A component with fewer rows is reported as empty.


class Fitted(Protocol):
    """A fitted program. `posterior.approximations.Approximation` is one, and says what each member means."""

    program: Program
    params: HostArrays
    is_sampled: bool
    is_an_optimum: bool
    holds_all_rows: bool
    was_interrupted: bool

    @property
    def sums_out(self) -> bool: ...

    @property
    def num_passes(self) -> int: ...

    @property
    def findings(self) -> object: ...

    @property
    def derivation(self) -> Derivation | None: ...

    @property
    def component_sizes(self) -> list[np.ndarray | None]: ...

    @property
    def named_at_a_boundary(self) -> set[str]: ...
