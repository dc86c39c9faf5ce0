"""Covariates that predict a row's class, by a multinomial logit in which class 0 is the reference."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import sample

from ._answers import BadAnswers, columns_of, is_frame, levels_in, plain_label
from ._notes import as_given, settled
from ._shared import as_matrix, check_components, mixing_weights
from ._summaries import centre_and_variance

_LOG_ODDS_SD = 2.5  # The log odds at the covariates' mean, and their change in one standard deviation, are about this.


def class_prior(num_components: int, covariates: Any, x: Any, frequencies: Any) -> Any:
    """Sample `weights` (K,), or with covariates `coefficients` (K - 1, 1 + P), and return the classes' distribution."""
    if covariates is None or num_components == 1:
        return dist.Categorical(mixing_weights(num_components))
    check_components(num_components)
    _require_same_order(as_given(x), as_given(covariates))
    design, names = _design(covariates, np.shape(x)[0])
    centre, variance = centre_and_variance(design, frequencies)
    settled(lambda: _require_variation(design, names))
    sd = jnp.sqrt(variance)
    # Each column of `root` is the coefficients of one standardized term, whose prior is the same in any units.
    root = jnp.block([[jnp.ones((1, 1)), -(centre / sd)[None]], [jnp.zeros((len(sd), 1)), jnp.diag(1 / sd)]])
    # Contrasts with one class share its own noise, so their correlation is a half, and no class is singled out.
    among_classes = np.linalg.cholesky((np.eye(num_components - 1) + 1) / 2)
    prior = dist.MatrixNormal(jnp.zeros((num_components - 1, len(root))), among_classes, _LOG_ODDS_SD * _lower(root))
    labels = {"against_class_0": tuple(range(1, num_components)), "covariate": ("intercept", *names)}
    coefficients = sample("coefficients", prior, infer={"event_dims": list(labels), "ppl_em_labels": labels})
    log_odds = coefficients[:, 0] + design @ coefficients[:, 1:].T
    return dist.Categorical(logits=jnp.pad(log_odds, [(0, 0), (1, 0)]))


def _lower(root: Any) -> Any:
    """The lower triangular root of `root @ root.T`. That product would lose the digits of a year's spread."""
    upper = jnp.linalg.qr(root.T, mode="r")
    return upper.T * jnp.sign(jnp.diag(upper))


def _design(covariates: Any, num_rows: int) -> tuple[Any, list[str]]:
    """The covariates as (rows, P), and their names. A column of labels becomes an indicator of each but its first."""
    import pandas as pd

    given = as_given(covariates)
    has_labels = isinstance(given, np.ndarray) and given.dtype.kind in "OSU"
    if has_labels or isinstance(given, pd.api.extensions.ExtensionArray):
        given = pd.DataFrame(given)
    if is_frame(given) and not hasattr(given, "dask"):
        design, names = _of_frame(given)
    else:
        design = as_matrix(covariates, "covariates")
        names = [str(index) for index in range(design.shape[1])]
    if len(design) != num_rows:
        raise BadAnswers(f"'covariates' has {len(design):,} rows, and 'x' has {num_rows:,}. Give one for each row")
    if isinstance(design, np.ndarray) and np.isnan(design).any():
        row, column = np.argwhere(np.isnan(design))[0]
        raise BadAnswers(f"The covariate {names[column]!r} is missing in row {row}. Fill it in, or drop those rows")
    return 1.0 * design, names


def _of_frame(frame: Any) -> tuple[np.ndarray, list[str]]:
    import pandas as pd

    columns = columns_of(frame)
    are_numbers = {
        name: pd.api.types.is_numeric_dtype(pd.Series(each).infer_objects()) for name, each in columns.items()
    }
    if dates := [name for name, each in columns.items() if pd.Series(each).infer_objects().dtype.kind in "Mm"]:
        raise BadAnswers(f"The covariate {dates[0]!r} holds dates or times. Convert them to numbers, such as days")
    fitted = settled(lambda: [(name, None if are_numbers[name] else levels_in(each)) for name, each in columns.items()])
    if absent := [name for name, _ in fitted if name not in columns]:
        raise BadAnswers(f"'covariates' lacks the fitted columns {absent}. Rename them, or pass an array")
    parts, names = [np.zeros((len(frame), 0))], []
    for name, levels in fitted:
        column = pd.Series(columns[name])
        if levels is None:
            parts.append(column.to_numpy(float, na_value=np.nan)[:, None])
            names.append(name)
            continue
        labels = np.array([None if pd.isna(each) else plain_label(each) for each in column], object)
        if new := set(labels) - {None, *levels}:
            raise BadAnswers(f"The covariate {name!r} has the level {new.pop()!r}, which the fit never saw. Correct it")
        parts.append(
            np.where(column.isna().to_numpy()[:, None], np.nan, labels[:, None] == np.array(levels[1:], object))
        )
        names += [f"{name}={level}" for level in levels[1:]]
    return np.hstack(parts).astype(float), names


def _require_same_order(x: Any, covariates: Any) -> None:
    """Rows are paired by position, which would be wrong for two pandas frames whose labels are in different orders."""
    import pandas as pd

    if isinstance(x, pd.DataFrame | pd.Series) and isinstance(covariates, pd.DataFrame | pd.Series):
        has_same_labels = len(x) == len(covariates) and x.index.isin(covariates.index).all()
        if has_same_labels and not x.index.equals(covariates.index):
            raise BadAnswers("'covariates' has the rows of 'x' in another order. Pass covariates.loc[x.index]")


def _require_variation(design: Any, names: list[str]) -> None:
    if type(design) is np.ndarray and not (spreads := np.ptp(design, 0)).all():
        raise BadAnswers(
            f"The covariate {names[spreads.argmin()]!r} is constant, and the model has an intercept. Drop it"
        )
