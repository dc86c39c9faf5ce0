"""Look for copies of a mode that renaming the components does not give, as under a flip of sign.

Importance sampling sees one mode, so its evidence is short by the number of such copies.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.program.program import Program
from ppl_em.updates.domains import Domain, domain_of

_MOST_CANDIDATES = 1024  # Trying this many costs less than the importance sample itself.
_MOST_OF_A_SIZE = _MOST_CANDIDATES // 16  # The subsets of one size are limited, to leave room for other changes.
# A change involves all the sites, or at most this many. A neural network's unit has three: two weights and a bias.
_MOST_TOGETHER = 4
_MIRRORED = Domain.REAL, Domain.UNIT

Change = Callable[[np.ndarray], np.ndarray]


def candidate_copies(program: Program, point: HostArrays) -> HostArrays:
    """Return the point and then its images under flips of sign and swaps, stacked on a leading axis."""
    images = [point | changed for changed in itertools.islice(_changes(program, point), _MOST_CANDIDATES)]
    return {name: np.stack([value, *(image[name] for image in images)]) for name, value in point.items()}


def _changes(program: Program, point: HostArrays) -> Iterator[HostArrays]:
    domains = {name: domain_of(program.sites[name]) for name in program.latents}
    yield from _mirrored_sites(point, domains)
    yield from _swapped_sites(point, domains)
    yield from _changed_entries(point, domains)


def _mirrored_sites(point: HostArrays, domains: dict[str, Domain | None]) -> Iterator[HostArrays]:
    """Replace real sites by their negatives, and probabilities by their complements."""
    mirrors = {name: 0.0 if domain is Domain.REAL else 1.0 for name, domain in domains.items() if domain in _MIRRORED}
    for names in _subsets(list(mirrors)):
        yield {name: mirrors[name] - point[name] for name in names}


def _swapped_sites(point: HostArrays, domains: dict[str, Domain | None]) -> Iterator[HostArrays]:
    """Swap one or more pairs of like sites, such as the two rates and the two weights in a sum of exponentials."""
    pairs = [(a, b) for a, b in itertools.combinations(domains, 2) if _are_alike(a, b, domains, point)]
    for chosen in _subsets(pairs):
        swapped = {}
        for first, second in chosen:
            swapped[first] = point[second]
            swapped[second] = point[first]
        are_disjoint = len(swapped) == 2 * len(chosen)
        if are_disjoint:
            yield swapped


def _changed_entries(point: HostArrays, domains: dict[str, Domain | None]) -> Iterator[HostArrays]:
    """Negate the first entry, or swap the first two, along axes that have the same length.

    The entries of one factor, hidden unit or hand-summed component lie at the same place along such axes.
    """
    axes_by_length: dict[int, list[tuple[str, int]]] = {}
    for name in domains:
        for axis, length in enumerate(point[name].shape):
            axes_by_length.setdefault(length, []).append((name, axis))
    for length in sorted(axes_by_length.keys() - {1}):
        for chosen in _subsets(axes_by_length[length]):
            if all(domains[name] is Domain.REAL for name, _ in chosen):
                yield _along(point, chosen, _first_flipped)
            yield _along(point, chosen, _first_two_swapped)


def _are_alike(first: str, second: str, domains: dict[str, Domain | None], point: HostArrays) -> bool:
    return domains[first] is domains[second] and point[first].shape == point[second].shape


def _subsets(items: list) -> Iterator[tuple]:
    """Yield all the items together, and then a few at a time."""
    if items:
        yield tuple(items)
    for count in range(1, min(len(items) - 1, _MOST_TOGETHER) + 1):
        yield from itertools.islice(itertools.combinations(items, count), _MOST_OF_A_SIZE)


def _along(point: HostArrays, axes: tuple[tuple[str, int], ...], change: Change) -> HostArrays:
    """Apply the change along each of the `axes`, which are pairs of a site and an axis. Return the changed sites."""
    found: HostArrays = {}
    for name, axis in axes:
        axis_first = np.moveaxis(found.get(name, point[name]), axis, 0)
        found[name] = np.moveaxis(change(axis_first), 0, axis)
    return found


def _first_flipped(values: np.ndarray) -> np.ndarray:
    return np.concatenate([-values[:1], values[1:]])


def _first_two_swapped(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values[1::-1], values[2:]])
