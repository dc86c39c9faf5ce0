"""What in the data would explain why every start failed."""

import numpy as np

from ppl_em.errors import quoted
from ppl_em.program.names import feature_names
from ppl_em.program.program import Program
from ppl_em.program.scoring import Scorer
from ppl_em.updates.domains import trial_points

_ROWS = 5000  # The columns are checked on a sample of this many rows.
_MOST_CONSTANT = 3  # At most this many of a site's constant columns are named.
_MOST_COLLINEAR = 6  # At most this many of its collinear columns are named.


def causes(program: Program) -> list[str]:
    """A sentence for each likely cause. Impossible rows are sought in all the data, and the others in a sample."""
    found = _impossible_rows(program) if program.is_in_memory else []
    for table in program.tables:
        part = table.of_rows(table.structure.sampled_rows(_ROWS))
        for name in table.data:
            site = program.sites[name]
            if site.support.is_discrete:
                continue
            values = part.columns[part.data[site.name]].reshape(part.num_rows, -1)
            values = values[np.isfinite(values).all(1)].astype(float)
            if len(values):
                names = feature_names(program, site, values.shape[1])
                found += _of_values(site.name, values, names, table.num_reported)
    return found


def _impossible_rows(program: Program) -> list[str]:
    """A sentence for each table in which some rows, but under half, have no density at any trial point."""
    scorer = Scorer(program)
    found = []
    points = trial_points(program.unknowns, np.random.default_rng(0))
    for index, table in enumerate(program.tables):
        is_impossible = np.all([np.isneginf(scorer.score(index, point)[:, 0]) for point in points], 0)
        rows = np.flatnonzero(is_impossible & (table.weights > 0))
        if table.choices and 0 < len(rows) < table.num_rows / 2:
            cause = table.structure.no_source
            row = f"row {rows[0]} of {quoted(list(table.observed))} ({len(rows):,} such in all)"
            found.append(f"It seems that {cause} can produce {row}.")
    return found


def _of_values(site: str, values: np.ndarray, names: list[str], num_components: int) -> list[str]:
    """Sentences on constant columns, too few distinct rows and collinearity. `values` has shape (rows, columns)."""
    varies = np.ptp(values, 0) > 1e-13 * np.abs(values).max(0)
    found = [f"Column {names[index]!r} is constant." for index in np.flatnonzero(~varies)[:_MOST_CONSTANT]]
    distinct = len(np.unique(values, axis=0))
    width = values.shape[1]
    if distinct < num_components * (width + 1):
        found.append(f"Site {site!r} has {distinct} distinct rows, of width {width}, for {num_components} components.")
    elif varies.sum() > 1:
        centred = values[:, varies] - values[:, varies].mean(0)
        _, singular_values, directions = np.linalg.svd(centred / np.abs(centred).max(0), full_matrices=False)
        if singular_values[-1] < 1e-6 * singular_values[0]:
            is_involved = np.abs(directions[-1]) > 1e-3
            involved = np.array(names)[varies][is_involved][:_MOST_COLLINEAR]
            listed = ", ".join(map(repr, involved.tolist()))
            found.append(f"Columns {listed} are collinear, or share an extreme outlier.")
    return found
