"""What the other packages ask of a method that solves an equation."""

from typing import TypeVar, cast

from jax import Array

from brjax.core.likelihood import Likelihood
from brjax.core.method import Method
from brjax.core.model import AbstractModel
from brjax.core.point import Point
from brjax.methods.adjusted_score import AdjustedScore
from brjax.methods.score import ScoreMethod
from brjax.numerics.scoring import Equation, Evaluation, Solution

M = TypeVar("M", bound=ScoreMethod)


def objective(method: Method, model: AbstractModel) -> ScoreMethod | None:
    """The method that maximises the penalised likelihood that goes with this one, if any."""
    return cast(ScoreMethod | None, method._objective(model))


def for_test(kind: str, method: Method, model: AbstractModel) -> ScoreMethod | None:
    """The method whose fits give this one's score test, or else its likelihood ratio, if any."""
    if kind == "score":
        return cast(ScoreMethod | None, method._score_equation(model))
    return objective(method, model)


def with_tolerance(method: M, default: float) -> M:
    """The method with another default tolerance."""
    return method._with_tolerance(default)


def given(method: ScoreMethod, likelihood: Likelihood, start: Array) -> ScoreMethod:
    """The method, with whatever its equation needs of the whole likelihood worked out."""
    return method._given(likelihood, start)


def evaluate(
    method: ScoreMethod, likelihood: Likelihood, position: Array, anchor: Array
) -> tuple[Point, Evaluation]:
    """The equation at a position, ignoring any boundary, and the derivatives behind it."""
    point = method._point(likelihood, position, anchor)
    return point, method._evaluate(point)[0]


def find_root(
    method: ScoreMethod, likelihood: Likelihood, start: Array, equation: Equation | None = None
) -> Solution:
    """Of the method's own equation, unless another is given."""
    return method._find_root(likelihood, start, equation)


def test_statistics(method: ScoreMethod, point: Point, last: Evaluation) -> tuple[Array, Array]:
    """The objective and the score statistic, from the last evaluation of a restricted fit."""
    return method._test_statistics(point, last)


def adjustment(method: AdjustedScore, point: Point) -> Array:
    """What the method adds to the score, checked for its shape."""
    return method._adjust(point).adjustment
