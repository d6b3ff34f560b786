"""The parametric bootstrap correction, and its iteration to a fixed point."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from brjax.core import options
from brjax.core.estimates.estimate import Fit
from brjax.core.likelihood import Likelihood
from brjax.core.method import HasObjectives, Method, built_in
from brjax.core.point import Point
from brjax.methods.initial import Function, as_initial, observe
from brjax.methods.ml import ML
from brjax.methods.replicates import simulated_root, weights_status
from brjax.numerics.fixed_point import Round
from brjax.numerics.linalg import invert
from brjax.numerics.status import Status, first_failure, require

DIFFERENCE_STEP = 0.25
"""Of finite differences, in standard deviations."""


class _AroundInitial(Method):
    replicates: int = eqx.field(static=True, default=500)
    initial: Method = eqx.field(default="ml", converter=as_initial)
    consistent: bool | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        options.check_count("replicates", self.replicates, 2)

    def count_copies(self) -> int:
        return self.replicates * max(self.initial.count_copies(), 1)

    def expectation_order(self) -> int:
        return self.initial.expectation_order()

    @property
    def is_finite_under_separation(self) -> bool:  # type: ignore[override]
        return self.initial.is_finite_under_separation

    def objective_for(self, model: HasObjectives) -> None:
        """None, unless the initial estimator refuses likelihood inference altogether."""
        self.initial.objective_for(model)

    def _is_empirical(self, likelihood: Likelihood) -> bool:
        return self._takes_as_consistent(likelihood) and self.initial._is_empirical(likelihood)

    def name_covariance(self, likelihood: Likelihood) -> str:
        if self._takes_as_consistent(likelihood) and not isinstance(self.initial, Function):
            # That of `initial.covariance_at`, which most methods share with maximum likelihood.
            own = type(self.initial).covariance_at is not Method.covariance_at
            return (self.initial if own else ML()).name_covariance(likelihood)
        return "simulated"

    def _takes_as_consistent(self, likelihood: Likelihood) -> bool:
        by_default = self.initial.is_consistent and likelihood.is_consistent_for_draws
        chosen = options.first_given(self.consistent, by_default)
        return chosen and likelihood.geometry.allows_consistency()

    def _initial_covariance(
        self, likelihood: Likelihood, position: Array, simulated: Array
    ) -> Array:
        if isinstance(self.initial, Function):
            return simulated
        return self.initial.covariance_at(Point(likelihood, position))


@built_in
class Bootstrap(_AroundInitial):
    """`"bootstrap"`: 2t − h(t), for an initial estimate t.

    h(θ) is the mean of the initial estimator over data sets drawn at θ (Efron and Tibshirani,
    1993, chapter 10). The options and the covariance are those of `IterativeBootstrap`.
    """

    name: ClassVar[str] = "bootstrap"
    _removes_mean_bias: ClassVar[bool] = True

    def _solve(self, likelihood: Likelihood, start: Array) -> Fit:
        observed, rest, simulation = observe(self.initial, likelihood, start, self.replicates)
        drawn = simulation.run(observed.position, simulation.cold_starts(observed.position))
        geometry = likelihood.geometry
        corrected = 2 * geometry.to_scale(observed.position) - geometry.to_scale(drawn.mean)
        position = geometry.clip(free := geometry.from_scale(corrected))
        if self._takes_as_consistent(likelihood):
            cov = self._initial_covariance(likelihood, position, drawn.cov) * (1 + 1 / drawn.used)
        else:
            steps = DIFFERENCE_STEP * jnp.sqrt(jnp.diagonal(drawn.cov))
            slope = simulation.jacobian(observed.position, steps, drawn.mean, drawn.starts)
            response = 2 * jnp.eye(len(position), dtype=slope.dtype) - slope
            cov = response @ drawn.cov @ response.T + drawn.cov / drawn.used
        position = jnp.append(position, rest)
        status = first_failure(
            weights_status(likelihood),
            observed.status,
            drawn.status,
            require(likelihood.is_inside(position) & geometry.can_clip(free), Status.OUT_OF_RANGE),
            require(jnp.all(jnp.isfinite(cov)), Status.SINGULAR),
        )
        diagnostics = {"failed_replicates": drawn.failed}
        diagnostics |= simulation.dependence_on_strata(observed.position)
        return Fit(
            position, cov, status, jnp.ones((), jnp.int32), drawn.cov / drawn.used, diagnostics
        )


@built_in
class IterativeBootstrap(_AroundInitial):
    """The iterative bootstrap, `"ib"`: solve h(θ) = t, for an initial estimate t.

    h(θ) is the mean of the initial estimator over H data sets drawn at θ, with the same random
    numbers at every θ (Kuk, 1995; OBREE of Guerrier, Karemera, Orso and Victoria-Feser, 2020).
    The covariance is (1 + 1/H) J⁻¹ Cov(t) J⁻ᵀ, with J the slope of h.

    Attributes:
        replicates: H.
        initial: A method, or a JAX function `(y, x) -> params`. It may be inconsistent.
        consistent: True takes J = I and the initial estimator's own covariance. False simulates
            Cov(t), and J at the cost of two more rounds a parameter. By default it is True only
            for a consistent method on a model whose draws follow from its log-likelihood.
        interest: The keys or flat indices of the parameters to correct. The others stay at their
            initial estimates, as strata's own parameters always do.
        accelerate: Whether to use Anderson acceleration.
        tolerance: For continuous responses, in standard errors: by default 1e-7 in float64.
            Discrete responses stop at a tenth of the Monte Carlo error.
        max_iterations: The most rounds of simulation.
    """

    name: ClassVar[str] = "ib"
    _removes_mean_bias: ClassVar[bool] = True
    interest: tuple[str | int, ...] | None = eqx.field(
        static=True, default=None, converter=options.as_keys, kw_only=True
    )
    accelerate: bool = eqx.field(static=True, default=True, kw_only=True)
    tolerance: float | None = options.tolerance()
    max_iterations: int = options.max_iterations(100)

    def __check_init__(self) -> None:
        options.check_solver(self.tolerance, self.max_iterations)

    def _solve(self, likelihood: Likelihood, start: Array) -> Fit:
        observed, rest, simulation = observe(self.initial, likelihood, start, self.replicates)
        geometry = likelihood.geometry
        identity = jnp.eye(geometry.shared, dtype=likelihood.dtype)
        chosen, space = identity, likelihood.space
        if self.interest is not None:
            mask = geometry.select(self.interest, "interest")
            basis = space.shared_basis(identity)
            chosen = space.shared_inverse(identity) @ (mask[: len(basis), None] * basis)

        def simulate(position: Array, starts: Array) -> Round:
            drawn = simulation.run(position, starts)
            residual = observed.position - position - chosen @ (drawn.mean - position)
            # On the boundary, a parameter without effect cannot meet its own equation.
            is_idle = geometry.without_effect(geometry.clip(position + residual))
            return Round(
                residual=jnp.where(is_idle, 0, residual),
                scale=jnp.sqrt(jnp.diagonal(drawn.cov)),
                discrete=drawn.discrete,
                status=first_failure(observed.status, drawn.status),
                memory=drawn.starts,
                extras=(drawn.mean, drawn.cov, drawn.used),
            )

        inside = likelihood.is_inside(jnp.append(observed.position, rest))
        start = jnp.where(inside, observed.position, start[: geometry.shared])
        root = simulated_root(
            simulate,
            start,
            simulation.cold_starts(start),
            replicates=self.replicates,
            clip=geometry.projection,
            tolerance=self.tolerance,
            max_iterations=self.max_iterations,
            accelerate=self.accelerate,
        )
        mean, spread, used = root.round.extras
        mc_cov = chosen @ spread @ chosen.T / used
        if self._takes_as_consistent(likelihood):
            cov = self._initial_covariance(likelihood, root.position, spread)
            cov += chosen @ cov @ chosen.T / used
        else:
            steps = DIFFERENCE_STEP * jnp.sqrt(jnp.diagonal(spread))
            slope = simulation.jacobian(root.position, steps, mean, root.round.memory)
            slope = jnp.where(geometry.without_effect(root.position), identity, slope)
            response = invert(identity + chosen @ (slope - identity))
            cov, mc_cov = (response @ m @ response.T for m in (spread + mc_cov, mc_cov))
        status = first_failure(
            weights_status(likelihood),
            root.status,
            require(jnp.all(jnp.isfinite(cov)), Status.SINGULAR),
        )
        diagnostics = {"failed_replicates": self.replicates - used}
        diagnostics |= simulation.dependence_on_strata(root.position)
        return Fit(
            jnp.append(root.position, rest), cov, status, root.iterations, mc_cov, diagnostics
        )
