"""What a call settles about its hidden variables: which sites they are, and how closely they are summed out."""

from collections.abc import Mapping
from typing import NamedTuple

from ppl_em.errors import UnsupportedModel, quoted

NUM_GRADES = 4  # A quadrature has this many choices for its number of nodes.


class Rule(NamedTuple):
    """How a quadrature places its nodes.

    Attributes:
        scans: Whether it scans the prior for several peaks, or climbs to one.
        grade: How many nodes each peak gets, from 0 for the fewest.
        is_shared: Whether it looks for no peak, but gives all the rows one grid.
    """

    scans: bool = False
    grade: int = 0
    is_shared: bool = False

    @property
    def finer(self) -> "Rule | None":
        """The same rule with more nodes, unless this one has the most."""
        return self._replace(grade=self.grade + 1) if self.grade + 1 < NUM_GRADES else None

    @property
    def number(self) -> int:
        """The number that stands for this rule in a saved fit. Rules of one peak come first, then scans and grids."""
        kind = 2 if self.is_shared else int(self.scans)
        return kind * NUM_GRADES + self.grade

    @classmethod
    def numbered(cls, number: int) -> "Rule":
        """The rule that has this `number`."""
        kind, grade = divmod(number, NUM_GRADES)
        return cls(scans=kind == 1, grade=grade, is_shared=kind == 2)


FIRST_SCAN = Rule(scans=True)


class Integration(NamedTuple):
    """Which continuous sites are hidden variables of the rows, and how closely the hidden variables are summed out.

    Attributes:
        sites: The continuous sites that are integrated out.
        named: Those of `sites` that `latent=` names.
        rule: How the quadratures place their nodes.
        axes: The axis along which each site's units lay in the fitted data. It is kept, as new data may have too few
            units to reveal it.
        ranges: For each hidden count with no upper bound, how many of its values are summed.
        is_joint: Whether the `sites` are integrated out all together, and not unit by unit. It is None until a reading
            has settled that.
        blends: The site, if any, that a reading has found to blend some topics, and that is integrated out by a bound.
            It is empty for a fit that was saved before such sites were looked for.
        parameters: The sites that stay parameters in new rows, even if each row looks up an entry of its own.
    """

    sites: frozenset[str] = frozenset()
    named: frozenset[str] = frozenset()
    rule: Rule = Rule()
    axes: Mapping[str, int] = {}
    ranges: Mapping[str, int] = {}
    is_joint: bool | None = None
    blends: str | None = None
    parameters: frozenset[str] = frozenset()


class NeedsIntegrating(UnsupportedModel):
    """A continuous site cannot be a parameter. The model is read again, with that site as a hidden variable."""

    def __init__(self, site: str) -> None:
        super().__init__(
            f"Site {site!r} has a value for each row. Give it a prior with numpyro.sample, so that it can be"
            " integrated out, or use NumPyro's SVI."
        )
        self.site = site


class CarriesStates(UnsupportedModel):
    """A loop carries continuous sites from step to step. The model is read again, with those integrated out."""

    def __init__(self, sites: list[str]) -> None:
        super().__init__(f"The model's `scan` carries the continuous {quoted(sites)}, which must be integrated out.")
        self.sites = sites
