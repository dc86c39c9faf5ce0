"""What a structure provides if its hidden values are integrated out all together.

Such a program has no statistics to sum over rows. Every method works on its marginal likelihood instead.
`make lint` lets only the structures and that one route import this file.
"""

from abc import abstractmethod
from typing import Any, ClassVar, Protocol

from ppl_em.backend import Array, Arrays, HostArrays
from ppl_em.errors import UnsupportedModel, quoted
from ppl_em.program.program import Program
from ppl_em.program.without_pass import StructureWithoutPass


class Conditional(Protocol):
    """The effects' distribution given one value of the parameters."""

    @property
    def values(self) -> HostArrays: ...

    @property
    def log_likelihood(self) -> float: ...

    @property
    def gradient(self) -> HostArrays:
        """The log likelihood's gradient in each of the `values`."""

    def expected_gradient(self, values: HostArrays) -> HostArrays:
        """The gradient, at other values, of the log joint's mean under this distribution. It must be exact."""


class Transport(Protocol):
    """A map from standard Normal noise to the effects, for compiled code. It is a pytree.

    For any parameters it gives nearly the effects' posterior. So a sampler that moves the parameters and the noise
    meets no funnel, and is exact once each draw has its weight.
    """

    @property
    def noise_size(self) -> int: ...

    @property
    def is_exact(self) -> bool:
        """Whether it gives the effects' posterior itself, so that the weight does not depend on the noise."""

    def log_likelihood(self, values: Arrays) -> Array:
        """The marginal log likelihood, as the map's Gaussian approximates it."""

    def given(self, values: Arrays) -> Any:
        """The map at these values, as a pytree."""

    def weighed(self, given: Any, noise: Array) -> tuple[Array, Arrays]:
        """Apply that map. Return a log weight, whose exponential averages to the likelihood, and the effects."""


class Marginal(Protocol):
    """The likelihood of the parameters alone."""

    @property
    def names(self) -> list[str]:
        """The sites that are integrated out."""

    @property
    def is_exact(self) -> bool: ...

    @property
    def work(self) -> float:
        """About how long one evaluation takes, in multiplications."""

    @property
    def num_distinct(self) -> int:
        """The most values of the parameters under which one job finds the effects' distribution."""

    def given(self, values: HostArrays, near: Conditional | None = None, is_rough: bool = False) -> Conditional | None:
        """Integrate the effects out, or return None if they have no peak.

        A conditional that is `near` by shortens the search for that. So does `is_rough`, which leaves too few digits
        for differences to be taken.
        """

    def at(self, values: HostArrays) -> Conditional:
        """As `given`, but raise an error that says why there is no peak."""

    def confirm(self, conditional: Conditional) -> None:
        """Raise `UnsupportedModel` unless the curvature that was used is that of the density."""

    def error(self, conditional: Conditional) -> float:
        """Estimate the true log likelihood less the approximate one. The same random numbers serve every call."""

    def transport(self, conditional: Conditional) -> Transport:
        """The map for a sampler whose parameters stay around those of the conditional."""


class MarginalStructure(StructureWithoutPass):
    """A structure that has a `Marginal` in place of a density and a pass. Its table is the program's only one."""

    keeps_rows: ClassVar[bool] = False
    hides_only_assignments: ClassVar[bool] = False

    @property
    @abstractmethod
    def marginal(self) -> Marginal:
        """The likelihood that the fit climbs."""

    @property
    def shared_latents(self) -> list[str]:
        return self.marginal.names

    def _has_no_pass(self) -> UnsupportedModel:
        return UnsupportedModel(
            f"This job takes the rows one by one, and {quoted(self.shared_latents)} tie them together. Use EM, VBEM,"
            " Gibbs or NUTS on all the rows at once."
        )


def has_marginal(program: Program) -> bool:
    return isinstance(program.tables[0].structure, MarginalStructure)


def marginal_of(program: Program) -> Marginal:
    """The marginal likelihood of a program that has one."""
    structure = program.tables[0].structure
    assert isinstance(structure, MarginalStructure)
    return structure.marginal
