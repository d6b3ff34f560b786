"""Passing a series' state from one time to the next."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.density import Density
from brjax.core.expectations import sampling
from brjax.core.messages.mistakes import Mistake
from brjax.numerics import trees
from brjax.numerics.types import PyTree


@dataclass(frozen=True)
class Recursion:
    """A series' conditional density, its first state, and how each value changes the state."""

    step: Density
    """Of one value. Its `x` is the state and the covariates."""
    first: Callable[[Array], PyTree]
    update: Callable[[Array, PyTree, PyTree, PyTree], PyTree] | None
    """`(η, y, state, x)`. None makes `y` the next state."""
    length: int

    def first_state(self, eta: Array, y: PyTree, x: PyTree) -> PyTree:
        """In the types and shapes that later states have. `y` and `x` are those of one time."""
        first = self.first(eta)
        first = jnp.asarray(first) if _is_numbers(first) else jax.tree.map(jnp.asarray, first)
        first = trees.cast(first, eta.dtype)
        if y is None:
            noise = sampling.random_inputs(self.step, jax.random.key(0), 1, eta.dtype)[0]
            y = trees.zeros(jax.eval_shape(lambda: self.draw_next(eta, None, first, x, noise)[0]))
        second = jax.eval_shape(lambda: self._updated(eta, y, first, x))
        try:
            return jax.tree.map(
                lambda a, b: jnp.broadcast_to(a, b.shape).astype(jnp.result_type(a, b.dtype)),
                first,
                second,
            )
        except ValueError:
            source = "`y`, as there is no `update`" if self.update is None else "`update`"
            shapes = [jax.tree.map(jnp.shape, state) for state in (first, second)]
            raise Mistake(
                f"`state` has the shape {shapes[0]}, but the next state, from {source}, "
                f"has {shapes[1]}."
            ) from None

    def next_state(self, eta: Array, y: PyTree, state: PyTree, x: PyTree) -> PyTree:
        following = self._updated(eta, y, state, x)
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), following, state)

    def _updated(self, eta: Array, y: PyTree, state: PyTree, x: PyTree) -> PyTree:
        return y if self.update is None else self.update(eta, y, state, x)

    def states(self, eta: Array, y: PyTree, x: PyTree) -> PyTree:
        """That before each time."""
        first = self.first_state(eta, *trees.take((y, x), 0))
        if self.update is None:
            return jax.tree.map(
                lambda a, b: jnp.concatenate([a[None], b[:-1]], dtype=a.dtype), first, y
            )

        def advance(state: PyTree, now: tuple[PyTree, ...]) -> tuple[PyTree, PyTree]:
            y, x = now
            return self.next_state(eta, y, state, x), state

        return jax.lax.scan(advance, first, (y, x))[1]

    def logliks(self, eta: Array, y: PyTree, x: PyTree) -> Array:
        given = self.states(eta, y, x), x
        return jax.vmap(self.step.log_density, (None, 0, 0))(eta, y, given)

    def masses(self, eta: Array, y: PyTree, x: PyTree) -> Array:
        """Of each time's density over the support, given the observed past."""
        given = self.states(eta, y, x), x
        return jax.vmap(lambda *now: sampling.mass(self.step, eta, *now))(y, given)

    def draw_next(
        self,
        eta: Array,
        like: PyTree,
        state: PyTree,
        x: PyTree,
        noise: Array,
        draw: Callable[..., tuple[PyTree, Array]] = sampling.draw_unit,
    ) -> tuple[PyTree, Array]:
        """A value, in a type that can stand for `like`, and whether its density had mass 1."""
        if self.step.support == "counts" and not (self.step.quantile or self.step.simulate):
            draw = partial(sampling.small_count, draw)
        y, is_normalised = draw(self.step, eta, like, (state, x), noise)
        if like is not None:
            y = jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(a, b)), y, like)
        return y, is_normalised

    def draw(self, key: Array, eta: Array, like: PyTree, x: PyTree) -> tuple[PyTree, Array]:
        """A series, and for each time whether its density had mass 1."""

        def advance(state: PyTree, now: tuple[PyTree, ...]) -> tuple[PyTree, PyTree]:
            like, x, noise = now
            y, is_normalised = self.draw_next(eta, like, state, x, noise)
            return self.next_state(eta, y, state, x), (y, is_normalised)

        first = self.first_state(eta, *trees.take((like, x), 0))
        noise = sampling.random_inputs(self.step, key, self.length, eta.dtype)
        return jax.lax.scan(advance, first, (like, x, noise))[1]


def _is_numbers(state: PyTree) -> bool:
    return isinstance(state, list) and all(isinstance(item, int | float) for item in state)
