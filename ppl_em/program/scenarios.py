"""Joint values of a table's assignments that are the same in every unit, for running the model forwards."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.program.program import Program
from ppl_em.program.tables import Table


class Scenario(NamedTuple):
    """One of the cases over which a prediction is averaged.

    Attributes:
        assignments: The value of each assignment, in its site's shape.
        log_weights: The case's log probability in each row, or None if that is the assignments' prior.
    """

    assignments: HostArrays
    log_weights: np.ndarray | None = None


def every_joint_value(program: Program, lineage: tuple[Table, ...]) -> Iterator[Scenario]:
    """A scenario for each joint value of the assignments of a level and of those above it."""
    for components in itertools.product(*(range(table.num_components) for table in lineage)):
        assignments = {}
        for table, component in zip(lineage, components, strict=True):
            for name, values in table.choices.items():
                assignments[name] = np.full(shape_of_assignment(program, name), values[component].item())
        yield Scenario(assignments)


def shape_of_assignment(program: Program, name: str) -> tuple[int, ...]:
    """The shape of an assignment, which is a site or else lies inside a mixture distribution."""
    site = program.sites.get(name) or program.sites[name.removesuffix("/component")].hidden
    assert site is not None
    return site.value.shape
