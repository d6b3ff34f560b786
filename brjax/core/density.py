"""One unit's distribution, as a function of its flat vector of predictors η."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, IntEnum, auto
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from brjax.core.keys import as_key
from brjax.numerics import quadrature, special, trees
from brjax.numerics.partials import partials
from brjax.numerics.samplers import Sampler
from brjax.numerics.types import PyTree

CONTINUOUS = ("real", "positive", "unit")
SUPPORTS = ("counts", *CONTINUOUS)
NOISE_LIMIT = 0.05
"""The Monte Carlo error, in standard errors, above which brjax takes more draws."""
RANGE_SLACK = 1e-4
"""How far a built-in model's response may lie outside its range, for finite differences."""
EXPECTED_INFORMATION = "expected information"
OBSERVED_INFORMATION = "observed information"
EQUATION_COVARIANCES = ("hc3", "sandwich", "model")


class Agreement(Enum):
    """How far the draws and expectations are known to be those of the log-likelihood."""

    CLAIMED = auto()
    """They are a user's, so each fit checks them."""
    EXACT = auto()
    APPROXIMATE = auto()
    """The log-likelihood is an approximation, whose score need not have mean zero."""


class Convention(Enum):
    """The information whose inverse is reported as the covariance."""

    EXPECTED = auto()
    """Where it is exact."""
    OBSERVED_FOR_ML = auto()
    OBSERVED = auto()


class Steering(IntEnum):
    """The information that leads to a root in the least time. It changes no result."""

    OBSERVED = auto()
    EITHER = auto()
    """The observed for maximum likelihood, and the expected where that may be indefinite."""
    EXPECTED = auto()


class Narrowed(NamedTuple):
    """A log-likelihood that, given the response, needs only a few of its many predictors."""

    predictors: Callable[[Any, PyTree], tuple[Array, ...]]
    """`(η, y)` gives those few, which are linear in η and begin with its first."""
    loglik: Callable[[Any, PyTree, PyTree], Array]


def _no_offset(_: PyTree) -> float:
    return 0.0


@dataclass(frozen=True)
class Density:
    """The fields mean what they do in `Model`, with η in place of the parameters."""

    loglik: Callable[[Array, PyTree, PyTree], Array] | None = None
    psi: Callable[[Array, PyTree, PyTree], Array] | None = None
    """An estimating function, one component for each predictor, used in place of the score."""
    mean: Callable[[Array, PyTree], PyTree] | None = None
    """`(η, x)` gives the mean response, if `psi` is linear in y. Expectations are values there."""
    by_set: Callable[[Array], Array] = jnp.sum
    """It sums an entry for each predictor. A unit that holds several independent sets of rows has
    a sum for each set."""
    covariance: str = "sandwich"
    """The kind that a root of `psi` reports: one of `EQUATION_COVARIANCES`."""
    support: str | tuple[float, ...] | None = None
    atoms: tuple[float, ...] = ()
    """The responses with a point mass, beside a continuous `support`."""
    simulate: Callable[[Array, Array, PyTree], PyTree] | None = None
    quantile: Callable[[Array, Array, PyTree], Array] | None = None
    expected_loglik: Callable[[Array, Array, PyTree], Array] | None = None
    expected_terms: int = 1
    """The length of any sum inside `expected_loglik`. It sizes batches, and changes no result."""
    nodes: int | None = None
    rule: Callable[[Array, PyTree], tuple[PyTree, Array]] | None = None
    """`(η, x) -> (responses, log weights)`, `nodes` of them, where no `support` describes y."""
    kernel: Callable[[Array, PyTree, PyTree], Array] | None = None
    """The log-likelihood without terms free of η, where that is cheaper."""
    entrywise: Callable[[Any, Any, Any], Array] | None = None
    """`loglik` for η as a tuple, whose derivative in one entry then skips the others' terms."""
    in_range: Callable[[PyTree, PyTree], Array] | None = None
    """Whether (y, x) is a possible unit, where `support` does not say it all."""
    opposite: Callable[[PyTree, PyTree], PyTree] | None = None
    """For binary responses, which can separate: y with successes and failures exchanged."""
    agreement: Agreement = Agreement.CLAIMED
    convention: Convention = Convention.EXPECTED
    steering: Steering = Steering.EITHER
    is_generative: bool = True
    """False if draws and expectations need more than was given, such as how times are censored."""
    has_assumed_form: Callable[[Array, PyTree, PyTree], Array] | None = None
    """Whether at (η, y, x) the log-likelihood has the form from which `expected_loglik` came."""
    noise_limit: float | None = None
    """The most Monte Carlo error to accept, in standard errors, if brjax chose the draws."""
    error: Callable[[Array, PyTree, PyTree], Array] | None = None
    """What a better approximation would add to `loglik`, if brjax chose this one."""
    error_limit: float = 0.0
    """How far adding `error` may move an estimate, in standard errors."""
    sole_predictor: int | None = None
    """The place of the predictor through which units differ, if they may differ in no other way.

    If the other predictors are the same for all units, expectations are interpolated in this one.
    """
    offset: Callable[[PyTree], Array | float] = _no_offset
    """Return each unit's offset from its covariates.

    A unit's expectations depend on the sole predictor and this offset only through their sum.
    """
    locations: tuple[int, ...] = ()
    """The places of any other predictors that are location parameters of the response.

    The information and the adjustments do not depend on these, so they may differ between units.
    """
    canonical: bool = False
    """Whether η is the canonical parameter of an exponential family."""
    concave: bool = False
    """Whether the log-likelihood is known to be finite and concave in the first predictor."""
    working_residual: Callable[[Any, PyTree, PyTree], Array] | None = None
    """`(η, y, x)`: how far the first predictor is from fitting y, which starts random effects."""
    narrowed: Narrowed | None = None
    sampler: Sampler | None = None
    """It takes `(u, η, x)`, and comes before any other way to draw."""
    quick_sampler: Sampler | None = None
    """One for expectations alone, where inverting the density is slow."""

    @property
    def has_exact_expectations(self) -> bool:
        return any(
            way is not None
            for way in (self.expected_loglik, self.rule, self.support, self.quantile)
        )

    def steers_by_expectation(self, least: Steering) -> bool:
        return self.has_exact_expectations and self.steering >= least

    @property
    def reports_expected(self) -> bool:
        """Whether the covariance of maximum likelihood is the inverse expected information."""
        return self.convention is Convention.EXPECTED and self.has_exact_expectations

    @property
    def covariance_name(self) -> str:
        """That of maximum likelihood, or of the root of estimating equations."""
        if self.psi is not None:
            return self.covariance
        return EXPECTED_INFORMATION if self.reports_expected else OBSERVED_INFORMATION

    @property
    def adjusted_covariance_name(self) -> str:
        """That of an estimator that uses expectations."""
        if self.psi is not None:
            return self.covariance
        observed = self.convention is Convention.OBSERVED
        return OBSERVED_INFORMATION if observed else EXPECTED_INFORMATION

    @property
    def steps_give_covariance(self) -> bool:
        """Whether maximum likelihood reports the information that it steers by."""
        return self.reports_expected == self.steers_by_expectation(Steering.EXPECTED)

    @property
    def can_draw(self) -> bool:
        return any(way is not None for way in (self.simulate, self.support, self.quantile))

    def objective(self, eta: Array, y: PyTree, x: PyTree) -> Array:
        function = self.kernel or self.loglik
        if function is None:
            raise ValueError(
                "This method needs a log-likelihood, and the model has none. Estimating equations "
                "take 'ml', 'irbm' and 'erbm'; a sampler takes 'ib' or 'indirect' with a function."
            )
        return function(eta, y, x)

    def log_density(self, eta: Array, y: PyTree, x: PyTree) -> Array:
        return (self.loglik or self.objective)(eta, y, x)

    def of_entries(self, eta: tuple[Array, ...], y: PyTree, x: PyTree) -> Array:
        if self.entrywise is None:
            return self.log_density(jnp.stack(eta), y, x)
        return self.entrywise(eta, y, x)

    @cached_property
    def hessians(self) -> Callable[[Array, PyTree, PyTree], Array]:
        """Return the k × k × units second derivatives as a function of η (k × units), y and x.

        It is traced once, however many parts of a fit ask for the observed information.
        """

        def of_unit(eta: tuple[Array, ...], y: PyTree, x: PyTree) -> list[Array]:
            found = partials(lambda at: self.of_entries(at, y, x), eta, 2)
            return [found[tuple(sorted(index))] for index in np.ndindex(len(eta), len(eta))]

        def of_units(eta: Array, y: PyTree, x: PyTree) -> Array:
            return jnp.stack(jax.vmap(of_unit)(tuple(eta), y, x)).reshape(len(eta), *eta.shape)

        return jax.jit(of_units)

    def is_finite(self, eta: Array, y: PyTree, x: PyTree) -> Array:
        if self.psi is None and self.loglik is None:
            return jnp.all(jnp.isfinite(eta))
        return jnp.all(jnp.isfinite((self.psi or self.objective)(eta, y, x)))

    def admits(self, y: PyTree, x: PyTree) -> Array:
        """Return whether a unit's response is one that the model can give, up to rounding."""
        if self.in_range is not None:
            return self.in_range(y, x)
        if isinstance(self.support, tuple):
            return _is_listed(y, np.asarray(self.support, float))
        if self.support == "counts":
            return is_whole(y) & (y > -0.5)
        if self.support in ("positive", "unit"):
            is_inside = (y >= 0) & (y <= (1 if self.support == "unit" else jnp.inf))
            return is_inside | jnp.any(y == np.array(self.atoms)) if self.atoms else is_inside
        return jnp.ones((), bool)

    def listed_responses(self, like: Array | None) -> Array:
        """A finite support, in the type of an observed response if that can hold it."""
        values = np.asarray(self.support)
        holds = like is not None and (
            trees.is_float(like) or np.all(values.astype(like.dtype) == values)
        )
        return jnp.asarray(values, like.dtype if like is not None and holds else None)

    def any_response(self, eta: Array, x: PyTree) -> PyTree:
        """One of the type that draws have."""
        if self.quantile is not None:
            return self.quantile(eta[0], eta, x)
        if self.simulate is not None:
            return self.simulate(as_key(), eta, x)
        return self.listed_responses(None)[0] if isinstance(self.support, tuple) else eta[0]

    def holds_its_responses(self, y: PyTree, dtype: DTypeLike) -> bool:
        """Whether every possible response can be given the type of `y`."""
        if isinstance(self.support, tuple):
            return self.listed_responses(y).dtype == y.dtype
        return self.support is not None or all(a.dtype == dtype for a in jax.tree.leaves(y))

    def from_line(self, z: Array) -> tuple[Array, Array]:
        """Map the real line onto a continuous support. Also the logarithm of the slope."""
        if self.support == "unit":
            y, log_slope = special.logistic_tails(z)[0], jnp.add(*special.log_logistic_tails(z))
        else:
            y, log_slope = (jnp.exp(z), z) if self.support == "positive" else (z, jnp.zeros_like(z))
        for atom in self.atoms:  # the line has only the continuous part
            inward = -1 if self.support == "unit" and atom == 1 else 1
            gap = 4 * jnp.finfo(z.dtype).eps * abs(atom) + jnp.finfo(z.dtype).tiny ** 0.5
            y = jnp.where(y == atom, y + inward * gap, y)
        return y, log_slope

    def to_line(self, y: Array) -> Array:
        """The inverse of `from_line`, or 0 where that is not finite."""
        if self.support != "real":
            y = jnp.log(y / (1 - y) if self.support == "unit" else y)
        return jnp.where(jnp.isfinite(y), y, 0)

    def on_line(self, eta: Array, x: PyTree) -> quadrature.LogDensity:
        """The log density of z, where the response is `from_line(z)`."""

        def log_density(z: Array) -> Array:
            y, log_slope = self.from_line(z)
            return self.log_density(eta, y, x) + log_slope

        return log_density

    def on_counts(self, eta: Array, x: PyTree, like: Array | None) -> quadrature.LogDensity:
        dtype = eta.dtype if like is None else like.dtype
        return lambda count: self.log_density(eta, count.astype(dtype), x)

    def scores_at(
        self, eta: Array, x: PyTree, response: Callable[[Array], Array]
    ) -> Callable[[Array], Array]:
        """The score in η, as a function of what `response` takes."""
        return lambda z: jax.grad(self.log_density)(eta, response(z), x)

    def extent(
        self, eta: Array, x: PyTree, y: Array | None, scores: Callable[[Array], Array] | None = None
    ) -> quadrature.Extent:
        """Where the mass of a named support lies. An observed `y` guides the search."""
        eta, x, y = jax.lax.stop_gradient((eta, x, y))
        hint = jnp.zeros((), eta.dtype) if y is None else y.astype(eta.dtype)
        if self.support == "counts":
            hint = jnp.nan_to_num(jnp.round(hint))
            return quadrature.locate(self.on_counts(eta, x, y), hint, True, scores)
        return quadrature.locate(self.on_line(eta, x), self.to_line(hint))


def is_whole(y: Array) -> Array:
    """Return whether `y` is an integer up to rounding, as a proportion times its total is."""
    if not trees.is_float(y):
        return jnp.ones((), bool)
    slack = max(1e-9, 4 * float(jnp.finfo(y.dtype).eps))
    return abs(y - jnp.round(y)) <= slack * jnp.maximum(abs(y), 1)


def _is_listed(y: Array, responses: np.ndarray) -> Array:
    """Return whether `y` is one of the responses, up to the rounding error of float32.

    The tolerance is always far below the gaps between the responses, whatever their scale.
    """
    responses, gap = responses.reshape(len(responses), -1), np.diff(np.unique(responses)).min()
    tolerance = np.clip(4 * np.finfo(np.float32).eps * abs(responses), 1e-9 * gap, 1e-3 * gap)
    return jnp.any(jnp.all(abs(jnp.ravel(y) - responses) <= tolerance, 1))
