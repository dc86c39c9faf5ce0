"""The starts divide the rows by what tells of their class."""

import numpy as np
from sklearn.metrics import adjusted_rand_score

from ppl_em import models
from ppl_em.backend import in_float64
from ppl_em.fitting.partitions import Partitions
from ppl_em.reading.excerpts import call_of
from ppl_em.reading.reader import read

RNG = np.random.default_rng(0)
CLASS = np.arange(300) % 2


@in_float64
def partitions_of(x, **options):
    (table,) = read(call_of(models.gaussian_mixture, (x, 2), options)).tables
    return Partitions(table, table.rows)


def test_the_rows_are_not_sorted_by_their_missing_cells():
    x = RNG.normal(100 + 6 * CLASS[:, None], size=(300, 3))
    x[:120, 0] = np.nan
    assert partitions_of(x).standardized.shape == x.shape


def test_a_covariate_that_tells_nothing_does_not_divide_the_first_start():
    x = RNG.normal(3 * CLASS[:, None], size=(300, 1))
    telling = RNG.normal(4000 + 900 * CLASS, 300)
    idle = np.repeat(2007.0 + np.arange(300)[:, None] // 150, 4, 1) + RNG.normal(0, 0.1, (300, 4))
    labels = next(partitions_of(x, covariates=np.c_[telling, idle]).varied(RNG))
    assert adjusted_rand_score(CLASS, labels) > 0.75
