"""A scikit-learn estimator for any mixture program."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ppl_em.methods import EM, NUTS, VBEM, Gibbs
from ppl_em.models import gaussian_mixture
from ppl_em.options import check_count
from ppl_em.results.replicates import new_rows

try:
    from sklearn.base import BaseEstimator, DensityMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(f"ppl_em.sklearn needs scikit-learn 1.6 or later: install ppl-em[sklearn] ({error}).") from None

__all__ = ["Mixture"]

_METHODS: dict[str, Any] = {"EM": EM, "VBEM": VBEM, "Gibbs": Gibbs, "NUTS": NUTS}


class Mixture(DensityMixin, BaseEstimator):
    """A mixture program with the methods of `GaussianMixture`.

    Args:
        n_components: Passed to the model as `num_components`, or else as its argument after the data.
        model: A NumPyro function whose first argument is `X`. It gets `y` if its second is named so, and
            `sample_weight` as `frequencies`.
        method: `"EM"`, `"VBEM"`, `"Gibbs"` or `"NUTS"`.
        model_kwargs: The model's other arguments, such as `{"covariance": "diag"}`.
        options: The method's, such as `{"num_starts": 4}`.
        random_state: Seeds `fit` and `sample`.

    Attributes:
        fit_: The `Fit`.
    """

    def __init__(
        self,
        n_components: int = 1,
        *,
        model: Callable[..., Any] = gaussian_mixture,
        method: str = "EM",
        model_kwargs: dict[str, Any] | None = None,
        options: dict[str, Any] | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components, self.model, self.method = n_components, model, method
        self.model_kwargs, self.options, self.random_state = model_kwargs, options, random_state

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "Mixture":
        """A row's `sample_weight` is how many times it was observed."""
        if self.method not in _METHODS:
            raise ValueError(f"method must be 'EM', 'VBEM', 'Gibbs' or 'NUTS', but got {self.method!r}.")
        args, kwargs = self._arguments(X, y, is_fitting=True)
        if sample_weight is not None:
            kwargs["frequencies"] = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
            if "frequencies" not in inspect.signature(self.model).parameters:
                raise ValueError(
                    "sample_weight needs a model with an argument `frequencies`. Add one, and give it to"
                    " numpyro.handlers.scale around the rows."
                )
        method = _METHODS[self.method](self.model, **self.options or {})
        self.fit_ = method.run(jax.random.key(self._seed()), *args, **kwargs)
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> np.ndarray:
        return self.fit(X, y, sample_weight).fit_.responsibilities().argmax(1)

    def predict(self, X: Any, y: Any = None) -> np.ndarray:
        """Each row's likeliest component."""
        return self.predict_proba(X, y).argmax(1)

    def predict_proba(self, X: Any, y: Any = None) -> np.ndarray:
        """(rows, components)."""
        args, kwargs = self._arguments(X, y)
        return self.fit_.responsibilities(*args, **kwargs)

    def score_samples(self, X: Any, y: Any = None) -> np.ndarray:
        """Each row's log density."""
        args, kwargs = self._arguments(X, y)
        if y is None and self._takes_response:
            raise ValueError("This model gives the density of y, so y must be passed to score it.")
        return self.fit_.log_likelihood(*args, **kwargs)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log density."""
        return float(self.score_samples(X, y).mean())

    def bic(self, X: Any, y: Any = None) -> float:
        scores = self.score_samples(X, y)
        return float(self.fit_.num_params * math.log(len(scores)) - 2 * scores.sum())

    def aic(self, X: Any, y: Any = None) -> float:
        return float(-2 * self.score_samples(X, y).sum() + 2 * self.fit_.num_params)

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """New values of what the model observes, at `fit_.params`, and their components."""
        check_is_fitted(self)
        count, rng = check_count("n_samples", n_samples), np.random.default_rng(self._seed())
        return new_rows(self.fit_.__outcome__.approximation.program, self.fit_.params, count, rng)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def _seed(self) -> int:
        return int(check_random_state(self.random_state).randint(2**31))

    @property
    def _takes_response(self) -> bool:
        return list(inspect.signature(self.model).parameters)[1:2] == ["y"]

    def _arguments(self, X: Any, y: Any, is_fitting: bool = False) -> tuple[list[Any], dict[str, Any]]:
        if not is_fitting:
            check_is_fitted(self, "fit_")
        is_frame = hasattr(X, "columns")  # It keeps its names and its labels.
        dtype = None if _is_text(X) else "numeric"
        checks = {} if is_frame else {"accept_sparse": "csr", "dtype": dtype, "ensure_all_finite": "allow-nan"}
        args = [validate_data(self, X, reset=is_fitting, skip_check_array=is_frame, **checks)]
        args += [y] if self._takes_response else []
        kwargs, count = dict(self.model_kwargs or {}), check_count("n_components", self.n_components)
        others = [name for name in list(inspect.signature(self.model).parameters)[len(args) :] if name != "frequencies"]
        if "num_components" in others:
            kwargs = {"num_components": count} | kwargs
        elif others and others[0] not in kwargs:
            args.append(count)
        elif count > 1:
            raise ValueError("n_components needs a model with an argument `num_components`. Add one, or leave it at 1.")
        return args, kwargs


def _is_text(X: Any) -> bool:
    return isinstance(X, np.ndarray) and X.dtype.kind in "OU" and any(isinstance(cell, str) for cell in X.flat)
