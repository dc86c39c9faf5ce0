"""Give each table its structure. This is the only module that sees the registry of structures."""

from ppl_em.program.structure import Structure
from ppl_em.program.tables import Table
from ppl_em.tracing.arguments import Call
from ppl_em.tracing.sites import Site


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
    return _registry()[-1]


def _registry() -> tuple[type[Structure], ...]:
    from ppl_em.structures import STRUCTURES  # Late, as the structures are built on the reader and the fitter.

    return STRUCTURES
