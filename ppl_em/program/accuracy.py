"""What a structure must provide if it removes its hidden values only approximately."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol, Self

if TYPE_CHECKING:
    from ppl_em.backend import HostArrays
    from ppl_em.program.program import Program


class Check(Protocol):
    """One approximate sum over hidden values, compared with a more accurate one at fixed parameters.

    Attributes:
        program: The program whose sum is checked.
        error: The difference between the log likelihoods that the two sums give.
    """

    program: Program
    error: float

    @property
    def is_passed(self) -> bool: ...

    @property
    def doubt(self) -> str:
        """What to tell the user if the check has failed and the sum is kept."""

    def better_program(self) -> Program | None:
        """The program with the next sum to try, if there is one."""

    def improves_on(self, earlier: Self) -> bool:
        """Whether this sum should be preferred to an earlier one, when both have failed."""


class Accuracy(Protocol):
    """Measures and lowers the error of all the tables in a program that share one method."""

    def check(self, program: Program, values: HostArrays, of_new_rows: bool = False) -> Check:
        """Check the sums at these values. New rows get a more thorough check, as each one's score matters."""

    def to_begin_with(self, program: Program) -> Program:
        """The program that a search should try first."""

    def for_points(self, program: Program) -> Program:
        """The program with sums that are quicker, for a fit in which no site is variational."""

    def more_robust(self, program: Program) -> Program | None:
        """The program to try after every start has failed, or None if the method cannot be the cause."""
