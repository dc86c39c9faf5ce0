"""The record of a search: how each start went."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Start:
    history: np.ndarray  # On a sample of the rows, if there were very many.
    agrees: bool  # Whether it was seen to reach the winner's objective. One that was stopped early might have too.
    failure: str = ""
