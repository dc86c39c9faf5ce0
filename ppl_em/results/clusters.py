"""A sample of the rows with their responsibilities: what the plots look at."""

import functools
import itertools
from dataclasses import replace

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.posterior.approximations import Approximation
from ppl_em.program.categories import num_levels
from ppl_em.program.names import feature_names
from ppl_em.program.scoring import Scorer
from ppl_em.rows.members import owned_by

_MAX_ROWS = 4000  # About how many rows are sampled.
_MAX_ANSWERS = 2**19  # Categorical items are not drawn row by row, so they get about this many cells.
_LEAST_UNITS = 30  # The fewest units that are asked for, however many rows each has.


class Clusters:
    """A sample of the main table's rows, or of its members' if they hold the data.

    A unit appears as often as its frequency says.

    Attributes:
        in_time: Whether the rows are the first steps of a chain, one sequence after another.
        level: The number of the level that holds the data.
        rows: (rows,): the position of each sampled row in that level.
        responsibilities: (rows, components).
        shares: (components,): the mean responsibilities.
        names: The name of each feature.
        values: (rows, features), with NaN for a missing cell.
        are_discrete: (features,).
        num_levels: (features,): the levels of each categorical item, and 0 for any other feature.
        level_names: For each feature, the labels of its levels if it has any.
    """

    def __init__(self, approximation: Approximation, params: HostArrays) -> None:
        program = approximation.program
        units = program.tables[program.main]
        self._fitted = program
        self.params = params
        self.in_time = units.structure.sequence_of_row is not None
        with_data = (number for number, level in enumerate(units.levels) if level.data.keys() - level.label_sites)
        self.level = next(with_data, 0)
        self.whole = units.levels[self.level]

        are_items = all(num_levels(program.sites[name]) for name in self.whole.data) and not self.in_time
        most_rows = max(_MAX_ANSWERS // self.whole.cells_in_a_row, _MAX_ROWS) if are_items else _MAX_ROWS
        num_units = max(most_rows * units.num_rows // self.whole.num_rows, _LEAST_UNITS)
        self.rows = units.structure.repeated_rows(num_units)
        sample = units.of_rows(self.rows).with_rows(weights=np.ones(len(self.rows)))
        self.program = replace(program, tables=(sample,))
        self.table = sample.levels[self.level]

        log_marginals = Scorer(self.program).score(0, params)[:, 1:]
        marginals = sample.reported(np.exp(log_marginals))
        # Each member takes its owner's responsibilities.
        for above, member in itertools.pairwise(units.lineages[self.level]):
            self.rows, owner = owned_by(member.rows.owner, above.num_rows, self.rows)
            marginals = marginals[owner]
        self.responsibilities = approximation.settings.operation.responsibilities(marginals)
        self.shares = self.responsibilities.mean(0)

        sites = [program.sites[name] for name in self.table.data if name not in self.table.label_sites]
        self.sites = [site.name for site in sites]
        self.names: list[str] = []
        blocks = [np.zeros((len(self.rows), 0))]
        for site in sites:
            values = self._values_of(site.name)
            self.names += feature_names(program, site, values.shape[1])
            blocks.append(values)
        self.values = np.hstack(blocks)
        widths = [block.shape[1] for block in blocks[1:]]
        self.are_discrete = np.repeat(np.array([site.support.is_discrete for site in sites], bool), widths)
        self.num_levels = np.repeat(np.array(list(map(num_levels, sites)), int), widths)
        self.level_names: list[tuple[str, ...]] = []
        for site, width in zip(sites, widths, strict=True):
            self.level_names += dict(site.labels).get("category") or [()] * width

    @functools.cached_property
    def means(self) -> np.ndarray:
        """(components, features): the mean of each feature's observed cells in each component."""
        seen = ~np.isnan(self.values)
        totals = self.responsibilities.T @ np.where(seen, self.values, 0)
        counts = self.responsibilities.T @ seen
        return totals / (counts + 1e-300)

    @functools.cached_property
    def telling(self) -> list[int]:
        """The features' positions, in falling order of the share of their variance that the components explain."""
        cells = np.ma.masked_invalid(self.values)
        mean = cells.mean(0).filled(0)
        variance = cells.var(0).filled(0)
        explained = self.shares @ (self.means - mean) ** 2 / np.where(variance > 0, variance, np.inf)
        bonus = np.where(variance > 0, 1.0, 0.0)  # It puts the constant features last.
        score = explained.round(6) + bonus  # Rounding keeps features that tie in their own order.
        return list(np.argsort(-score, stable=True))

    @property
    def sequence_of_row(self) -> np.ndarray:
        """The number of each row's sequence, if the rows are `in_time`."""
        found = self.table.structure.sequence_of_row
        assert found is not None
        return found

    @functools.cached_property
    def step_labels(self) -> np.ndarray | None:
        """Each sampled step's label in a frame's index, if the rows are `in_time` and have one."""
        found = self.whole.structure.labels(self._fitted)
        by_row = [labels for labels in found.values() if len(labels) == self.whole.num_rows]
        return by_row[0][self.rows] if by_row else None

    @property
    def covariate(self) -> np.ndarray | None:
        """The real covariate that is most associated with the first feature within components, if there is any."""
        candidates: list[np.ndarray] = []
        for name, column in self.table.columns.items():
            if name not in self.table.data.values() and column.dtype.kind == "f":
                scalars = column.reshape(len(column), -1).T
                candidates += [each for each in scalars if np.isfinite(each).all() and np.ptp(each)]
        residuals = np.nan_to_num(self.values[:, 0] - self.responsibilities @ self.means[:, 0])
        response = residuals[:, None] * self.responsibilities

        def association(candidate: np.ndarray) -> float:
            standardized = (candidate - candidate.mean()) / candidate.std()
            return np.abs(standardized @ response).sum()

        return max(candidates, key=association, default=None)

    def densities(self, points: np.ndarray) -> np.ndarray | None:
        """Return each component's weight times its density at the `points`, with shape (points, components).

        Return None unless a row is nothing but its observed values, and the points have all of its features.
        """
        is_grouped = self.in_time or bool(self.program.tables[0].members)
        if is_grouped or len(self.table.columns) > 1 or points.shape[1] != self.values.shape[1] or self.table.cells:
            return None
        ((name, column),) = self.table.columns.items()
        columns = {name: points.reshape(-1, *column.shape[1:]).astype(column.dtype)}
        table = replace(self.table, sizes=(len(points),)).with_rows(columns=columns, weights=np.ones(len(points)))
        log_joint = Scorer(replace(self.program, tables=(table,))).log_joint(0, self.params)
        return table.reported(np.nan_to_num(np.exp(log_joint), posinf=0))

    def _values_of(self, site: str) -> np.ndarray:
        values = self.table.columns[self.table.data[site]].reshape(len(self.rows), -1)
        return np.where(self.table.cells.get(site, True), values, np.nan)
