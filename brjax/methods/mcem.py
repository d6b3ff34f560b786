"""Maximum likelihood with the random effects sampled, not integrated."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from brjax.core import options
from brjax.core.density import OBSERVED_INFORMATION
from brjax.core.estimates.estimate import Fit
from brjax.core.likelihood import Completion, Likelihood
from brjax.core.messages.advice import only_for
from brjax.core.method import HasObjectives, Method, built_in
from brjax.methods.ml import ML
from brjax.numerics import trees
from brjax.numerics.attach import attach_derivatives
from brjax.numerics.implicit import close, frozen
from brjax.numerics.linalg import invert_positive, invert_shifted
from brjax.numerics.status import Status, first_failure, require
from brjax.numerics.types import PyTree

_FIRST_BURN_IN, _BURN_IN = 50, 3
_DRAWS_IN_BLOCK = 4
"""The Hessian varies far less than the score, and is taken once a block."""


class _Moments(NamedTuple):
    """Of the complete data's derivatives, over the draws."""

    position: Array
    score: Array
    complete: Array
    missing: Array
    """The complete data's information, and the covariance of their score."""


class _State(NamedTuple):
    position: Array
    effects: Array
    blocks: Array
    pooled: _Moments
    weight: Array
    noise: Array
    """The covariance of the pooled score."""
    mc_cov: Array
    acceptance: Array
    iterations: Array
    done: Array


@built_in
class MCEM(Method):
    """Monte Carlo EM, `"mcem"`, for `Latent` models (McCulloch, 1997).

    Each iteration samples the effects given the data, and takes one Newton step on the mean of the
    complete log-likelihood. The sample grows whenever its noise hides the distance to the maximum.
    The covariance is Louis's (1982). `mc_se` counts both the noise and the distance left, and
    `diagnostics` has the `acceptance_rate` and the last iteration's `draws`. The estimate has no
    derivatives, and cannot reach a variance of zero.

    Attributes:
        chains: Markov chains, run together.
        tolerance: The largest Monte Carlo error at which to stop, in standard errors. The
            standard errors themselves are found to the same share, as far as `max_draws` allows.
        max_iterations: The most iterations.
        max_draws: The most draws in one iteration.
    """

    name: ClassVar[str] = "mcem"
    _memory: ClassVar[float] = 0.9
    """The share of its weight that an iteration's moments keep in the next."""
    _growth: ClassVar[float] = 1.15
    chains: int = eqx.field(static=True, default=64, kw_only=True)
    tolerance: float = options.number(0.05, kw_only=True)
    max_iterations: int = options.max_iterations(500)
    max_draws: int = eqx.field(static=True, default=100_000, kw_only=True)

    def __check_init__(self) -> None:
        options.check_count("chains", self.chains, 8, 4096)
        options.check_count("max_draws", self.max_draws, _DRAWS_IN_BLOCK * self.chains)
        options.check_solver(self.tolerance, self.max_iterations)

    def count_copies(self) -> int:
        return self.chains

    def expectation_order(self) -> int:
        return 0

    def objective_for(self, model: HasObjectives) -> ML:
        return ML()

    def _step(self, latest: _Moments, pooled: _Moments) -> Array:
        return invert_shifted(latest.complete)[0] @ latest.score

    def name_covariance(self, likelihood: Likelihood) -> str:
        return f"{OBSERVED_INFORMATION}, by Louis's method"

    def _solve(self, likelihood: Likelihood, start: Array) -> Fit:
        if likelihood.complete is None:
            raise only_for(self.name, "latent models with one grouping or a series", "ml")
        if likelihood.weights is not None:
            raise ValueError(f"method={self.name!r} takes no `weights`. Repeat the units.")
        complete = likelihood.complete
        run = close(lambda start: self._run(complete(likelihood), likelihood.seed, start), start)
        state = frozen(run)(frozen(start))
        cov = invert_positive(state.pooled.complete - state.pooled.missing).matrix
        inputs = [leaf for leaf in jax.tree.leaves(run) if isinstance(leaf, jax.Array)]
        position, cov = attach_derivatives([state.position, cov], inputs, _no_derivatives)
        status = first_failure(
            require(jnp.all(jnp.isfinite(position)), Status.OUT_OF_RANGE),
            require(state.done, Status.STALLED),
        )
        draws = self.chains * _DRAWS_IN_BLOCK * state.blocks.astype(jnp.int32)
        diagnostics = {"acceptance_rate": state.acceptance, "draws": draws}
        return Fit(position, cov, status, state.iterations, state.mc_cov, diagnostics)

    def _run(self, completion: Completion, key: Array, start: Array) -> _State:
        def advance(state: _State) -> _State:
            effects, latest, noise, acceptance = self._sample(completion, key, state)
            weight = self._memory * state.weight + state.blocks
            share = state.blocks / weight
            pooled = jax.tree.map(lambda old, new: old + share * (new - old), state.pooled, latest)
            noise = (1 - share) ** 2 * state.noise + share**2 * noise
            position = _stay_inside(
                completion, effects[0], state.position, self._step(latest, pooled)
            )

            cov = invert_positive(pooled.complete - pooled.missing).matrix
            gap = position - pooled.position - cov @ pooled.score
            spread = cov @ noise @ cov
            mc_cov, variances = spread + jnp.outer(gap, gap), jnp.diagonal(cov)
            # The pooled moments describe this position only if they were taken near it.
            near = jnp.all((position - pooled.position) ** 2 < variances / 16)
            # Louis's information is a difference, and is noisy where most of it is missing.
            missing = jnp.diagonal(cov @ pooled.missing @ cov) / variances
            is_steady = jnp.diagonal(spread) * missing / 2 < self.tolerance**2 * variances
            most = self.max_draws // (self.chains * _DRAWS_IN_BLOCK)
            done = near & jnp.all(jnp.diagonal(mc_cov) < self.tolerance**2 * variances)
            done &= jnp.all(is_steady) | (state.blocks >= most)
            hidden = ~jnp.any(gap**2 > 9 * jnp.diagonal(spread)) & (
                pooled.score @ invert_positive(pooled.complete).matrix @ pooled.score < 1
            )
            blocks = jnp.minimum(state.blocks * jnp.where(hidden & ~done, self._growth, 1), most)
            return _State(
                position,
                effects,
                blocks,
                pooled,
                weight,
                noise,
                mc_cov,
                acceptance,
                state.iterations + 1,
                done,
            )

        mode, zero = completion.mode(start), jnp.zeros((), start.dtype)
        vector = jnp.zeros_like(start)
        matrix = jnp.zeros((len(start),) * 2, start.dtype)
        state = _State(
            position=start,
            effects=jnp.broadcast_to(mode, (self.chains, *mode.shape)),
            blocks=zero + 1,
            pooled=_Moments(vector, vector, matrix, matrix),
            weight=zero,
            noise=matrix,
            mc_cov=matrix,
            acceptance=zero,
            iterations=jnp.zeros((), jnp.int32),
            done=jnp.zeros((), bool),
        )
        return jax.lax.while_loop(
            lambda s: (
                ~s.done & (s.iterations < self.max_iterations) & jnp.isfinite(s.position).all()
            ),
            advance,
            state,
        )

    def _sample(self, completion: Completion, key: Array, state: _State) -> tuple[PyTree, ...]:
        """The chains' new states and moments, the noise in the mean score, and the acceptance."""
        position, key = state.position, jax.random.fold_in(key, state.iterations)
        step, score = completion.sampler(position), jax.grad(completion.loglik)

        def draw(effects: Array, index: Array) -> tuple[Array, PyTree]:
            keys = jax.random.split(jax.random.fold_in(key, index), self.chains)
            effects, rates = jax.vmap(step)(keys, effects)
            return effects, (jax.vmap(score, (None, 0))(position, effects), rates.mean())

        def block(index: Array, carried: PyTree) -> PyTree:
            indices = burn_in + index * _DRAWS_IN_BLOCK + jnp.arange(_DRAWS_IN_BLOCK)
            effects, totals = carried
            effects, (scores, rates) = jax.lax.scan(draw, effects, indices)
            hessian = jax.vmap(jax.jacfwd(score), (None, 0))(position, effects).mean(0)
            flat = scores.reshape(-1, len(position))
            new = (scores.mean(0), flat.T @ flat / len(flat), hessian, rates.mean())
            return effects, jax.tree.map(lambda total, a: total + a / blocks, totals, new)

        burn_in = jnp.where(state.iterations, _BURN_IN, _FIRST_BURN_IN)
        blocks = state.blocks.astype(jnp.int32)
        effects = jax.lax.fori_loop(0, burn_in, lambda i, u: draw(u, i)[0], state.effects)
        matrix = jnp.zeros_like(state.noise)
        totals = (
            jnp.zeros((self.chains, len(position)), position.dtype),
            matrix,
            matrix,
            matrix[0, 0],
        )
        effects, (by_chain, squares, hessian, rate) = jax.lax.fori_loop(
            0, blocks, block, (effects, totals)
        )
        mean = by_chain.mean(0)
        noise = jnp.atleast_2d(jnp.cov(by_chain.T)) / self.chains
        moments = _Moments(position, mean, -hessian, squares - jnp.outer(mean, mean) + noise)
        # Short runs of a slow chain are correlated from one iteration to the next.
        return effects, moments, 2 * noise, rate


@built_in
class MCNR(MCEM):
    """Monte Carlo Newton-Raphson, `"mcnr"`: as `MCEM`, stepping by Louis's information I₁ − I₂.

    Where that is not safely definite, or its step is very long, a smaller share of I₂ is used.
    From McCulloch (1997) and Louis (1982).
    """

    name: ClassVar[str] = "mcnr"
    _memory: ClassVar[float] = 0.6
    _growth: ClassVar[float] = 1.6

    def _step(self, latest: _Moments, pooled: _Moments) -> Array:
        shares = jnp.asarray([1, 0.9, 0.5, 0.25, 0], latest.score.dtype)[:, None, None]
        inverses = jax.vmap(invert_positive)(pooled.complete - shares * pooled.missing).matrix
        steps = jnp.append(inverses @ latest.score, super()._step(latest, pooled)[None], 0)
        # Noise can leave the matrix all but singular, and the step far too long.
        safe = jnp.sum(steps @ pooled.complete * steps, 1) < 4 * len(latest.score)
        return steps[jnp.argmax(safe.at[-1].set(True))]


def _stay_inside(completion: Completion, effects: Array, position: Array, step: Array) -> Array:
    """Halve the step until twice as much would still be in the parameter space."""
    shares = 0.5 ** jnp.arange(12, dtype=position.dtype)
    values = jax.vmap(lambda share: completion.loglik(position + 2 * share * step, effects))(shares)
    inside = jnp.isfinite(values)
    return trees.select(inside.any(), position + shares[jnp.argmax(inside)] * step, step * jnp.nan)


def _no_derivatives(*_: object) -> list[Array]:
    raise TypeError("'mcem' and 'mcnr' have no derivatives. Differentiate method='ml' instead.")
