"""A scikit-learn estimator for any mixture program."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from ppl_em.errors import warn
from ppl_em.methods import EM, NUTS, VBEM, Gibbs
from ppl_em.models import gaussian_mixture
from ppl_em.options import check_count
from ppl_em.results import criteria
from ppl_em.results.blends import FitWithBlends
from ppl_em.results.replicates import new_rows

try:
    from sklearn.base import BaseEstimator, DensityMixin, TransformerMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(f"ppl_em.sklearn needs scikit-learn 1.6 or later: install ppl-em[sklearn] ({error}).") from None

__all__ = ["Mixture"]

_METHODS: dict[str, Any] = {"EM": EM, "VBEM": VBEM, "Gibbs": Gibbs, "NUTS": NUTS}


class Mixture(DensityMixin, TransformerMixin, BaseEstimator):
    """A mixture program with the methods of `GaussianMixture`.

    Args:
        n_components: Passed to the model as `num_components`, or else as its argument after the data. It is left
            at 1 where `functools.partial` or `model_kwargs` gives that argument.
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
        self.n_components = n_components
        self.model = model
        self.method = method
        self.model_kwargs = model_kwargs
        self.options = options
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "Mixture":
        """Fit the model. A row's `sample_weight` is how many times it was observed."""
        if hasattr(self, "fit_"):
            delattr(self, "fit_")  # If this fit fails, an earlier one must not answer for the new columns.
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
        options = self.options or {}
        method = _METHODS[self.method](self.model, **options)
        self.fit_ = method.run(self._key(), *args, **kwargs)
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> np.ndarray:
        """Fit the model, and return each row's likeliest component."""
        return self.fit(X, y, sample_weight).fit_.responsibilities().argmax(1)

    def predict(self, X: Any, y: Any = None) -> np.ndarray:
        """Each row's likeliest component."""
        return self.predict_proba(X, y).argmax(1)

    def predict_proba(self, X: Any, y: Any = None) -> np.ndarray:
        """The probability that each row came from each component, as (rows, components)."""
        args, kwargs = self._arguments(X, y)
        return self.fit_.responsibilities(*args, **kwargs)

    def transform(self, X: Any, y: Any = None) -> np.ndarray:
        """Each row's blend of the topics, as (rows, components). A mixture gives its `predict_proba`."""
        args, kwargs = self._arguments(X, y)
        if not isinstance(self.fit_, FitWithBlends):
            return self.fit_.responsibilities(*args, **kwargs)
        ((blends, _),) = self.fit_.latent_moments(*args, **kwargs).values()
        return blends

    def score_samples(self, X: Any, y: Any = None) -> np.ndarray:
        """Each row's log density."""
        args, kwargs = self._arguments_to_score(X, y)
        return self.fit_.log_likelihood(*args, **kwargs)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log density."""
        return float(self.score_samples(X, y).mean())

    def bic(self, X: Any, y: Any = None) -> float:
        """The Bayesian information criterion on these rows, which are counted as `Fit.bic` counts the fitted ones."""
        deviance, num_observations = self._deviance(X, y)
        return criteria.bic(deviance, self.fit_.num_params, num_observations)

    def aic(self, X: Any, y: Any = None) -> float:
        """Akaike's information criterion on these rows."""
        deviance, _ = self._deviance(X, y)
        return deviance + 2 * self.fit_.num_params

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """New values of what the model observes, at `fit_.params`, and their components."""
        check_is_fitted(self)
        count = check_count("n_samples", n_samples)
        rng = np.random.default_rng(self._seed())
        return new_rows(self.fit_.__outcome__.approximation.program, self.fit_.params, count, rng)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        """A fit that fails leaves `n_features_in_`, which scikit-learn would otherwise take for a result."""
        return hasattr(self, "fit_")

    def _deviance(self, X: Any, y: Any) -> tuple[float, float]:
        """Minus twice the log likelihood of these rows, and the number of observations in them."""
        args, kwargs = self._arguments_to_score(X, y)
        return self.fit_.__deviance__(args, kwargs)

    def _key(self) -> np.ndarray:
        """The words of `jax.random.key(seed)`. They are made without JAX, which may hang in a forked child."""
        return np.array([0, self._seed()], np.uint32)

    def _seed(self) -> int:
        return int(check_random_state(self.random_state).randint(2**31))

    @property
    def _takes_response(self) -> bool:
        return list(inspect.signature(self.model).parameters)[1:2] == ["y"]

    def _arguments_to_score(self, X: Any, y: Any) -> tuple[list[Any], dict[str, Any]]:
        arguments = self._arguments(X, y)
        if y is None and self._takes_response:
            raise ValueError("This model gives the density of y, so y must be passed to score it.")
        return arguments

    def _arguments(self, X: Any, y: Any, is_fitting: bool = False) -> tuple[list[Any], dict[str, Any]]:
        if not is_fitting:
            check_is_fitted(self)
        is_frame = hasattr(X, "columns")  # It keeps its names and its labels.
        dtype = None if _is_text(X) else "numeric"
        checks = {} if is_frame else {"accept_sparse": "csr", "dtype": dtype, "ensure_all_finite": "allow-nan"}
        args = [validate_data(self, X, reset=is_fitting, skip_check_array=is_frame, **checks)]
        if self._takes_response:
            args.append(y)
        kwargs = dict(self.model_kwargs or {})
        name = self._name_of_count(len(args))
        if name == "num_components":
            kwargs[name] = int(self.n_components)
        elif name is not None:
            args.append(int(self.n_components))
        return args, kwargs

    def _name_of_count(self, num_data: int) -> str | None:
        """The argument after the first `num_data` that is to get `n_components`, unless it is absent or bound."""
        count = check_count("n_components", self.n_components)
        parameters = list(inspect.signature(self.model).parameters)
        others = [name for name in parameters[num_data:] if name != "frequencies"]
        name = "num_components" if "num_components" in others else next(iter(others), None)
        bound = _bound_keywords(self.model) | dict(self.model_kwargs or {})
        if name is not None and name not in bound:
            return name
        if count == 1 or (name is not None and np.array_equal(bound[name], count)):
            return None
        if name != "num_components":
            raise ValueError(
                "n_components needs a model with an argument `num_components`, or one after the data that is not"
                " bound. Add one, or leave it at 1."
            )
        warn(
            f"n_components={count} is ignored, as functools.partial or model_kwargs gives the model num_components="
            f"{bound[name]!r}. Give the number in one place only.",
            UserWarning,
        )
        return None


def _bound_keywords(model: Callable[..., Any]) -> dict[str, Any]:
    """The arguments that `functools.partial` has given the model by name."""
    if not isinstance(model, functools.partial):
        return {}
    return _bound_keywords(model.func) | model.keywords


def _is_text(X: Any) -> bool:
    return isinstance(X, np.ndarray) and X.dtype.kind in "OU" and any(isinstance(cell, str) for cell in X.flat)
