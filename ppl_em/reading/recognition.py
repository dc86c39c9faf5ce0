"""Give each table its structure. This is the only module that sees the registry of structures."""

from collections.abc import Callable, Iterator

from ppl_em.program.program import Program
from ppl_em.program.structure import Structure
from ppl_em.program.tables import Table
from ppl_em.tracing.arguments import Call
from ppl_em.tracing.sites import Site


def own_program(call: Call, sites: list[Site], usual: Callable[[], Program], is_for_a_fit: bool) -> Program | None:
    """The program, if some structure reads the whole model by itself."""
    found = (structure.program_of(call, sites, usual, is_for_a_fit) for structure in _registry())
    return next((each for each in found if each is not None), None)


def takes_the_whole(first: Call, second: Call | None, name: str) -> bool:
    """Whether some structure can fit a large matrix from these calls on its excerpts."""
    return any(structure.takes_the_whole(first, second, name) for structure in _registry())


def claimed_tables(sites: list[Site]) -> tuple[list[Table], list[Site]]:
    """The tables that structures build by themselves, and the sites that are in none of them."""
    tables: list[Table] = []
    for structure in _registry():
        claimed, sites = structure.claimed(sites)
        tables += claimed
    return tables, sites


def joint_table(sites: list[Site]) -> tuple[Table, list[Site]]:
    """The table in which all the hidden sites are integrated out together, and the sites that are not in it."""
    found = (structure.claimed_jointly(sites) for structure in _registry())
    return next(each for each in found if each is not None)


def with_structure(table: Table, latents: list[Site], call: Call) -> Table:
    """Give a table that the reader has built the first structure that recognizes it."""
    found = (structure.recognized(table, latents, call) for structure in _registry())
    return next(each for each in found if each is not None)


def plainest_structure() -> type[Structure]:
    """The structure that a table has until it is recognized."""
    return list(_registry())[-1]


def _registry() -> Iterator[type[Structure]]:
    from ppl_em.structures import structures  # Late, as the structures are built on the reader and the fitter.

    return structures()
