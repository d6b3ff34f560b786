"""The iterated bootstrap with likelihood adjustment."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from brjax.core import options
from brjax.core.density import OBSERVED_INFORMATION
from brjax.core.estimates.estimate import Fit
from brjax.core.likelihood import Likelihood
from brjax.core.method import Method, built_in
from brjax.core.point import Point
from brjax.methods.initial import simulation_of
from brjax.methods.mean import Mean
from brjax.methods.ml import ML, near_maximum
from brjax.methods.replicates import simulated_root, weights_status
from brjax.numerics.fixed_point import Round
from brjax.numerics.implicit import frozen
from brjax.numerics.status import Status, first_failure, require, succeeded


@built_in
class IBLA(Method):
    """`"ibla"`: solve score(θ) − j(θ) B(θ) = 0 (Kyriakou, 2018, chapters 3 and 4).

    B(θ) is the mean of the maximum-likelihood estimates on R data sets drawn at θ, minus θ. The
    covariance is (1 + 1/R) j⁻¹. Take R of the order of the number of units or more.

    Attributes:
        replicates: R.
        c: Simulated binary responses become c + y(1 − 2c), so that their estimates are finite.
            Where `diagnostics["separated_replicates"]` is not zero, the answer depends on it.
        accelerate: As in `IterativeBootstrap`, like `tolerance` and `max_iterations`.
    """

    name: ClassVar[str] = "ibla"
    replicates: int = eqx.field(static=True, default=500)
    c: float = options.number(1e-8, kw_only=True)
    accelerate: bool = eqx.field(static=True, default=True, kw_only=True)
    tolerance: float | None = options.tolerance()
    max_iterations: int = options.max_iterations(100)

    def __check_init__(self) -> None:
        options.check_count("replicates", self.replicates, 2)
        options.check_solver(self.tolerance, self.max_iterations)
        options.check_below_half("c", self.c)

    def count_copies(self) -> int:
        return self.replicates

    def expectation_order(self) -> int:
        return 0

    def name_covariance(self, likelihood: Likelihood) -> str:
        return OBSERVED_INFORMATION

    def prepare_likelihood(self, likelihood: Likelihood) -> Likelihood:
        likelihood.require_log_likelihood(self.name_in_messages)
        likelihood.geometry.require_dense("'ibla'")
        return likelihood

    def _start(self, likelihood: Likelihood, start: Array) -> Fit:
        if likelihood.density.opposite is None or not likelihood.has_cheap_expectations:
            return near_maximum(likelihood, start)
        reduced = Mean().fit_unchecked(likelihood.replace(rescues=False), start)
        position = jnp.where(succeeded(reduced.status), reduced.position, start)
        return reduced._replace(position=position)

    def _solve(self, likelihood: Likelihood, start: Array) -> Fit:
        geometry, binary = likelihood.geometry, likelihood.density.opposite is not None
        softened = likelihood.softened(self.c) if binary else likelihood
        simulation = simulation_of(ML(), softened, self.replicates, drawn_from=likelihood)

        def simulate(position: Array, starts: Array) -> Round:
            drawn, point = simulation.run(position, starts), Point(likelihood, position)
            information, score = point.observed_information, point.score
            inverse = geometry.step_metric(position, information, score)
            step = geometry.shorten(position, inverse @ score - (drawn.mean - position), inverse)
            cov = geometry.covariance(position, information, score)
            diagnostics = {"failed_replicates": drawn.failed}
            return Round(
                residual=step,
                scale=jnp.sqrt(jnp.diagonal(drawn.cov)),
                discrete=drawn.discrete,
                status=drawn.status,
                # A separated replicate's estimate is a poor start once its responses change.
                memory=simulation.cold_starts(position) if binary else drawn.starts,
                extras=(cov * (1 + 1 / drawn.used), drawn.cov / drawn.used, diagnostics),
            )

        root = simulated_root(
            simulate,
            start,
            simulation.cold_starts(start),
            replicates=self.replicates,
            clip=likelihood.geometry.projection,
            tolerance=self.tolerance,
            max_iterations=self.max_iterations,
            accelerate=self.accelerate,
        )
        cov, mc_cov, diagnostics = root.round.extras
        if binary:
            plain = simulation_of(ML(), likelihood, self.replicates)
            estimate = frozen(root.position)
            statuses = plain.run(estimate, plain.cold_starts(estimate)).fits.status
            separated = jnp.sum(statuses == Status.DIVERGED.value, dtype=jnp.int32)
            diagnostics = {**diagnostics, "separated_replicates": separated}
        regular = require(jnp.all(jnp.isfinite(cov)), Status.SINGULAR)
        status = first_failure(weights_status(likelihood), root.status, regular)
        return Fit(root.position, cov, status, root.iterations, mc_cov, diagnostics)
