"""The derivatives of a likelihood at one position, each worked out when first asked for."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from brjax.core.density import Convention, Steering
from brjax.core.expectations.table import Table
from brjax.core.likelihood import Likelihood
from brjax.core.messages.advice import Refusal
from brjax.core.spaces.sums import Observed, Unit, along
from brjax.numerics import arrow, linalg, trees
from brjax.numerics.arrow import Matrix
from brjax.numerics.chunks import chunk_size, map_chunks
from brjax.numerics.types import PyTree


class Point:
    """Vectors and matrices are in working coordinates.

    `order` is the highest order of the derivatives of K that will be asked for. Monte Carlo
    expectations use draws made at `anchor`, which defaults to the position.
    """

    def __new__(cls, likelihood: Likelihood, *arguments: Any, **options: Any) -> "Point":
        """Estimating equations have their own informations and covariances."""
        return super().__new__(cls if likelihood.density.psi is None else EquationPoint)

    def __init__(
        self,
        likelihood: Likelihood,
        position: Float[Array, "p"],
        anchor: Array | None = None,
        order: int = 2,
    ) -> None:
        self.likelihood, self.geometry, self.position = likelihood, likelihood.geometry, position
        self._anchor, self._order = position if anchor is None else anchor, max(order, 2)
        self.used_data = self.used_expectations = False
        """What has been asked for so far, beyond the parameters."""
        self.penalty_curvature: Any = None
        """What the method's penalty adds to an information for its steps, if that matters."""

    def moved(self, position: Array) -> "Point":
        return Point(self.likelihood, position, self._anchor, self._order)

    def inherit_use(self, other: "Point") -> None:
        self.used_data |= other.used_data
        self.used_expectations |= other.used_expectations

    @property
    def params(self) -> PyTree:
        return self.geometry.params(self.position)

    def gradient(self, function: Callable[["Point"], Array]) -> Float[Array, "p"]:
        """Of a function of the parameters."""
        return jax.grad(lambda at: function(self.geometry.params(at)))(self.position)

    # From the observed responses

    @cached_property
    def observed(self) -> Observed:
        self.used_data = True
        return self.likelihood.observed(self.position)

    @cached_property
    def objective(self) -> Array:
        """The log-likelihood, up to a constant."""
        return self.observed.objective()

    @cached_property
    def score(self) -> Float[Array, "p"]:
        return self.observed.score()

    @cached_property
    def observed_information(self) -> Any:
        return self.observed.information()

    @cached_property
    def score_products(self) -> Any:
        self.likelihood.require_independent_units()
        return self.observed.matrix(lambda unit, r, s: unit.score(r) * unit.score(s))

    @cached_property
    def inverse_observed(self) -> Any:
        return arrow.invert_positive(self.observed_information).matrix

    @cached_property
    def newton_metric(self) -> tuple[Any, Array]:
        """The inverse observed information, from `invert_shifted`."""
        information = self.observed_information
        boundary = self.geometry.boundary_curvature(self.position, self.score)
        return arrow.invert_shifted(information, boundary)

    @cached_property
    def sandwich(self) -> Array:
        self.geometry.require_dense("The empirical methods and the sandwich")
        return self.inverse_observed @ self.score_products @ self.inverse_observed.T

    # From expectations

    @cached_property
    def expected(self) -> Table:
        self.used_expectations = True
        return self.likelihood.table(self.observed.units, self._anchor, self._order)

    @cached_property
    def expected_information(self) -> Any:
        return self.expected.matrix({"r|s": 1})

    @cached_property
    def inverse_expected(self) -> linalg.Inverse:
        return arrow.invert_positive(self.expected_information)

    @cached_property
    def mean_adjustment(self) -> Float[Array, "p"]:
        return self.mean_adjustment_under(self.inverse_expected.matrix)

    def mean_adjustment_under(self, inverse: Matrix) -> Array:
        """½ Σ inverse[r, s] K_{t|rs}, on the scale on which bias is reduced."""
        self.likelihood.require_sampling_distribution("The mean-bias adjustment")
        plain = self.expected.contract({"t|rs": 1}, inverse) / 2
        return self.geometry.mean_on_scale(plain, self.position, self.expected_information, inverse)

    def log_determinant_slope(self, inverse: Matrix) -> Array:
        """Σ inverse[r, s] ∂i_rs, the gradient of the log determinant of what was inverted."""
        return self.expected.contract({"rt|s": 1, "r|st": 1}, inverse)

    @cached_property
    def restriction(self) -> tuple[Array, Array]:
        assert self.likelihood.restriction is not None
        return self.likelihood.restriction(self)

    @property
    def expectations_hold(self) -> Array:
        """`check_expectations`, if any have been used."""
        return self.check_expectations() if self.used_expectations else jnp.ones((), bool)

    def check_expectations(self) -> Array:
        """Whether they are accurate, and give the score a mean of zero."""
        holds, limit = self.expected.is_accurate, self.likelihood.score_mean_limit()
        if limit is None:
            return holds
        mean = self.expected.vector({"r|": 1})
        return holds & ~(mean @ (self.inverse_expected.matrix @ mean) > limit)

    # The model's choices between the two

    @cached_property
    def covariance(self) -> Any:
        """That of the maximum-likelihood estimator."""
        density = self.likelihood.density
        if density.reports_expected and not self._may_report_observed:
            return self.inverse_expected.matrix
        observed = self.geometry.covariance(self.position, self.observed_information, self.score)
        if not density.reports_expected:
            return observed
        return trees.select(self.check_expectations(), self.inverse_expected.matrix, observed)

    @property
    def covariance_holds(self) -> Array:
        return self.expectations_hold | self._may_report_observed

    @property
    def _may_report_observed(self) -> bool:
        """Whether a failure of the expectations is final, so that the observed information serves.

        Maximum likelihood needs no expectation, nor the constants that a rule needs.
        """
        return self.likelihood.is_users and not self.likelihood.defers_search

    @property
    def reported_information(self) -> Any:
        expected = self.likelihood.density.reports_expected
        return self.expected_information if expected else self.observed_information

    def reported(self, inverse_expected: Any) -> Any:
        """The covariance of an estimator that uses expectations, by the model's convention."""
        if self.likelihood.density.convention is not Convention.OBSERVED:
            return inverse_expected
        return jnp.where(jnp.isfinite(self.covariance), self.covariance, inverse_expected)

    def steering(self, least: Steering) -> tuple[Any, Array]:
        """The inverse information for a step, the expected if the model favours it that much."""
        if (quick := self.likelihood.quick_information) is not None:
            boundary = self.geometry.boundary_curvature(self.position, self.score)
            return arrow.invert_shifted(quick(self.likelihood, self.position), boundary)
        if self.likelihood.density.steers_by_expectation(least):
            return self.inverse_expected.matrix, jnp.ones((), bool)
        return self.newton_metric


class EquationPoint(Point):
    """A point of estimating equations Σψ = 0, in which ψ takes the place of the score.

    Write j = −Σ∇ψ and e = Σψψᵀ. If ψ is linear in the response, the expectation of any of its
    derivatives is that derivative at the response's mean. Where the model gives that mean, j is
    the expected one. Otherwise the "expected" information is the observed.
    """

    @cached_property
    def inverse_observed(self) -> Array:
        return linalg.invert(self.observed_information)

    @cached_property
    def expected(self) -> Table:
        raise Refusal(
            "This method needs a log-likelihood, and estimating equations have none.", "irbm"
        )

    @cached_property
    def expected_information(self) -> Array:
        return self.observed.matrix(information_of_equations)

    @cached_property
    def inverse_expected(self) -> linalg.Inverse:
        if self.likelihood.density.steering is Steering.EXPECTED:
            return linalg.invert_positive(self.expected_information)
        return linalg.invert_general(self.expected_information)[0]

    @cached_property
    def mean_adjustment(self) -> Array:
        """A_t = −Σ (∇ψ_t − E∇ψ_t)ᵀ j⁻¹ψ − ½ tr(j⁻¹ e j⁻ᵀ E Σ∇∇ψ_t), from Touloumis (2026)."""

        def centred_slope(unit: Unit, t: Array, r: Array, s: Array) -> Array:
            return (unit.score(t, r) - unit.at_mean().score(t, r)) * unit.score(s)

        def curvature(unit: Unit, t: Array, r: Array, s: Array) -> Array:
            return unit.at_mean().score(t, r, s)

        slope = self.observed.contract(centred_slope, self.inverse_expected.matrix)
        return -slope - self.observed.contract(curvature, self._expected_sandwich) / 2

    def log_determinant_slope(self, inverse: Matrix) -> Array:
        def change(unit: Unit, t: Array, s: Array, r: Array) -> Array:
            def entry(eta: Array) -> Array:
                return information_of_equations(unit._replace(eta=eta), r, s)

            return along(entry, [t])(unit.eta)

        return self.observed.contract(change, inverse) + self._nan_unless_definite

    @cached_property
    def covariance(self) -> Array:
        """That of the equations' root, of the kind that the model asks for."""
        kind = self.likelihood.density.covariance
        if kind == "model":
            return self.inverse_expected.matrix + self._nan_unless_definite
        return self._expected_sandwich if kind == "sandwich" else self._jackknife

    def reported(self, inverse_expected: Any) -> Array:
        return self.covariance

    @cached_property
    def _expected_sandwich(self) -> Array:
        inverse = self.inverse_expected.matrix
        return inverse @ self.score_products @ inverse.T

    @property
    def _jackknife(self) -> Array:
        """The sum of squares of the one-step fits that each leave out a unit, (j − jᵢ)⁻¹ψᵢ.

        For GEE this is the covariance of Mancl and DeRouen (2001). It is NaN if a unit alone
        determines a parameter.
        """
        sums, inverse = self.observed, self.inverse_expected.matrix
        axes = jnp.eye(len(inverse), dtype=inverse.dtype)

        def along_each_row(terms: Callable[..., Array], *others: Array) -> Array:
            return jax.vmap(lambda row: sums.by_set(terms, row, *others))(inverse)

        chunk = chunk_size(trees.size(sums.units.data) * len(axes) // 16)
        leverages = map_chunks(partial(along_each_row, information_of_equations), axes, chunk).T
        growth, log_determinants = jax.vmap(linalg.invert_general)(axes - leverages)[0]
        moves = jnp.sum(growth * along_each_row(Unit.score).T[:, None], 2)
        is_alone = ~(log_determinants > 0.64 * jnp.log(jnp.finfo(axes.dtype).eps))
        if (weights := sums.units.weights) is not None:
            moves, is_alone = jnp.where(weights[:, None] > 0, moves, 0), is_alone & (weights > 0)
        return jnp.where(is_alone.any(), jnp.nan, sums.units.weigh(moves.T) @ moves)

    @property
    def _nan_unless_definite(self) -> Array:
        """Only a positive definite j is an information, with the sign of a likelihood's."""
        information = self.expected_information
        return 0 * linalg.invert_positive(information + information.T).matrix[0, 0]


def information_of_equations(unit: Unit, r: Array, s: Array) -> Array:
    """Return a unit's part of j: minus the slope of ψ_r along s, at the mean if that is known."""
    return -unit.at_mean().score(r, s)


class SeenPoint(eqx.Module):
    """The arrays that were asked of a `Point`. An estimator is traced on it without the model."""

    arrays: dict[str, PyTree]

    @classmethod
    def of(cls, point: Point) -> "SeenPoint":
        found = {**vars(point), "params": point.params}
        return cls({k: v for k, v in found.items() if all(map(eqx.is_array, jax.tree.leaves(v)))})

    def __getattr__(self, name: str) -> PyTree:
        if name == "arrays" or name not in self.arrays:
            raise AttributeError(name)
        return self.arrays[name]

    def gradient(self, function: Callable[[Any], Array]) -> Array:
        return ravel_pytree(jax.grad(function)(self.params))[0]
