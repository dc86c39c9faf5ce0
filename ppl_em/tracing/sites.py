"""What a trace says of one site."""

import math
from enum import Enum
from typing import Any, Generic, TypeVar

import numpy as np

from ppl_em.backend import pytree, static
from ppl_em.graph.nodes import fold, inputs_of, substitute
from ppl_em.tracing.pieces import Leaf, Piece

T = TypeVar("T")
_LAG = "#lag"


class Kind(Enum):
    """The part that a site plays in a fit."""

    LATENT = "latent"
    PARAM = "param"
    ASSIGNMENT = "assignment"
    INTEGRATED = "integrated"  # It is a continuous latent of a row or a group, and is integrated out.
    OBSERVED = "observed"
    FIXED = "fixed"  # Its value, which is data or a parameter, comes from `condition` or `substitute`.
    FACTOR = "factor"
    DETERMINISTIC = "deterministic"


@pytree
class Site(Generic[Leaf]):
    """What the trace says of one site.

    Attributes:
        plates: The axis of the value, and the name, for each of its plates.
        event_names: The names from `infer={"event_dims": ...}`, as ArviZ reads it.
        labels: The labels along its named axes, which a model from `ppl_em.models` may give.
        is_narrowed: Whether `support` is smaller than NumPyro declares.
        seen: Which of the batch's entries have no part masked out, or None if there is no mask.
        cells: Which cells of an observed value are neither missing nor masked.
        mean: The mean of each cell, given those in `cells`.
        is_masked: Whether the model itself masks it.
        piece: Its summand of the log joint.
        is_total: Whether its `log_prob` has summed over some of its batch.
        choices: The values that an assignment can take.
        has_more_choices: Whether `choices` are only the lowest of infinitely many.
        hidden: The assignment inside a mixture distribution.
        components: The site's density given `hidden`.
        moments: The prior's mean and variance.
        arguments: Each parameter's constraint and value.
        free: The unconstrained input from which an integrated site's value is computed.
        jacobian: The log Jacobian of the map from `free` to the value.
        scan: The name of its first axis, if that runs over the steps of a `scan`.
        held: Which steps pass on the assignment's earlier value in place of their own.
        stands_as: For a state that is sampled before a loop, the site in the loop whose earlier value it stands for,
            and the lag.
    """

    name: str = static()
    kind: Kind = static()
    plates: tuple[tuple[int, str], ...] = static()
    event_names: tuple[str, ...] = static()
    value: Leaf
    support: Any = None
    labels: tuple[tuple[str, tuple[Any, ...]], ...] = static(default=())
    is_narrowed: bool = static(default=False)
    scale: Leaf | None = None
    seen: Leaf | None = None
    cells: Leaf | None = None
    mean: Leaf | None = None
    is_masked: bool = static(default=False)
    piece: Piece[Leaf] | None = None
    is_total: bool = static(default=False)
    choices: Leaf | None = None
    has_more_choices: bool = static(default=False)
    hidden: "Site[Leaf] | None" = None
    components: tuple[Piece[Leaf], ...] = ()
    moments: tuple[Leaf, Leaf] | None = None
    arguments: dict[str, tuple[Any, Leaf]] | None = None
    free: Leaf | None = None
    jacobian: Piece[Leaf] | None = None
    scan: str = static(default="")
    held: Leaf | None = None
    stands_as: tuple[str, int] | None = static(default=None)

    @property
    def is_hidden(self) -> bool:
        """Whether it is a hidden variable, which is summed or integrated out."""
        return self.kind in (Kind.ASSIGNMENT, Kind.INTEGRATED)

    @property
    def is_unknown(self) -> bool:
        """Whether it is a parameter to be fitted, with or without a prior."""
        return self.kind in (Kind.LATENT, Kind.PARAM)

    @property
    def size(self: "Site") -> int:
        """The number of cells in its value."""
        return math.prod(self.value.shape)

    @property
    def has_a_flat_prior(self: "Site") -> bool:
        """Whether it is unknown or hidden, and its density does not depend on it, as under `ImproperUniform`."""
        if self.kind not in (Kind.LATENT, Kind.INTEGRATED) or self.piece is None:
            return False
        return self.name not in self.piece.log_prob.sources

    @property
    def is_data(self: "Site") -> bool:
        """Whether its value is given, and depends on no unknown."""
        return self.kind in (Kind.OBSERVED, Kind.FIXED) and self.value.sources == {self.name}


def lag_name(site: str, lag: int) -> str:
    """The name of the input that holds an assignment's value from `lag` steps before."""
    return f"{site}{_LAG}{lag}" if lag else site


def site_and_lag(name: str) -> tuple[str, int]:
    """Undo `lag_name`."""
    site, _, lag = name.partition(_LAG)
    return site, int(lag or 0)


def observed_value(site: Site) -> np.ndarray:
    return fold(with_data(site.value, site.name))


def with_data(tree: T, name: str) -> T:
    """Replace the input of this name by the data that it stands for, throughout a tree of nodes."""
    data = inputs_of(tree).get(name)
    return substitute(tree, {} if data is None or data.stands_for is None else {name: data.stands_for})


def batch_of(site: Site) -> tuple[int, ...]:
    """The shape of the site's log density, or of its value if it has none."""
    return site.value.shape if site.piece is None else site.piece.log_prob.shape
