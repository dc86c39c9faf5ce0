"""What a trace says of one site."""

from enum import Enum
from typing import Any, Generic, TypeVar

import numpy as np

from ppl_em.backend import pytree, static
from ppl_em.graph.nodes import fold, inputs_of, substitute
from ppl_em.tracing.pieces import Leaf, Piece

T = TypeVar("T")
_LAG = "#lag"


class Kind(Enum):
    LATENT = "latent"
    PARAM = "param"
    ASSIGNMENT = "assignment"
    INTEGRATED = "integrated"  # A continuous latent of a row or a group.
    OBSERVED = "observed"
    FIXED = "fixed"  # By `handlers.condition` or `handlers.substitute`: data or a parameter.
    FACTOR = "factor"
    DETERMINISTIC = "deterministic"


@pytree
class Site(Generic[Leaf]):
    """What the trace says of one site."""

    name: str = static()
    kind: Kind = static()
    plates: tuple[tuple[int, str], ...] = static()  # (axis of the value, name)
    event_names: tuple[str, ...] = static()  # From `infer={"event_dims": ...}`, as ArviZ reads it.
    value: Leaf
    support: Any = None
    labels: tuple[tuple[str, tuple[Any, ...]], ...] = static(default=())  # Of its named axes, from a shipped program.
    is_narrowed: bool = static(default=False)  # Whether that support is less than NumPyro declares.
    scale: Leaf | None = None
    seen: Leaf | None = None  # Which of the batch's entries count whole.
    cells: Leaf | None = None  # Which cells of an observed value are neither missing nor masked,
    mean: Leaf | None = None  # and the mean of each cell given those.
    is_masked: bool = static(default=False)  # By the model itself.
    piece: Piece[Leaf] | None = None
    is_total: bool = static(default=False)  # Whether its `log_prob` has summed over some of its batch.
    choices: Leaf | None = None  # The values that an assignment can take.
    is_cut: bool = static(default=False)  # Whether those are only the lowest of endlessly many.
    hidden: "Site[Leaf] | None" = None  # The assignment inside a mixture distribution,
    components: tuple[Piece[Leaf], ...] = ()  # and the site's density given that assignment.
    moments: tuple[Leaf, Leaf] | None = None  # The prior's mean and variance.
    arguments: dict[str, tuple[Any, Leaf]] | None = None  # Each parameter's constraint and value.
    free: Leaf | None = None  # The unconstrained input from which an integrated site's value is computed,
    jacobian: Piece[Leaf] | None = None  # and the log Jacobian of that map.
    scan: str = static(default="")  # The name of its first axis, if that is the steps of a `scan`.
    held: Leaf | None = None  # Where a step carries on the assignment's earlier value, and not this one.
    stands_as: tuple[str, int] | None = static(default=None)  # For a first state: a step's site, and its lag.

    @property
    def is_hidden(self) -> bool:
        return self.kind in (Kind.ASSIGNMENT, Kind.INTEGRATED)

    @property
    def is_unknown(self) -> bool:
        return self.kind in (Kind.LATENT, Kind.PARAM)

    @property
    def is_data(self: "Site") -> bool:
        """Whether its value is given, and depends on no unknown."""
        return self.kind in (Kind.OBSERVED, Kind.FIXED) and self.value.sources == {self.name}


def lag_name(site: str, lag: int) -> str:
    """Of the input that has an assignment's value so many steps before."""
    return f"{site}{_LAG}{lag}" if lag else site


def site_and_lag(name: str) -> tuple[str, int]:
    site, _, lag = name.partition(_LAG)
    return site, int(lag or 0)


def observed_value(site: Site) -> np.ndarray:
    return fold(with_data(site.value, site.name))


def with_data(tree: T, name: str) -> T:
    data = inputs_of(tree).get(name)
    return substitute(tree, {} if data is None or data.stands_for is None else {name: data.stands_for})


def batch_of(site: Site) -> tuple[int, ...]:
    """The shape of the site's log density, or of its value if it has none."""
    return site.value.shape if site.piece is None else site.piece.log_prob.shape
