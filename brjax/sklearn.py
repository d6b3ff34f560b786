"""Estimators for scikit-learn's pipelines. They need the `sklearn` extra."""

from typing import Any, Self

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from brjax.core.messages.errors import warn
from brjax.core.method import Method, resolve
from brjax.core.model import AbstractModel
from brjax.frontend import fitting
from brjax.frontend.reading.response import check_range
from brjax.methods.score import ScoreMethod
from brjax.models import GLM, Multinomial
from brjax.models.glm.model import family_of
from brjax.numerics.settings import float64

__all__ = ["Classifier", "Regressor"]


class _Linear(BaseEstimator):
    method: str | Method
    fit_intercept: bool
    seed: int

    def _fit(
        self, model: AbstractModel, features: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """The coefficients, intercept first, in a row for each predictor."""
        design, kept = self._independent(features, weights)
        method = resolve(self.method)
        if isinstance(method, ScoreMethod):
            method = method.with_default_tolerance(1e-10)  # scikit-learn compares fits to 1e-9
        estimate = fitting.run(model, method, y, design[:, kept], weights, self.seed).estimate
        if not estimate.converged:
            raise fitting.no_estimate(method, estimate.message)
        for note in fitting.simulation_notes(estimate, method):
            warn(note)
        self.estimate_, found = estimate, np.atleast_2d(estimate.params["beta"])
        coefficients = np.zeros((len(found), design.shape[1]))
        coefficients[:, kept] = found
        return coefficients

    def _independent(
        self, features: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """One-hot encoders make redundant columns as a rule, so those get a coefficient of 0."""
        design = np.column_stack([np.full(len(features), float(self.fit_intercept)), features])
        scaled = design[weights > 0] * np.sqrt(weights[weights > 0, None])
        scaled /= np.where((lengths := np.linalg.norm(scaled, axis=0)) > 0, lengths, 1)
        # Slightly longer first columns settle ties in favour of the intercept, and then of order.
        scaled *= 1 + np.linspace(1e-6, 0, design.shape[1])
        factor, order = linalg.qr(scaled, mode="r", pivoting=True)
        return design, np.sort(order[: np.sum(abs(np.diagonal(factor)) > 1e-9)])

    def _linear(self, features: np.ndarray) -> np.ndarray:
        check_is_fitted(self)
        return (
            validate_data(self, features, reset=False, dtype=float) @ self.coef_.T + self.intercept_
        )


def _frequencies(sample_weight: ArrayLike | None, count: int) -> np.ndarray:
    weights = np.ones(count) if sample_weight is None else np.asarray(sample_weight, float)
    if weights.shape != (count,) or not np.all(np.isfinite(weights) & (weights >= 0)):
        raise ValueError(f"`sample_weight` must hold {count} frequencies, none of them negative.")
    if not weights.any():
        raise ValueError("Every `sample_weight` is zero.")
    fitting.check_frequencies(weights[weights > 0], "scale them to a mean of 1")
    return weights


class Classifier(ClassifierMixin, _Linear):
    """Logistic regression, multinomial for more than two classes, and by default Firth's.

    `sample_weight` holds frequencies. A feature that the others determine gets a coefficient of 0.

    Args:
        method: A method's name, or an instance from `brjax.methods`.
        fit_intercept: Whether to add an intercept.
        seed: For methods that simulate.
    """

    def __init__(
        self, method: str | Method = "mean", *, fit_intercept: bool = True, seed: int = 0
    ) -> None:
        self.method, self.fit_intercept, self.seed = method, fit_intercept, seed

    def fit(self, X: ArrayLike, y: Any, sample_weight: Any = None) -> Self:
        features, y = validate_data(self, X, y, dtype=float)
        check_classification_targets(y)
        weights = _frequencies(sample_weight, len(y))
        self.classes_, codes = np.unique(y[weights > 0], return_inverse=True)
        if (count := len(self.classes_)) < 2:
            raise ValueError("The data have only 1 class.")
        model = GLM("binomial") if count == 2 else Multinomial(count)
        found = self._fit(model, features[weights > 0], codes * 1.0, weights[weights > 0])
        found = found if count == 2 else np.pad(found, ((1, 0), (0, 0)))
        self.intercept_, self.coef_ = found[:, 0], found[:, 1:]
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        linear = self._linear(X)
        return linear[:, 0] if len(self.classes_) == 2 else linear

    def predict_proba(self, X: Any) -> np.ndarray:
        linear = self._linear(X)
        return special.softmax(
            np.pad(linear, ((0, 0), (len(self.classes_) - linear.shape[1], 0))), 1
        )

    def predict(self, X: ArrayLike) -> np.ndarray:
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]


class Regressor(RegressorMixin, _Linear):
    """A GLM, by default mean-bias reduced. The other arguments are as in `Classifier`.

    Args:
        family: `"gaussian"`, `"poisson"`, `"gamma"` or `"inverse_gaussian"`.
        link: By default the canonical link.
    """

    def __init__(
        self,
        family: str = "gaussian",
        link: str | None = None,
        method: str | Method = "mean",
        *,
        fit_intercept: bool = True,
        seed: int = 0,
    ) -> None:
        self.family, self.link, self.method = family, link, method
        self.fit_intercept, self.seed = fit_intercept, seed

    def fit(self, X: ArrayLike, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        features, y = validate_data(self, X, y, dtype=float, y_numeric=True, ensure_min_samples=2)
        model, y, weights = (
            GLM(self.family, self.link),
            y.astype(float),
            _frequencies(sample_weight, len(y)),
        )
        if self.family != "gaussian":
            is_count, used = family_of(model).support == "counts", y[weights > 0]
            sign = "not be negative" if is_count else "be positive"
            requirement = f"a response of the {self.family} family must {sign}"
            check_range("y", used, used >= 0 if is_count else used > 0, requirement)
        found = self._exact(model, features, y, weights)
        if found is None:
            found = self._fit(model, features, y, weights)[0]
        self.intercept_, self.coef_ = float(found[0]), found[1:]
        return self

    def predict(self, X: Any) -> np.ndarray:
        linear = self._linear(X)
        with float64():
            return np.array(
                family_of(GLM(self.family, self.link)).link.mean(jax.numpy.asarray(linear))
            )

    def _exact(self, model: GLM, features: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Any:
        """A linear model that fits exactly has no dispersion, but it has coefficients."""
        if (model.family, model.link) != ("gaussian", "identity"):
            return None
        (design, kept), used = self._independent(features, weights), weights > 0
        found = np.zeros(design.shape[1])
        found[kept] = np.linalg.lstsq(design[used][:, kept], y[used])[0]
        exact = np.linalg.norm((y - design @ found)[used]) <= 1e-10 * np.linalg.norm(y[used])
        return found if exact else None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family != "gaussian"
        return tags
