"""What a fit keeps for its program, so that the program means the same on other rows. NumPyro alone keeps nothing."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

T = TypeVar("T")


@dataclass
class Notes:
    """What a fit remembers for its program. The fields are plain values, as they are saved with the fit."""

    first_priors: bool = False  # Whether the priors are those of saved format 1.
    has_floor: bool = False  # Whether the program has a floor under its spreads.
    raised_floor: bool = False  # Whether the fit needed that floor to be a hundredth of each column's spread.
    num_unidentified: int = 0  # Coordinates of its sites that the likelihood cannot tell, such as a rotation.
    is_blended: bool = False  # Whether its blends are integrated out by a bound, however few the topics are.
    settled: list[Any] = field(default_factory=list)  # The results of `settled`, in the order of the program's calls.


@dataclass
class _Run:
    notes: Notes = field(default_factory=Notes)
    frame_of: Callable[[Any], Any] = lambda array: array
    turns: Iterator[int] = field(default_factory=itertools.count)


_RUN: ContextVar[_Run] = ContextVar("run")


@contextlib.contextmanager
def consulting(notes: Notes, frame_of: Callable[[Any], Any]) -> Iterator[None]:
    """Let one run of a program read and write these notes. `frame_of` gives the frame that an array was made from."""
    token = _RUN.set(_Run(notes, frame_of))
    try:
        yield
    finally:
        _RUN.reset(token)


def settled(find: Callable[[], T]) -> T:
    """Return what `find` gave on the fitted data. It is called only if the notes have no result yet."""
    run = _RUN.get(_Run())
    turn = next(run.turns)
    if turn == len(run.notes.settled):
        run.notes.settled.append(find())
    return run.notes.settled[turn]


def as_given(array: Any) -> Any:
    """The frame that a fit turned into this array, or else the array."""
    return _RUN.get(_Run()).frame_of(array)


def note_unidentified(count: int) -> None:
    """Note how many coordinates of the program's sites the likelihood cannot tell."""
    _RUN.get(_Run()).notes.num_unidentified = count


def note_blended() -> None:
    """Note that the program is a topic model, so that every number of topics is fitted in the same way."""
    _RUN.get(_Run()).notes.is_blended = True


def has_first_priors() -> bool:
    """Whether the program must use the priors of saved format 1."""
    return _RUN.get(_Run()).notes.first_priors


def has_raised_floor() -> bool:
    """Whether the fit has raised the floor under the spreads. Asking also notes that the program has a floor."""
    notes = _RUN.get(_Run()).notes
    notes.has_floor = True
    return notes.raised_floor
