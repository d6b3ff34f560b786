"""The Monte Carlo error of an estimate whose equation holds means over draws."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from brjax.numerics import trees
from brjax.numerics.implicit import close, frozen

Step = Callable[[Array, Array | None, Array | None], Array]
"""`(key, move, log weights)`: the equation's step with those draws, at the moved estimate."""

_MAX_STEPS = 30
_TRIAL_KEYS = 2
_MAX_GAIN = 50
_FLAT = 1.5
"""An equation is flat if its root is so many times as far as its first step."""


def spread_of_steps(step: Step, keys: Array) -> Array:
    steps = jax.lax.map(lambda key: step(key, None, None), keys)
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
    first_step: Array
    step_cov: Array
    """Of the first step, over sets of draws."""

    @property
    def root(self) -> Array:
        return self.move + self.gain @ self.step

    @property
    def is_settled(self) -> Array:
        return _length(self.gain @ self.step) <= 0.1 * _length(self.root) + 1e-6


class _Learnt(NamedTuple):
    """From the keys so far."""

    gain: Array
    predicted: Array
    """How many roots in a row the gain has predicted."""
    regular: Array
    """How many roots were found where the equation is not flat."""


def spread_of_roots(
    step: Step, keys: Array, errors: Array, follow: Array, draws: tuple[int, ...] | None
) -> tuple[Array, Array]:
    """The covariance of the roots under other draws, and whether most draws have one.

    An adjustment can flatten the equation, and the root then moves much further than one step.
    So roots are searched for, if `follow` allows it, until the Jacobian learnt from them has
    predicted those of several keys in a row.

    If the draws can be weighted, in an array of the shape `draws`, their influences give a step's
    covariance. Where the first few keys show no flatness, the result is then the sandwich of that
    covariance between their inverse Jacobians, and the other keys are not needed.
    """
    errors, origin = frozen(errors), jnp.zeros_like(errors)
    units = jnp.where(follow & (errors > 0), errors, 1)
    evaluate = frozen(close(partial(_step_and_cov, step, units, draws), keys[0], origin))

    def solve(learnt: _Learnt, item: tuple[Array, Array]) -> tuple[_Learnt, Any]:
        index, key = item
        is_needed = (draws is None) | (learnt.regular < _TRIAL_KEYS)
        searches = follow & (learnt.predicted < _TRIAL_KEYS)
        end = _search(partial(evaluate, key), learnt.gain, is_needed, searches)
        found = (end.is_settled | ~searches) & jnp.all(jnp.isfinite(end.root))
        length = _length(end.root)
        is_near = _length(end.root - learnt.gain @ end.first_step) <= 0.15 * length
        is_regular = found & (index < _TRIAL_KEYS) & (length <= _FLAT * _length(end.first_step))
        learnt = _Learnt(
            gain=jnp.where(found, end.gain, learnt.gain),
            predicted=jnp.where(found & is_near, learnt.predicted + 1, 0),
            regular=learnt.regular + is_regular,
        )
        return learnt, (end.root, found, end.gain @ end.step_cov @ end.gain.T)

    zero = jnp.zeros((), jnp.int32)
    start = _Learnt(jnp.eye(len(errors), dtype=errors.dtype), zero, zero)
    learnt, (moves, found, sandwiches) = jax.lax.scan(solve, start, (jnp.arange(len(keys)), keys))
    centred = jnp.where(found[:, None], moves - jnp.mean(moves, 0, where=found[:, None]), 0)
    is_regular = (draws is not None) & (learnt.regular == _TRIAL_KEYS)
    cov = jnp.where(
        is_regular, sandwiches[:_TRIAL_KEYS].mean(0), centred.T @ centred / (found.sum() - 1)
    )
    return cov * units * units[:, None], is_regular | (2 * found.sum() >= len(keys))


def _step_and_cov(
    step: Step, units: Array, draws: tuple[int, ...] | None, key: Array, move: Array
) -> tuple[Array, Array]:
    """In standard errors. The covariance is the infinitesimal jackknife's, or zero."""

    def weighted(log_weights: Array | None) -> Array:
        return step(key, move * units, log_weights) / units

    axes = jnp.eye(len(units), dtype=units.dtype)
    if draws is None:
        return weighted(None), 0 * axes
    found, pull_back = jax.vjp(weighted, jnp.zeros(draws, units.dtype))
    influences = jax.lax.map(lambda axis: pull_back(axis)[0].ravel(), axes)
    return found, influences @ influences.T


def _search(
    evaluate: Callable[[Array], tuple[Array, Array]], gain: Array, starts: Array, searches: Array
) -> _RootSearch:
    """By Broyden's method, from the estimate. Unless it `searches`, it takes one step."""

    def goes_on(at: _RootSearch) -> Array:
        is_open = searches & ~at.is_settled & jnp.all(jnp.isfinite(at.step))
        return starts & ((at.trials == 0) | (is_open & (at.trials < _MAX_STEPS)))

    def advance(at: _RootSearch) -> _RootSearch:
        wanted, is_first = at.gain @ at.step, at.trials == 0
        change = at.share * wanted / jnp.maximum(_length(wanted), 1)
        new, cov = evaluate(at.move + change)
        moved = _RootSearch(
            trials=at.trials + 1,
            move=at.move + change,
            step=new,
            gain=_updated(at.gain, change, at.step - new),
            share=jnp.ones_like(at.share),
            first_step=jnp.where(is_first, new, at.first_step),
            step_cov=jnp.where(is_first, cov, at.step_cov),
        )
        stayed = at._replace(trials=at.trials + 1, share=at.share / 2)
        return trees.select(is_first | jnp.all(jnp.isfinite(new)), moved, stayed)

    origin, one = jnp.zeros_like(gain[0]), jnp.ones((), gain.dtype)
    start = _RootSearch(jnp.zeros((), jnp.int32), origin, origin, gain, one, origin, 0 * gain)
    return jax.lax.while_loop(goes_on, advance, start)


def _length(vector: Array) -> Array:
    return jnp.max(abs(vector))


def _updated(gain: Array, move: Array, fall: Array) -> Array:
    """After a move by which the step fell. One that did not shorten it says nothing of a root."""
    row = move @ gain
    is_useful = row @ fall > move @ move / _MAX_GAIN
    return jnp.where(is_useful, gain + jnp.outer(move - gain @ fall, row) / (row @ fall), gain)
