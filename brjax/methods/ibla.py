"""The iterated bootstrap with likelihood adjustment."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from brjax.core import options
from brjax.core.estimate import Fit
from brjax.core.likelihood import Likelihood
from brjax.core.method import Method
from brjax.core.point import Point
from brjax.methods.initial import simulation_of
from brjax.methods.mean import Mean, near_maximum, require_likelihood
from brjax.methods.ml import ML
from brjax.methods.replicates import weights_status
from brjax.numerics.fixed_point import Round, find_noisy_root
from brjax.numerics.status import Status, first_failure, require, succeeded

_SEPARATED_INFLATION = 1e4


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

    _name: ClassVar[str] = "ibla"
    replicates: int = eqx.field(static=True, default=500)
    c: float = eqx.field(static=True, default=1e-8, kw_only=True)
    accelerate: bool = eqx.field(static=True, default=True, kw_only=True)
    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)
    max_iterations: int = eqx.field(static=True, default=100, kw_only=True)

    def __check_init__(self) -> None:
        options.check_count("replicates", self.replicates, 2)
        options.check_solver(self.tolerance, self.max_iterations)
        if not 0 <= self.c < 0.5:
            raise ValueError(f"`c` must be at least 0 and below 0.5, not {self.c!r}.")

    def _copies(self) -> int:
        return self.replicates

    def _uses_expectations(self) -> bool:
        return False

    def _estimate(self, likelihood: Likelihood, start: Array) -> Fit:
        require_likelihood(likelihood, self._name)
        likelihood.require_no_strata("'ibla'")
        binary = likelihood.density.opposite is not None
        softened = likelihood.softened(self.c) if binary else likelihood
        simulation = simulation_of(ML(), softened, self.replicates, drawn_from=likelihood)

        def simulate(position: Array, starts: Array) -> Round:
            drawn, point = simulation.run(position, starts), Point(likelihood, position)
            cov = point.inverse_observed
            diagnostics = {"failed_replicates": drawn.failed}
            step = cov @ point.score - (drawn.mean - position)
            if likelihood.cone is not None:
                # Near the boundary j need not be definite.
                inverse = jnp.where(jnp.isfinite(cov), cov, point.newton_metric[0])
                step = inverse @ point.score - (drawn.mean - position)
                step = likelihood.cone.shorten(position, step, inverse)[0]
                cov = point.invert_on_face(point.observed_information, point.score)
            if binary:
                assert drawn.fits.cov is not None
                inflation = jnp.diagonal(drawn.fits.cov, axis1=1, axis2=2) / jnp.diagonal(cov)
                separated = succeeded(drawn.fits.status) & (inflation.max(1) > _SEPARATED_INFLATION)
                diagnostics["separated_replicates"] = separated.sum(dtype=jnp.int32)
            return Round(
                residual=step,
                scale=jnp.sqrt(jnp.diagonal(drawn.cov)),
                discrete=drawn.discrete,
                status=drawn.status,
                # A separated replicate's estimate is a poor start once its responses change.
                memory=simulation.cold_starts(position) if binary else drawn.starts,
                extras=(cov * (1 + 1 / drawn.used), drawn.cov / drawn.used, diagnostics),
            )

        start = self._find_start(likelihood, start)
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
        cov, mc_cov, diagnostics = root.round.extras
        regular = require(jnp.all(jnp.isfinite(cov)), Status.SINGULAR)
        status = first_failure(weights_status(likelihood), root.status, regular)
        return Fit(root.position, cov, status, root.iterations, mc_cov, diagnostics)

    def _find_start(self, likelihood: Likelihood, start: Array) -> Array:
        if likelihood.density.opposite is None or likelihood.density.integrated:
            return near_maximum(likelihood, start)
        reduced = Mean()._estimate(likelihood.replace(fallback=False), start)
        return jnp.where(succeeded(reduced.status), reduced.position, start)
