"""Read a model with the sites that `latent=` names, or its effects, integrated out."""

import math
from collections.abc import Collection

from ppl_em.errors import DataError, UnsupportedModel
from ppl_em.program.effects import effects_of
from ppl_em.program.program import Program
from ppl_em.reading.reader import read
from ppl_em.tracing.arguments import Call
from ppl_em.tracing.sites import batch_of

AUTO = "auto"  # As `latent=`, this stands for the model's effects, unless a site has that name.
_MOST_UNDER_A_QUADRATURE = 3  # A unit with so few latents may have a quadrature, which beats Laplace.


def read_with_latents(call: Call, latent: str | list[str], may_join: bool) -> tuple[Program, list[str]]:
    """Read a call with the `latent` sites integrated out, if they all can be. Also return their names.

    Without `may_join`, they are integrated out only if that can be done unit by unit.
    """
    program, names = _read_with_named(call, latent, may_join)
    if may_join and _has_long_units(program, may_be_several=latent == AUTO):
        program = read_jointly(program, ()) or program
    return program, names


def by_unit_again(program: Program) -> Program | None:
    """The plain reading of a program that was read jointly only because its units are long, or else None."""
    integration = program.call.integration
    if integration.named or any(program.sites[name].scan for name in integration.sites):
        return None
    found = _read_as(program.call.integrating(integration._replace(is_joint=None)))
    if found is None or found.call.integration.is_joint:
        return None
    return found.with_priors_of([piece.site for piece in program.priors])


def _has_long_units(program: Program, may_be_several: bool) -> bool:
    """Whether each unit has more latents than the model has parameters, as a short series does. EM then crawls."""
    levels = [(table, level) for table, _, level in program.levels]
    if program.call.integration.is_joint or program.call.on_dask or any(level.choices for _, level in levels):
        return False
    with_latents = [(table, level) for table, level in levels if level.latents]
    if not may_be_several and any(table.num_rows > 1 for table, _ in with_latents):
        return False
    sizes = [sum(math.prod(node.shape) for node in level.latents.values()) for _, level in with_latents]
    return bool(sizes) and min(sizes) > max(program.num_coordinates, _MOST_UNDER_A_QUADRATURE)


def _read_with_named(call: Call, latent: str | list[str], may_join: bool) -> tuple[Program, list[str]]:
    if not latent:
        return read(call), []
    names = [latent] if isinstance(latent, str) else latent
    plain = None
    if latent == AUTO:
        # A Python loop may have a step that is wholly missing, which only the joint reading takes.
        plain = read(call, check_priors=False)
        names = names if AUTO in plain.sites else effects_of(plain).names
    if not names or call.on_dask:
        return read(call), names
    found = _integrating(plain.call if plain else call, names, may_join)
    if plain is None and (found is None or _may_lack_a_latent(found)):
        # Other sites may have to be integrated out in any case, and only a plain reading tells which.
        plain = read(call)
        if not plain.call.integration.sites:
            return found or plain, names
        return _integrating(plain.call, names, may_join) or plain, names
    return found or read(call), names


def read_jointly(program: Program, names: Collection[str]) -> Program | None:
    """The program with these sites integrated out together with its own latents, or None if that cannot be done."""
    integration = program.call.integration
    wanted = integration._replace(sites=integration.sites.union(names), named=integration.named.union(names))
    return _read_as(program.call.integrating(wanted._replace(is_joint=True)))


def with_named_as_parameters(program: Program) -> Program | None:
    """The program in which the sites that `latent=` names are parameters again, or None if none of them can be."""
    integration = program.call.integration
    if not integration.named:
        return None
    is_joint = None if integration.is_joint else False
    others = integration._replace(sites=integration.sites - integration.named, named=frozenset(), is_joint=is_joint)
    found = read(program.call.integrating(others))
    return None if found.call.integration.is_joint or integration.named.isdisjoint(found.latents) else found


def _integrating(call: Call, names: list[str], may_join: bool) -> Program | None:
    wanted = call.integration._replace(
        sites=call.integration.sites.union(names),
        named=frozenset(names),
        is_joint=call.integration.is_joint or (None if may_join else False),
    )
    found = _read_as(call.integrating(wanted))
    if found is None or found.call.integration.is_joint:
        return found
    # With one unit, the sites are parameters of a mixture, and their integral would have a peak for each labelling.
    tables = [table for table, _, level in found.levels if not level.latents.keys().isdisjoint(names)]
    return found if all(table.num_rows > 1 for table in tables) else None


def _read_as(call: Call) -> Program | None:
    """The program, or None unless just the sites that the call lists are integrated out, and some are left to fit."""
    try:
        found = read(call)
    except (UnsupportedModel, DataError):
        return None
    integrated = {name for _, _, level in found.levels for name in level.latents}
    return found if found.unknowns and integrated == call.integration.sites else None


def _may_lack_a_latent(program: Program) -> bool:
    """Whether some data were taken whole, and a parameter is as long as some rows, so it may have a value for each."""
    if not program.call.integration.is_joint and all(table.num_rows > 1 for table in program.tables):
        return False
    lengths = {length for name in program.observed for length in batch_of(program.sites[name]) if length > 1}
    return any(lengths.intersection(program.sites[name].value.shape) for name in program.latents)
