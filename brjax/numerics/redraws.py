"""The Monte Carlo error of an estimate whose equation holds means over draws."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from brjax.numerics import trees
from brjax.numerics.implicit import close, frozen

Step = Callable[[Array, Array | None], Array]
"""`(key, move)`: the step that the equation with those draws asks for, at the moved estimate."""

_MAX_STEPS = 30
_TRIAL_KEYS = 2
_MAX_GAIN = 50


def spread_of_steps(step: Step, keys: Array) -> Array:
    steps = jax.lax.map(lambda key: step(key, None), keys)
    return frozen(jnp.atleast_2d(jnp.cov(steps.T)))


class _RootSearch(NamedTuple):
    """For one key's root. Moves and steps are in standard errors."""

    trials: Array
    move: Array
    step: Array
    """What the equation asks for after `move`."""
    gain: Array
    """Turns a step into the move that cancels it: Broyden's estimate of the inverse Jacobian."""
    share: Array
    """Of the next move to take. It is halved each time that one leaves the parameter space."""
    first_guess: Array

    @property
    def root(self) -> Array:
        return self.move + self.gain @ self.step

    @property
    def is_settled(self) -> Array:
        return _length(self.gain @ self.step) <= 0.1 * _length(self.root) + 1e-6


def spread_of_roots(step: Step, keys: Array, errors: Array, follow: Array) -> tuple[Array, Array]:
    """The covariance of the roots under other draws, and whether most draws have one.

    An adjustment can flatten the equation, and the root then moves much further than one step.
    So roots are searched for, if `follow` allows it, until the Jacobian learnt from them has
    predicted those of several keys in a row.
    """
    errors, origin = frozen(errors), jnp.zeros_like(errors)
    units = jnp.where(follow & (errors > 0), errors, 1)
    step = frozen(close(step, keys[0], origin))

    def solve(
        state: tuple[Array, Array], key: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        gain, predicted = state
        searches = follow & (predicted < _TRIAL_KEYS)

        def goes_on(at: _RootSearch) -> Array:
            is_open = searches & ~at.is_settled & jnp.all(jnp.isfinite(at.step))
            return (at.trials == 0) | (is_open & (at.trials < _MAX_STEPS))

        def advance(at: _RootSearch) -> _RootSearch:
            wanted = at.gain @ at.step
            change = at.share * wanted / jnp.maximum(_length(wanted), 1)
            new = step(key, (at.move + change) * units) / units
            moved = _RootSearch(
                trials=at.trials + 1,
                move=at.move + change,
                step=new,
                gain=_updated(at.gain, change, at.step - new),
                share=jnp.ones_like(at.share),
                first_guess=jnp.where(at.trials == 0, at.gain @ new, at.first_guess),
            )
            stayed = at._replace(trials=at.trials + 1, share=at.share / 2)
            return trees.select((at.trials == 0) | jnp.all(jnp.isfinite(new)), moved, stayed)

        start = _RootSearch(jnp.zeros((), jnp.int32), origin, origin, gain, 1 + origin[0], origin)
        end = jax.lax.while_loop(goes_on, advance, start)
        found = (end.is_settled | ~searches) & jnp.all(jnp.isfinite(end.root))
        is_near = _length(end.root - end.first_guess) <= 0.15 * _length(end.root)
        state = jnp.where(found, end.gain, gain), jnp.where(found & is_near, predicted + 1, 0)
        return state, (end.root * units, found)

    start = jnp.eye(len(errors), dtype=errors.dtype), jnp.zeros((), jnp.int32)
    moves, found = jax.lax.scan(solve, start, keys)[1]
    centred = moves - jnp.mean(moves, 0, where=found[:, None])
    centred = jnp.where(found[:, None], centred, 0)
    return centred.T @ centred / (found.sum() - 1), 2 * found.sum() >= len(keys)


def _length(vector: Array) -> Array:
    return jnp.max(abs(vector))


def _updated(gain: Array, move: Array, fall: Array) -> Array:
    """After a move by which the step fell. One that did not shorten it says nothing of a root."""
    is_useful = move @ gain @ fall > move @ move / _MAX_GAIN
    row = move @ gain
    # Broyden's update is the least change that takes the fall to the move.
    return jnp.where(is_useful, gain + jnp.outer(move - gain @ fall, row) / (row @ fall), gain)
