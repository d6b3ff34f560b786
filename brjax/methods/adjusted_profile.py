"""The profile score, centred and scaled by simulation."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from brjax.core import options
from brjax.core.estimates.estimate import Fit
from brjax.core.likelihood import Likelihood
from brjax.core.method import Method, built_in
from brjax.core.point import Point
from brjax.core.spaces.partition import Partition
from brjax.methods.held import first_guess, solve_held
from brjax.methods.ml import ML, near_maximum
from brjax.methods.modified import as_interest, partition_of
from brjax.methods.replicates import Simulation, simulated_root, weights_status
from brjax.numerics import arrow, trees
from brjax.numerics.chunks import map_chunks
from brjax.numerics.fixed_point import Round
from brjax.numerics.linalg import invert, invert_positive
from brjax.numerics.status import Status, first_failure, require
from brjax.numerics.types import PyTree


class Centred(NamedTuple):
    """At one value of the interest. Entries for other parameters are 0, or the identity's."""

    position: Array
    score: Array
    """The profile score U, minus its mean."""
    sensitivity: Array
    """The slope of that mean in the true interest: U's covariance with the full score."""
    variance: Array
    used: Array
    discrete: Array
    status: Array

    @property
    def adjusted(self) -> Array:
        return self.sensitivity.T @ invert_positive(self.variance).matrix @ self.score


def centred_score(
    likelihood: Likelihood, partition: Partition, replicates: int, values: Array, near: Array
) -> Centred:
    plain, count = likelihood.replace(rescues=False).for_batches(), likelihood.geometry.shared
    found = solve_held(ML(), plain, partition, values, first_guess(plain, partition, values, near))
    here = Point(plain, found.position)
    reduced = arrow.reduce(here.observed_information)
    tangents = partition.tangents(reduced.schur)

    def scores(y: PyTree) -> Fit:
        replicate = plain.replace(y=y)
        own = solve_held(ML(), replicate, partition, values, found.position)
        profile = Point(replicate, own.position).score[:count] @ partition.reach
        full = reduced.pull(Point(replicate, found.position).score) @ tangents
        return Fit(jnp.append(profile, full), None, own.status, own.iterations)

    simulation = Simulation(
        likelihood, replicates, lambda ys, *_: map_chunks(scores, ys, likelihood.chunk())
    )
    drawn = simulation.run(found.position, jnp.zeros((replicates, 2 * count), likelihood.dtype))
    return Centred(
        position=found.position,
        score=here.score[:count] @ partition.reach - drawn.mean[:count],
        sensitivity=drawn.cov[:count, count:] + partition.others,
        variance=drawn.cov[:count, :count] + partition.others,
        used=drawn.used,
        discrete=drawn.discrete,
        status=first_failure(weights_status(likelihood), found.status, drawn.status),
    )


@built_in
class AdjustedProfile(Method):
    """`"adjusted_profile"`: the profile score minus its mean (McCullagh and Tibshirani, 1990).

    The mean is over data sets drawn at the constrained maximum. The score is scaled so that its
    variance is its slope, and its integral is then the adjusted profile likelihood.

    Attributes:
        replicates: The number of data sets.
        interest: As in `CoxReid`.
        tolerance: As in `IterativeBootstrap`, like `max_iterations`.
    """

    name: ClassVar[str] = "adjusted_profile"
    profiles_nuisance: ClassVar[bool] = True
    replicates: int = eqx.field(static=True, default=2000)
    interest: tuple[str | int, ...] | None = eqx.field(default=None, converter=as_interest)
    tolerance: float | None = options.tolerance()
    max_iterations: int = options.max_iterations(100)

    def __check_init__(self) -> None:
        options.check_count("replicates", self.replicates, 20)
        options.check_solver(self.tolerance, self.max_iterations)

    def count_copies(self) -> int:
        return self.replicates

    def expectation_order(self) -> int:
        return 0

    def prepare_likelihood(self, likelihood: Likelihood) -> Likelihood:
        likelihood.require_log_likelihood(self.name_in_messages)
        return likelihood

    def _start(self, likelihood: Likelihood, start: Array) -> Fit:
        return near_maximum(likelihood, start)

    def name_covariance(self, likelihood: Likelihood) -> str:
        return "curvature of the adjusted profile likelihood"

    def _solve(self, likelihood: Likelihood, start: Array) -> Fit:
        partition = partition_of(likelihood.geometry, self.interest)

        def simulate(values: Array, near: Array) -> Round:
            found = centred_score(likelihood, partition, self.replicates, values, near)
            inverse = invert(found.sensitivity)
            cov, step = inverse @ found.variance @ inverse.T, inverse @ found.score
            residual = jnp.where(partition.mask, step, -values)
            memory = jax.lax.stop_gradient(found.position)
            extras = (found.position, cov, found.used)
            return Round(
                residual, jnp.sqrt(jnp.diagonal(cov)), found.discrete, found.status, memory, extras
            )

        root = simulated_root(
            simulate,
            partition.rows @ start[: likelihood.geometry.shared],
            start,
            replicates=self.replicates,
            tolerance=self.tolerance,
            max_iterations=self.max_iterations,
            accelerate=True,
        )
        position, own, used = root.round.extras
        reduced = arrow.reduce(Point(likelihood, position).observed_information)
        cov = partition.covariance(reduced, own * (1 + 1 / used))
        tangents = partition.tangents(reduced.schur)
        status = first_failure(root.status, require(trees.all_finite(cov), Status.SINGULAR))
        diagnostics = {"failed_replicates": self.replicates - used}
        return Fit(
            position, cov, status, root.iterations, tangents @ own @ tangents.T / used, diagnostics
        )
