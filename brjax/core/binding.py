"""What the other packages ask of a model. Users hold models, so their members are private."""

from collections.abc import Callable
from typing import Any

from jax import Array

from brjax.core.density import Density
from brjax.core.likelihood import Likelihood
from brjax.core.method import Method
from brjax.core.model import AbstractModel, UnitModel
from brjax.numerics import trees
from brjax.numerics.types import AnyArray, PyTree


def bind(
    model: AbstractModel,
    y: PyTree,
    x: PyTree,
    init: PyTree = None,
    weights: Array | None = None,
    count: int | None = None,
) -> Likelihood:
    """Attach the data. Where data are only to be drawn, `y` is None and `count` gives the units."""
    return model._bind(y, x, init, weights, count or trees.length(y))


def bind_plainly(
    model: AbstractModel, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, count: int
) -> Likelihood:
    """As `bind`, but if possible with the parameters themselves as working coordinates."""
    return model._bind_plainly(y, x, init, weights, count)


def specialise(model: AbstractModel, x: PyTree) -> AbstractModel:
    """The model with what the values of `x` tell about its expectations."""
    return model._specialise(x)


def padded(
    model: AbstractModel, method: Method, y: PyTree, x: PyTree, weights: AnyArray | None
) -> tuple[Any, ...]:
    """The model, `y`, `x` and weights of the same fit, in sizes that other data share."""
    return model._padded(method, y, x, weights)


def cast_response(model: AbstractModel, likelihood: Likelihood, y: PyTree) -> PyTree:
    """Further responses, in the type that `bind` gave the first."""
    return model._cast_response(likelihood, y)


def density_of(model: UnitModel, parameters: Callable[[Array], PyTree]) -> Density:
    """The model's density as a function of η, where `parameters(η)` is what the user's takes."""
    return model._density(parameters)


def objectives(model: AbstractModel) -> dict[str, Method]:
    """By a method's name, another that maximises a penalised likelihood with the same root."""
    return model._objectives()


def finds_start(model: AbstractModel) -> bool:
    return model._finds_start


def is_users(model: AbstractModel) -> bool:
    """Whether a user wrote its log-likelihood."""
    return model._is_users


def f_kinds(model: AbstractModel) -> tuple[str, ...]:
    """The small-sample F tests that its coefficients have."""
    return model._f_kinds
