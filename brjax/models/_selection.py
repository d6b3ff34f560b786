"""Heckman's sample selection model, the switching regression, and their two-step estimator."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.density import Density
from brjax.core.estimate import Fit
from brjax.core.method import Method
from brjax.core.point import Point
from brjax.core.problem import Problem
from brjax.methods import ERBM, IRBM, ML
from brjax.methods._options import check_count
from brjax.models._glm.model import GLM
from brjax.models._regression import Layout, Regression, check_response, split
from brjax.numerics import trees
from brjax.numerics.cone import Box
from brjax.numerics.linalg import invert_positive
from brjax.numerics.special import HALF_LOG_2PI, log_ndtr
from brjax.numerics.status import Status, require

LARGEST_CORRELATION = 0.999


def mills(index: Array, sign: Any) -> Array:
    """The mean of the selection error in a regime: the slope of its log probability."""
    return jax.jvp(lambda at: log_ndtr(sign * at), (index,), (jnp.ones_like(index),))[1]


@dataclass(frozen=True)
class _Regimes:
    """One unit. `eta` is the selection index, and then each regime's mean, ρ and σ."""

    count: int
    nodes: int

    @property
    def signs(self) -> np.ndarray:
        return np.array([-1, 1])[-self.count :]

    def parts(self, eta: Array, y: Any) -> tuple[Array, ...]:
        """Which regime is seen, if any, and its outcome, mean, ρ and σ."""
        seen = (y["selected"] > 0.5) == (self.signs > 0)
        by_regime = eta[1:].reshape(3, self.count)
        mean, rho, sigma = by_regime[:, 0] if self.count == 1 else jnp.sum(by_regime * seen, 1)
        return seen, jnp.where(seen.any(), y["outcome"], 0), mean, rho, sigma

    def loglik(self, eta: Array, y: Any, _: Any) -> Array:
        seen, outcome, mean, rho, sigma = self.parts(eta, y)
        z, sign = (outcome - mean) / sigma, jnp.where(y["selected"] > 0.5, 1, -1)
        index = jnp.where(seen.any(), (eta[0] + rho * z) / jnp.sqrt(1 - rho**2), eta[0])
        return log_ndtr(sign * index) - seen.any() * (z**2 / 2 + jnp.log(sigma) + HALF_LOG_2PI)

    def two_step(self, eta: Array, y: Any, _: Any) -> Array:
        """The probit's score, least squares with the Mills ratio, and the residuals' variance."""
        seen, outcome, mean, rho, sigma = self.parts(eta, y)
        ratio = mills(eta[0], jnp.where(y["selected"] > 0.5, 1, -1))
        residual = outcome - mean - rho * sigma * ratio
        excess = residual**2 - sigma**2 * (1 - rho**2 * ratio * (ratio + eta[0]))
        return jnp.append(ratio, jnp.stack([residual, residual * ratio, excess])[:, None] * seen)

    def simulate(self, key: Array, eta: Array, _: Any) -> Any:
        first, second = jax.random.normal(key, (2,), eta.dtype)
        y = {"selected": (eta[0] + first > 0).astype(eta.dtype), "outcome": first}
        seen, _, mean, rho, sigma = self.parts(eta, y)
        outcome = mean + sigma * (rho * first + jnp.sqrt(1 - rho**2) * second)
        return {**y, "outcome": seen.any() * outcome}

    def rule(self, eta: Array, _: Any) -> tuple[Any, Array]:
        """The trapezoid rule in each regime's outcome, and a point for no outcome."""
        z, (means, _, sigmas) = (
            np.linspace(-7, 7, self.nodes, dtype=eta.dtype),
            eta[1:].reshape(3, -1),
        )
        outcomes, selected = (
            (means[:, None] + sigmas[:, None] * z).ravel(),
            np.repeat(self.signs > 0, len(z)),
        )
        unseen = (0, 2 - self.count)
        points = {
            "selected": jnp.pad(selected, unseen).astype(eta.dtype),
            "outcome": jnp.pad(outcomes, unseen),
        }
        return points, jnp.pad(jnp.repeat(jnp.log(sigmas * (z[1] - z[0])), len(z)), unseen)


class Selection(Regression):
    """An outcome xβ + σε is seen where zγ + u > 0. ε and u are standard normal with correlation ρ.

    `y` is `{"selected": ..., "outcome": ...}`; an outcome that is not seen may be anything. `x` is
    `{"selection": z, "outcome": x}`. The parameters are `"beta"`, the list [γ, β], and the vectors
    `"rho"` and `"sigma"`. |ρ| is held to 0.999, and there the status is `BOUNDARY`.

    With a third design, `"otherwise"`, this is the switching regression (Tobit V): the rows not
    selected have an outcome of their own. Its β, ρ and σ come before those of the selected.

    Args:
        nodes: Of the quadrature for expectations. The default serves for |ρ| up to 0.98.
    """

    _nodes: int = eqx.field(static=True)

    def __init__(self, nodes: int = 64) -> None:
        check_count("nodes", nodes, 16)
        super().__init__()
        self._nodes = int(nodes)

    def _layout(self, y: Any, x: Any) -> Layout:
        check_response(y, ("selected", "outcome"))
        x = split(x, ("selection", "outcome"), ("otherwise",))
        designs: list[Any] = [
            x[name] for name in ("selection", "otherwise", "outcome") if name in x
        ]
        unit = _Regimes(count := len(designs) - 1, self._nodes)
        density = Density(
            loglik=unit.loglik,
            simulate=unit.simulate,
            rule=unit.rule,
            nodes=count * self._nodes + 2 - count,
            in_range=lambda y, _: (
                (abs(abs(y["selected"] - 0.5) - 0.5) < 0.01)
                & (jnp.isfinite(y["outcome"]) | (y["selected"] < 0.5) & (count == 1))
            ),
            costly=True,
            observed_errors=True,
            verified=True,
        )
        shapes = {
            "beta": [design[0] for design in designs],
            "rho": np.empty(count),
            "sigma": np.empty(count),
        }
        first = trees.size(shapes["beta"])
        box = Box(first, (1,) * count, lambda at: jnp.ones((), at.dtype), limit=LARGEST_CORRELATION)

        def start(problem: Problem) -> Array:
            position = _two_steps(problem).position
            return position.at[box.span].set(jnp.clip(position[box.span], -0.8, 0.8))

        return Layout(shapes, [*designs, *[None] * (2 * count)], density, start, None, box)


def _two_steps(problem: Any) -> Fit:
    space, y = problem.space, problem.y
    probit = GLM("binomial", "probit")._bind(
        y["selected"], space.designs[0], None, problem.weights, problem.count
    )
    first = ML()._fit(probit)
    gamma, regimes = probit.space.to_reported(first.position), []
    index, count = space.designs[0] @ gamma, len(space.designs) // 3
    for sign, design in zip(_Regimes(count, 0).signs, space.designs[1:], strict=False):
        weights = space.shares * ((y["selected"] > 0.5) == (sign > 0))
        ratio, outcome = mills(index, int(sign)), jnp.where(weights > 0, y["outcome"], 0)
        columns = jnp.column_stack([design, ratio])
        fitted = invert_positive(columns.T * weights @ columns).matrix @ (
            outcome * weights @ columns
        )
        squares = (outcome - columns @ fitted) ** 2 + fitted[-1] ** 2 * ratio * (ratio + index)
        sigma = jnp.sqrt(weights @ squares / weights.sum())
        regimes.append((fitted[:-1], fitted[-1:] / sigma, sigma[None]))
    position = jnp.concatenate([gamma, *(regime[k] for k in range(3) for regime in regimes)])
    return Fit(position, None, first.status, first.iterations)


class TwoStep(Method):
    """`"two_step"`: a probit, then least squares with the inverse Mills ratio (Heckman, 1979).

    The covariance of all parameters is the sandwich of both steps' stacked equations. ρ can lie
    beyond ±1; it is then returned as it is, with the status `BOUNDARY`.

    Attributes:
        reduction: `"irbm"` or `"erbm"` reduces the bias of the stacked equations.
    """

    _name: ClassVar[str] = "two_step"
    reduction: str | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.reduction not in (None, "irbm", "erbm"):
            raise ValueError(f"`reduction` must be None, 'irbm' or 'erbm', not {self.reduction!r}.")

    def _uses_expectations(self) -> bool:
        return False

    def _stacked(self, problem: Problem) -> Problem:
        if not isinstance(problem.model, Selection):
            raise ValueError("method='two_step' is for the selection model.")
        unit = _Regimes(len(problem.template["rho"]), 0)
        return problem.replace(density=replace(problem.density, psi=unit.two_step), cone=None)

    def _covariance(self, point: Point) -> Array:
        return Point(self._stacked(point.problem), point.position).sandwich

    def _estimate(self, problem: Problem, start: Array) -> Fit:
        stacked, fit = self._stacked(problem), _two_steps(problem)
        if self.reduction is not None:
            reduced = (IRBM if self.reduction == "irbm" else ERBM)()._estimate(
                stacked, fit.position
            )
            return reduced.unless(fit.status)
        cov = Point(stacked, fit.position).sandwich
        return fit._replace(cov=cov, status=require(trees.all_finite(cov), Status.SINGULAR)).unless(
            fit.status
        )
