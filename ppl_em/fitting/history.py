"""The objectives that a run has reached, as a sequence that never changes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field


@dataclass(frozen=True, eq=False)
class History:
    """The first `length` of the `values`.

    Longer histories share the list and add to its end, since copying it at each step would take quadratic time.
    """

    values: list[float] = field(default_factory=list)
    length: int = 0

    def then(self, objective: float) -> "History":
        """This history, followed by one more objective."""
        is_longest = self.length == len(self.values)
        values = self.values if is_longest else self.values[: self.length]
        values.append(objective)
        return History(values, self.length + 1)

    @property
    def latest(self) -> float:
        """The last objective, or -inf if there is none."""
        return self.values[self.length - 1] if self.length else -math.inf

    def last(self, count: int) -> list[float]:
        """The latest objectives, or all of them if there are fewer."""
        return self.values[max(self.length - count, 0) : self.length]

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[float]:
        return iter(self.values[: self.length])
