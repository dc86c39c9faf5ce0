"""A sample of the rows with their responsibilities: what the plots look at."""

import functools
import itertools
from dataclasses import replace

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.posterior.approximations import Approximation
from ppl_em.program.names import feature_names
from ppl_em.program.scoring import Scorer
from ppl_em.rows.members import owned_by

_MAX_ROWS = 4000
_LEAST_UNITS = 30


class Clusters:
    """Of the main table, or of its members if they hold the data. A unit appears as often as its frequency says."""

    def __init__(self, approximation: Approximation, params: HostArrays) -> None:
        program = approximation.program
        units = program.tables[program.main]
        # In time, the rows are the first steps, one sequence after another.
        self.in_time = units.structure.sequence_of_row is not None
        self.level = next(
            (number for number, level in enumerate(units.levels) if level.data.keys() - level.label_sites), 0
        )
        self.params, self.whole = params, units.levels[self.level]
        self.rows = units.structure.repeated_rows(max(_MAX_ROWS * units.num_rows // self.whole.num_rows, _LEAST_UNITS))
        part = units.of_rows(self.rows).with_rows(weights=np.ones(len(self.rows)))
        self.program, self.table = replace(program, tables=(part,)), part.levels[self.level]
        marginals = part.reported(np.exp(Scorer(self.program).score(0, params)[:, 1:]))
        for above, member in itertools.pairwise(units.lineages[self.level]):
            self.rows, owner = owned_by(member.rows.owner, above.num_rows, self.rows)
            marginals = marginals[owner]
        self.responsibilities = approximation.settings.operation.responsibilities(marginals)
        self.shares = self.responsibilities.mean(0)
        sites = [program.sites[name] for name in self.table.data if name not in self.table.label_sites]
        self.sites = [site.name for site in sites]
        self.names = [name for site in sites for name in feature_names(program, site, self._of(site.name).shape[1])]
        self.values = np.hstack([np.zeros((len(self.rows), 0)), *(self._of(site.name) for site in sites)])
        self.is_discrete = all(site.support.is_discrete for site in sites)

    @functools.cached_property
    def means(self) -> np.ndarray:
        """(components, features), of the observed cells."""
        seen = ~np.isnan(self.values)
        return self.responsibilities.T @ np.where(seen, self.values, 0) / (self.responsibilities.T @ seen + 1e-300)

    @functools.cached_property
    def telling(self) -> list[int]:
        """The features, beginning with those whose variance the components explain most of."""
        cells = np.ma.masked_invalid(self.values)
        mean, variance = cells.mean(0).filled(0), cells.var(0).filled(0)
        explained = self.shares @ (self.means - mean) ** 2 / np.where(variance > 0, variance, np.inf)
        return list(np.argsort(-(explained.round(6) + (variance > 0)), stable=True))

    @property
    def sequence_of_row(self) -> np.ndarray:
        """The number of each row's sequence, if the rows are `in_time`."""
        found = self.table.structure.sequence_of_row
        assert found is not None
        return found

    @property
    def covariate(self) -> np.ndarray | None:
        """The real covariate that goes most with the first feature, if there is one."""
        others = [c for n, c in self.table.columns.items() if n not in self.table.data.values() and c.dtype.kind == "f"]
        columns = [c for other in others for c in other.reshape(len(other), -1).T if np.isfinite(c).all() and np.ptp(c)]
        residuals = np.nan_to_num(self.values[:, 0] - self.responsibilities @ self.means[:, 0])
        response = residuals[:, None] * self.responsibilities
        return max(columns, key=lambda c: np.abs((c - c.mean()) / c.std() @ response).sum(), default=None)

    def densities(self, points: np.ndarray) -> np.ndarray | None:
        """(points, components): weight times density, if a row is nothing but its observed values."""
        is_grouped = self.in_time or bool(self.program.tables[0].members)
        if is_grouped or len(self.table.columns) > 1 or points.shape[1] != self.values.shape[1] or self.table.cells:
            return None
        ((name, column),) = self.table.columns.items()
        columns = {name: points.reshape(-1, *column.shape[1:]).astype(column.dtype)}
        table = replace(self.table, sizes=(len(points),)).with_rows(columns=columns, weights=np.ones(len(points)))
        log_joint = Scorer(replace(self.program, tables=(table,))).log_joint(0, self.params)
        return table.reported(np.nan_to_num(np.exp(log_joint), posinf=0))

    def _of(self, site: str) -> np.ndarray:
        values = self.table.columns[self.table.data[site]].reshape(len(self.rows), -1)
        return np.where(self.table.cells.get(site, True), values, np.nan)
