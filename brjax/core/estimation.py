"""What the other packages ask of a method. Users subclass methods, so their members are private."""

from typing import NamedTuple

from jax import Array

from brjax.core.estimate import Estimate, Fit
from brjax.core.likelihood import Likelihood
from brjax.core.method import Method
from brjax.core.point import Point
from brjax.numerics.types import PyTree


class Traits(NamedTuple):
    """What a method declares about itself. `Method` says what each one means."""

    copies: int
    expected_order: int
    consistent: bool
    finite_under_separation: bool
    gives_parameters: bool
    is_built_in: bool
    is_interruptible: bool
    shares_sandwich: bool
    uses_loglik_alone: bool
    subject: str


def traits(method: Method) -> Traits:
    return Traits(
        copies=method._copies(),
        expected_order=method._expected_order(),
        consistent=method._consistent,
        finite_under_separation=method._finite_under_separation,
        gives_parameters=method._gives_parameters,
        is_built_in=method._is_built_in,
        is_interruptible=method._is_interruptible,
        shares_sandwich=method._shares_sandwich,
        uses_loglik_alone=method._uses_loglik_alone,
        subject=method._subject,
    )


def describe(method: Method) -> str:
    """The name, and the options that differ from their defaults."""
    return method._describe()


def fit(method: Method, likelihood: Likelihood, start: Array | None = None) -> Fit:
    """One fit with all its checks, from the model's own start unless another is given."""
    return method._fit(likelihood, start)


def fit_unchecked(method: Method, likelihood: Likelihood, start: Array) -> Fit:
    """As one stage of another method, which checks the data and the estimate itself."""
    return method._estimate(likelihood, start)


def fit_many(
    method: Method, likelihood: Likelihood, ys: PyTree, keys: Array, starts: Array | None = None
) -> Fit:
    """A fit to each of many responses."""
    return method._fit_many(likelihood, ys, keys, starts)


def for_replicates(method: Method, likelihood: Likelihood) -> Method:
    """The method, for fits of which only the estimates are used."""
    return method._for_replicates(likelihood)


def chunk(method: Method, likelihood: Likelihood) -> int:
    """How many data sets to fit together."""
    return method._chunk(likelihood)


def prepare(method: Method, likelihood: Likelihood) -> Likelihood:
    """The likelihood that the method works on. It refuses a model that it does not serve."""
    return method._prepare(likelihood)


def check_size(method: Method, likelihood: Likelihood) -> None:
    method._check_size(likelihood)


def publish(method: Method, likelihood: Likelihood, found: Fit) -> Estimate:
    """The fit in the user's parameters."""
    return method._published(likelihood, found)


def remedies(method: Method, likelihood: Likelihood) -> set[str]:
    """The methods that may be suggested if this one fails."""
    return method._remedies(likelihood)


def covariance(method: Method, point: Point) -> Array:
    """The estimator's asymptotic covariance, were the truth at this point."""
    return method._covariance(point)


def covariance_name(method: Method, likelihood: Likelihood) -> str:
    return method._covariance_name(likelihood)
