"""Make many refits, with a progress bar, and say what became of those that did not end well."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

from ppl_em.backend import progress
from ppl_em.errors import NO_FIT, FitError, warn
from ppl_em.fitting.stepping import Failed

T = TypeVar("T")
U = TypeVar("U")


class Counted(NamedTuple, Generic[T]):
    """The results of the refits that succeeded, and the number that failed."""

    results: list[T]
    num_failed: int


def counted(
    job: str,
    work: Callable[[Sequence[U]], Sequence[T | str]],
    data_sets: Iterator[U],
    count: int,
    batch_size: int,
    progress_bar: bool,
) -> Counted[T]:
    """Do `work` on `count` data sets. It gives a result for each of a batch, or in words why there is none.

    Ctrl-C ends the work, and keeps the results so far if there are any.
    """
    found: list[T | str] = []
    was_interrupted = False
    with progress("Refitting", "data sets", count, progress_bar) as advance:
        try:
            while len(found) < count:
                batch = list(itertools.islice(data_sets, min(batch_size, count - len(found))))
                found += _attempted(work, batch)
                advance(len(batch))
        except KeyboardInterrupt:
            was_interrupted = True
    results = [each for each in found if not isinstance(each, str)]
    reasons = Counter(each.rstrip(".") for each in found if isinstance(each, str))
    if was_interrupted and not results:
        raise KeyboardInterrupt
    if was_interrupted:
        warn(f"{job} was interrupted, and has the {len(results):,} refits that were made so far.")
    if reasons:
        failed = (
            f"In {job}, {reasons.total():,} of {len(found):,} refits failed, mostly as {reasons.most_common()[0][0]}."
        )
        if not results:
            raise FitError(f"{failed} Use fewer components, or keep the priors.")
        warn(f"{failed} The rest may understate the spread. Use fewer components, or keep the priors.")
    return Counted(results, reasons.total())


def _attempted(work: Callable[[Sequence[U]], Sequence[T | str]], batch: Sequence[U]) -> Sequence[T | str]:
    """The work's results. A data set that cannot be read or fitted gives its error in words, and spares the others."""
    try:
        return work(batch)
    except (*NO_FIT, Failed) as error:
        if len(batch) == 1:
            return [str(error)]
    return [result for each in batch for result in _attempted(work, [each])]
