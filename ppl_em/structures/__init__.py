"""The kinds of hidden structure that a table can have. Each is a `Structure`, in a folder of its own."""

from ppl_em.program.structure import Structure
from ppl_em.structures.chains.structure import HiddenChains
from ppl_em.structures.fields.structure import Field
from ppl_em.structures.groups.structure import Groups
from ppl_em.structures.independent.structure import Independent
from ppl_em.structures.latents.structure import Latents

# A table gets the first structure that recognizes it. `Independent` takes any table, so it comes last.
STRUCTURES: tuple[type[Structure], ...] = (
    Field,
    HiddenChains,
    Latents,
    Groups,
    Independent,
)
