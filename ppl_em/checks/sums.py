"""Check the sums over hidden values that are not exact, and make them close enough.

These are quadratures and the ranges of unbounded counts. Each kind has a check, which also proposes a better sum.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

from ppl_em.backend import HostArrays
from ppl_em.checks.count_check import RangeCheck
from ppl_em.errors import warn
from ppl_em.program.program import Program
from ppl_em.structures.latents.quadrature_check import CELLS_OF_A_FIT, CELLS_OF_NEW_ROWS, QuadratureCheck


class Check(Protocol):
    """One kind of sum in a program, compared with a closer one at some values of the parameters."""

    program: Program

    @property
    def is_passed(self) -> bool: ...

    @property
    def doubt(self) -> str:
        """What to tell the user if the check has failed and the sum is kept."""

    def better_program(self) -> Program | None:
        """The program with the next sum to try, if there is one."""

    def improves_on(self, earlier: Self) -> bool:
        """Whether this sum should be preferred to an earlier one, when both have failed."""


class CheckedSums(NamedTuple):
    """A program, and a sentence for each of its sums that fails its check."""

    program: Program
    doubts: tuple[str, ...]


def checked_sums(program: Program, values: HostArrays, may_improve: bool, cells: int = CELLS_OF_A_FIT) -> CheckedSums:
    """The program with the first sums that pass at these values, or else with those that come closest.

    The values stay fixed, as trying a sum costs far less than fitting with it. The program that is returned is the
    very same one if nothing was changed.
    """
    kinds: list[Callable[[Program], Check]] = []
    if program.call.integration.ranges:
        kinds.append(functools.partial(RangeCheck, values=values))
    if program.has_quadrature:
        kinds.append(functools.partial(QuadratureCheck, values=values, cells=cells))

    doubts = []
    for check_of in kinds:
        check = _closest(check_of, program) if may_improve else check_of(program)
        program = check.program
        if not check.is_passed:
            doubts.append(check.doubt)
    return CheckedSums(program, tuple(doubts))


def with_checked_sums(new_rows: Program, values: HostArrays) -> Program:
    """New rows may need a wider range or more nodes than the fitted ones did. It warns if none are enough."""
    program, doubts = checked_sums(new_rows, values, may_improve=True, cells=CELLS_OF_NEW_ROWS)
    for doubt in doubts:
        warn(doubt)
    return program


def _closest(check_of: Callable[[Program], Check], program: Program) -> Check:
    best = latest = check_of(program)
    while not latest.is_passed and (better := latest.better_program()) is not None:
        latest = check_of(better)
        if latest.is_passed or latest.improves_on(best):
            best = latest
    return best
