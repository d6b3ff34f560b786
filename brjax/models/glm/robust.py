"""Cantoni and Ronchetti's robust estimator for binomial and Poisson regression."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from brjax.core import options
from brjax.core.estimates.estimate import Fit
from brjax.core.likelihood import Likelihood
from brjax.core.messages.advice import on_refusal, only_for
from brjax.core.method import HasObjectives, built_in
from brjax.core.point import Point
from brjax.methods.shared_metric import FirstOrderMethod
from brjax.models.glm.huber import HuberScore
from brjax.models.glm.model import GLM
from brjax.numerics.arrow import Matrix
from brjax.numerics.linalg import invert_positive
from brjax.numerics.scoring import Evaluation
from brjax.numerics.types import AnyArray, PyTree


def _as_weights(x_weights: str | ArrayLike | None) -> str | AnyArray | None:
    if x_weights is None or (isinstance(x_weights, str) and x_weights == "hat"):
        return x_weights
    weights = None if isinstance(x_weights, str) else np.asarray(x_weights, float)
    if weights is None or weights.ndim != 1 or not np.all(np.isfinite(weights) & (weights >= 0)):
        raise ValueError("`x_weights` must be None, 'hat' or a vector of finite numbers ≥ 0.")
    return weights


@built_in
class Robust(FirstOrderMethod):
    """`"robust"`: solve Σ [ψ(r) − Eψ(r)] w(x) ∇μ/√V = 0 (Cantoni and Ronchetti, 2001).

    For binomial and Poisson GLMs. r is the Pearson residual and ψ is Huber's function. The
    covariance is the sandwich of the equation's expected slope and variance.

    Attributes:
        huber: Where ψ clips the residual.
        x_weights: w(x): None for 1, `"hat"` for √(1 − h) with h the design's hat values, or a
            number for each row.
        delta: Binomial responses become the pseudo-values (1 − δ) y + δ (m − y), which keeps the
            estimate finite but inconsistent. `IterativeBootstrap(initial=Robust(delta=0.01))` is
            OBREE-R.
    """

    name: ClassVar[str] = "robust"
    shares_sandwich: ClassVar[bool] = False
    huber: float = options.number(1.345)
    x_weights: str | AnyArray | None = eqx.field(default=None, converter=_as_weights, kw_only=True)
    delta: float = options.number(0.0, static_value=0, kw_only=True)

    def __check_init__(self) -> None:
        options.check_positive("huber", self.huber)
        options.check_below_half("delta", self.delta)

    @property
    def is_consistent(self) -> bool:  # type: ignore[override]
        return not options.is_traced(self.delta) and self.delta == 0

    def expectation_order(self) -> int:
        return 0

    def fit_checked(self, likelihood: Likelihood, start: Array | None = None) -> Fit:
        return super().fit_checked(self._weigh(likelihood), start)

    def fit_responses(
        self, likelihood: Likelihood, ys: PyTree, keys: Array, starts: Array | None = None
    ) -> Fit:
        return super().fit_responses(self._weigh(likelihood), ys, keys, starts)

    def _weigh(self, likelihood: Likelihood) -> Likelihood:
        """The likelihood with w(x) among each unit's columns."""
        model = likelihood.model
        if not isinstance(model, GLM) or model.family not in ("binomial", "poisson"):
            with on_refusal(likelihood.accepted_methods):
                raise only_for(self.name, "the built-in binomial and Poisson GLMs", "irbm")
        if not self.is_consistent and model.family != "binomial":
            raise ValueError("`delta` is for binomial responses only.")
        self.check_size(likelihood)
        if self.x_weights is None or "x_weights" in likelihood.x:
            return likelihood
        if isinstance(self.x_weights, str):
            point = Point(likelihood, jnp.zeros(likelihood.size, likelihood.dtype))
            gram = point.observed.matrix(lambda _, r, s: r[0] * s[0])
            rows = jax.vmap(likelihood.space.predictors)(
                jnp.eye(likelihood.size, dtype=gram.dtype)
            )[:, 0]
            hat = jnp.sum(rows * (invert_positive(gram).matrix @ rows), 0)
            weights = jnp.sqrt(jnp.maximum(1 - hat, jnp.finfo(hat.dtype).eps))
        elif len(self.x_weights) == likelihood.count:
            weights = jnp.asarray(self.x_weights, likelihood.dtype)
        else:
            raise ValueError(
                f"`x_weights` has {len(self.x_weights)} values for {likelihood.count} rows."
            )
        return likelihood.replace(x={**likelihood.x, "x_weights": weights})

    def _score(self, point: Point) -> HuberScore:
        return HuberScore(point.likelihood.model._family, self.huber, self.delta)

    def _first_order(self, point: Point) -> tuple[Array, None]:
        score = self._score(point)
        return point.observed.vector(lambda u, r: score.value(u.eta, u.y, u.x) * r[0]), None

    def _steering_inverse(self, point: Point) -> Array:
        score = self._score(point)
        slope = point.observed.matrix(lambda u, r, s: score.slope(u.eta, u.x) * r[0] * s[0])
        return invert_positive(slope).matrix

    def name_covariance(self, likelihood: Likelihood) -> str:
        return "sandwich of expectations"

    def covariance_at(self, point: Point) -> Array:
        point = Point(self._weigh(point.likelihood), point.position)
        score, inverse = self._score(point), self._steering_inverse(point)
        spread = point.observed.matrix(lambda u, r, s: score.variance(u.eta, u.x) * r[0] * s[0])
        return inverse @ spread @ inverse

    def evaluate_at(self, point: Point) -> tuple[Evaluation, Matrix]:
        inverse = self._steering_inverse(point)
        return self._steer(point, inverse), inverse

    def objective_for(self, model: HasObjectives) -> Any:
        raise ValueError("The likelihood is not robust: use kind='wald' with a robust fit.")

    def _report(self, likelihood: Likelihood, fit: Fit) -> Fit:
        return fit._replace(cov=self.covariance_at(Point(likelihood, fit.position)))
