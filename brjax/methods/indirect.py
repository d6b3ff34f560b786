"""Indirect inference."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betainc

from brjax.core import options
from brjax.core.estimates.estimate import Fit
from brjax.core.likelihood import Likelihood
from brjax.core.method import Method, built_in, resolve
from brjax.core.model import AbstractModel
from brjax.methods.bootstrap import DIFFERENCE_STEP
from brjax.methods.initial import Statistics, simulation_of
from brjax.methods.ml import ML
from brjax.methods.replicates import simulated_root, weights_status
from brjax.numerics import trees
from brjax.numerics.fixed_point import Round
from brjax.numerics.linalg import invert_positive
from brjax.numerics.status import first_failure, succeeded
from brjax.numerics.types import PyTree


class _Memory(NamedTuple):
    starts: Array
    steps: Array
    """Of the finite differences."""
    slope: Array
    weight: Array
    distance: Array
    held: Array
    """Whether slope and weight stay as they are: for discrete data they would jump for ever."""


def _as_auxiliary(
    auxiliary: str | Method | AbstractModel | Callable[..., PyTree],
) -> AbstractModel | Method:
    if isinstance(auxiliary, AbstractModel):
        return auxiliary
    return Statistics(auxiliary) if callable(auxiliary) else resolve(auxiliary, "auxiliary")


@built_in
class Indirect(Method):
    """Indirect inference, `"indirect"`: minimise (t − h(θ))ᵀ Ω (t − h(θ)).

    t is a vector of statistics, h(θ) its mean over H data sets drawn at θ, and Ω the optimal
    weight, the inverse of t's covariance over those data sets (Gouriéroux, Monfort and Renault,
    1993). The covariance is (1 + 1/H) (Jᵀ Ω J)⁻¹, with J the slope of h, widened for the error
    in Ω.

    With more statistics than parameters, `diagnostics` holds the test that the model can reproduce
    them: `specification_statistic` (the minimum over 1 + 1/H), `specification_df` and
    `specification_pvalue` (Hotelling's, which is the χ² test as H grows).

    Attributes:
        replicates: H.
        auxiliary: What gives t: a JAX function `(y, x) -> statistics`, a model to be fitted by
            maximum likelihood to the same `y` and `x`, or a method.
        auxiliary_init: Starting values for an auxiliary model; by default those of the fit.
        tolerance: As in `IterativeBootstrap`, like `max_iterations`.
    """

    name: ClassVar[str] = "indirect"
    replicates: int = eqx.field(static=True, default=500)
    auxiliary: AbstractModel | Method = eqx.field(default="ml", converter=_as_auxiliary)
    auxiliary_init: PyTree = eqx.field(default=None, kw_only=True)
    tolerance: float | None = options.tolerance()
    max_iterations: int = options.max_iterations(100)

    def __check_init__(self) -> None:
        options.check_count("replicates", self.replicates, 2)
        options.check_solver(self.tolerance, self.max_iterations)

    def name_covariance(self, likelihood: Likelihood) -> str:
        return "simulated"

    def count_copies(self) -> int:
        inner = self.auxiliary.count_copies() if isinstance(self.auxiliary, Method) else 0
        return self.replicates * max(inner, 1)

    def expectation_order(self) -> int:
        return self.auxiliary.expectation_order() if isinstance(self.auxiliary, Method) else 0

    def _solve(self, likelihood: Likelihood, start: Array) -> Fit:
        likelihood.geometry.require_dense("'indirect'")
        method, fitted = self._statistics(likelihood, start)
        observed = method.fit_checked(fitted.replace(is_preliminary=True))
        self._check_counts(len(observed.position), likelihood.size)
        simulation = simulation_of(method, fitted, self.replicates, drawn_from=likelihood)
        if fitted is likelihood and not isinstance(method, Statistics):
            start = jnp.where(succeeded(observed.status), observed.position, start)

        def simulate(position: Array, last: _Memory) -> Round:
            drawn = simulation.run(position, last.starts)
            slope, weight = jax.lax.cond(
                last.held,
                lambda: (last.slope, last.weight),
                lambda: (
                    simulation.jacobian(position, last.steps, drawn.mean, drawn.starts),
                    invert_positive(drawn.cov).matrix,
                ),
            )
            gap = observed.position - drawn.mean
            cov = invert_positive(slope.T @ weight @ slope).matrix
            step, scale = cov @ (gap @ weight @ slope), jnp.sqrt(jnp.diagonal(cov))
            # The slope is final only if its differences were of about the right width.
            steps = DIFFERENCE_STEP * scale
            near = jnp.all((abs(step) < scale / 4) & (abs(jnp.log(steps / last.steps)) < 0.7))
            distance, held = gap @ weight @ gap, last.held | (near & drawn.discrete)
            memory = _Memory(drawn.starts, steps, slope, weight, distance, held)
            status = first_failure(observed.status, drawn.status)
            extras = (cov, distance, drawn.used)
            gain = last.distance - gap @ last.weight @ gap
            return Round(step, scale, drawn.discrete, status, memory, extras, gain)

        count = len(observed.position)
        memory = _Memory(
            starts=simulation.cold_starts(observed.position),
            steps=jnp.where(
                start == 0, 0.05, 0.05 * jnp.maximum(abs(start), 0.1 * abs(start).max())
            ),
            slope=jnp.zeros((count, likelihood.size), likelihood.dtype),
            weight=jnp.zeros((count, count), likelihood.dtype),
            distance=jnp.zeros((), likelihood.dtype),
            held=jnp.zeros((), bool),
        )
        root = simulated_root(
            simulate,
            start,
            memory,
            replicates=self.replicates,
            clip=likelihood.geometry.projection,
            tolerance=self.tolerance,
            max_iterations=self.max_iterations,
            accelerate=False,
        )
        cov, distance, used = root.round.extras
        diagnostics = {"failed_replicates": self.replicates - used}
        draws, spare = used.astype(cov.dtype), count - likelihood.size
        if spare:
            cov *= (draws - 1) * (draws - 2) / ((draws - 1 - spare) * (draws - 2 - spare))
            test = _specification_test(distance / (1 + 1 / draws), spare, draws)
            unknown = jax.tree.map(lambda _: jnp.nan, test)
            diagnostics |= trees.select(succeeded(root.status), test, unknown)
        status = first_failure(weights_status(likelihood), root.status)
        return Fit(
            root.position, cov * (1 + 1 / draws), status, root.iterations, cov / draws, diagnostics
        )

    def _statistics(self, likelihood: Likelihood, start: Array) -> tuple[Method, Likelihood]:
        """The estimator that gives t, and the likelihood that it solves."""
        if isinstance(self.auxiliary, Method):
            return self.auxiliary, likelihood
        init = self.auxiliary_init
        if init is None and not self.auxiliary.finds_start:
            init = likelihood.geometry.params(start)
        fitted = self.auxiliary.bind(
            likelihood.y, likelihood.given_x, init, likelihood.weights, likelihood.count
        )
        return ML(), fitted.replace(key=likelihood.key).replace(rescues=likelihood.rescues)

    def _check_counts(self, statistics: int, parameters: int) -> None:
        if statistics < parameters:
            raise ValueError(
                f"`auxiliary` gives {statistics} statistics, too few to identify "
                f"{parameters} parameters."
            )
        if self.replicates < 2 * statistics + 6:
            raise ValueError(
                f"The weight matrix of {statistics} statistics needs at least "
                f"{2 * statistics + 6} `replicates`, not {self.replicates}."
            )


def _specification_test(statistic: Array, df: int, draws: Array) -> dict[str, Array]:
    share = jax.lax.stop_gradient((draws - 1) / (draws - 1 + statistic))
    return {
        "specification_statistic": statistic,
        "specification_df": jnp.full_like(statistic, df),
        "specification_pvalue": betainc((draws - df) / 2, df / 2, share),
    }
