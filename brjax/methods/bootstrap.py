"""The parametric bootstrap correction, and its iteration to a fixed point."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from brjax.core import options
from brjax.core.estimate import Fit
from brjax.core.likelihood import Likelihood
from brjax.core.method import Method
from brjax.core.point import Point
from brjax.methods.initial import Function, as_initial, observe
from brjax.methods.replicates import weights_status
from brjax.numerics.fixed_point import Round, find_noisy_root
from brjax.numerics.linalg import invert
from brjax.numerics.status import Status, first_failure, require

DIFFERENCE_STEP = 0.25
"""Of finite differences, in standard deviations."""


class _AroundInitial(Method):
    replicates: int = eqx.field(static=True, default=500)
    initial: Any = eqx.field(default="ml", converter=as_initial)
    consistent: bool | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        options.check_count("replicates", self.replicates, 2)

    def _copies(self) -> int:
        return self.replicates * max(self.initial._copies(), 1)

    def _uses_expectations(self) -> bool:
        return self.initial._uses_expectations()

    def _takes_as_consistent(self, likelihood: Likelihood) -> bool:
        if likelihood.space.leading is not None:
            return False
        if self.consistent is not None:
            return self.consistent
        # A user's own sampler may differ from a log-likelihood that only approximates it.
        density = likelihood.density
        own_draws = density.verified or (density.simulate is None and density.quantile is None)
        return self.initial._consistent and own_draws and not density.integrated

    def _initial_covariance(
        self, likelihood: Likelihood, position: Array, simulated: Array
    ) -> Array:
        if isinstance(self.initial, Function):
            return simulated
        return self.initial._covariance(Point(likelihood, position))


class Bootstrap(_AroundInitial):
    """`"bootstrap"`: 2t − h(t), for an initial estimate t.

    h(θ) is the mean of the initial estimator over data sets drawn at θ (Efron and Tibshirani,
    1993, chapter 10). The options and the covariance are those of `IterativeBootstrap`.
    """

    _name: ClassVar[str] = "bootstrap"

    def _estimate(self, likelihood: Likelihood, start: Array) -> Fit:
        observed, rest, simulation = observe(self.initial, likelihood, start, self.replicates)
        drawn = simulation.run(observed.position, simulation.cold_starts(observed.position))
        corrected = 2 * likelihood.to_scale(observed.position) - likelihood.to_scale(drawn.mean)
        position = likelihood.clip(likelihood.from_scale(corrected))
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
            require(likelihood.is_inside(position), Status.OUT_OF_RANGE),
            require(jnp.all(jnp.isfinite(cov)), Status.SINGULAR),
        )
        diagnostics = {"failed_replicates": drawn.failed}
        return Fit(
            position, cov, status, jnp.ones((), jnp.int32), drawn.cov / drawn.used, diagnostics
        )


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

    _name: ClassVar[str] = "ib"
    interest: tuple[str | int, ...] | None = eqx.field(
        static=True, default=None, converter=options.as_keys, kw_only=True
    )
    accelerate: bool = eqx.field(static=True, default=True, kw_only=True)
    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)
    max_iterations: int = eqx.field(static=True, default=100, kw_only=True)

    def __check_init__(self) -> None:
        options.check_solver(self.tolerance, self.max_iterations)

    def _estimate(self, likelihood: Likelihood, start: Array) -> Fit:
        observed, rest, simulation = observe(self.initial, likelihood, start, self.replicates)
        identity = jnp.eye(likelihood.leading, dtype=likelihood.dtype)
        chosen, space = identity, likelihood.space
        if self.interest is not None:
            mask = likelihood.select(self.interest, "interest")
            basis = space.leading_basis(identity)
            chosen = (invert(basis) if space.leading else space.to_working(identity)) @ (
                mask[: len(basis), None] * basis
            )

        def simulate(position: Array, starts: Array) -> Round:
            drawn = simulation.run(position, starts)
            return Round(
                residual=observed.position - position - chosen @ (drawn.mean - position),
                scale=jnp.sqrt(jnp.diagonal(drawn.cov)),
                discrete=drawn.discrete,
                status=first_failure(observed.status, drawn.status),
                memory=drawn.starts,
                extras=(drawn.mean, drawn.cov, drawn.used),
            )

        inside = likelihood.is_inside(jnp.append(observed.position, rest))
        start = jnp.where(inside, observed.position, start[: likelihood.leading])
        root = find_noisy_root(
            simulate,
            start,
            simulation.cold_starts(start),
            replicates=self.replicates,
            clip=None if likelihood.cone is None else likelihood.clip,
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
            response = invert(identity + chosen @ (slope - identity))
            cov, mc_cov = (response @ m @ response.T for m in (spread + mc_cov, mc_cov))
        status = first_failure(
            weights_status(likelihood),
            root.status,
            require(jnp.all(jnp.isfinite(cov)), Status.SINGULAR),
        )
        diagnostics = {"failed_replicates": self.replicates - used}
        return Fit(
            jnp.append(root.position, rest), cov, status, root.iterations, mc_cov, diagnostics
        )
