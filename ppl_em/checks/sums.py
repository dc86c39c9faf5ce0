"""Check the sums over hidden values that are not exact, and make them close enough.

These are quadratures and the ranges of unbounded counts. Each kind has a check, which also proposes a better sum.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

from ppl_em.backend import HostArrays
from ppl_em.checks.count_check import RangeCheck
from ppl_em.errors import warn
from ppl_em.program.accuracy import Check
from ppl_em.program.program import Program


class CheckedSums(NamedTuple):
    """A program, and a sentence for each of its sums that fails its check."""

    program: Program
    doubts: tuple[str, ...]


def checked_sums(program: Program, values: HostArrays, may_improve: bool, of_new_rows: bool = False) -> CheckedSums:
    """The program with the first sums that pass at these values, or else with those that come closest.

    The values stay fixed, as trying a sum costs far less than fitting with it. The program that is returned is the
    very same one if nothing was changed.
    """
    kinds: list[Callable[[Program], Check]] = []
    if program.call.integration.ranges:
        kinds.append(functools.partial(RangeCheck, values=values))
    for accuracy in program.accuracies:
        kinds.append(functools.partial(accuracy.check, values=values, of_new_rows=of_new_rows))

    doubts = []
    for check_of in kinds:
        check = _closest(check_of, program) if may_improve else check_of(program)
        program = check.program
        if not check.is_passed:
            doubts.append(check.doubt)
    return CheckedSums(program, tuple(doubts))


def with_checked_sums(new_rows: Program, values: HostArrays) -> Program:
    """The program of some new rows, with a wider range or more nodes if they need them. It warns if none will do."""
    checked = checked_sums(new_rows, values, may_improve=True, of_new_rows=True)
    for doubt in checked.doubts:
        warn(doubt)
    return checked.program


def _closest(check_of: Callable[[Program], Check], program: Program) -> Check:
    """The check of the first sum that passes, or else of the one that comes closest."""
    best = latest = check_of(program)
    while not latest.is_passed:
        better = latest.better_program()
        if better is None:
            break
        latest = check_of(better)
        if latest.is_passed or latest.improves_on(best):
            best = latest
    return best
