"""Anderson acceleration of an iteration that converges linearly."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# With a bounded gain, an iteration that runs off to infinity cannot appear to converge.
_MAX_GAIN = 30.0


class History(NamedTuple):
    """The last two changes, newest first, in position + step, in step and in force.

    The force is the step times a positive definite metric. Zeros stand for no information.
    """

    targets: tuple[Array, Array]
    steps: tuple[Array, Array]
    forces: tuple[Array, Array]

    @classmethod
    def empty(cls, like: Array) -> "History":
        none = (jnp.zeros_like(like), jnp.zeros_like(like))
        return cls(none, none, none)

    def add(self, moved: Array, step_change: Array, force_change: Array) -> "History":
        return History(
            (moved + step_change, self.targets[0]),
            (step_change, self.steps[0]),
            (force_change, self.forces[0]),
        )

    def accelerate(self, step: Array, force: Array) -> Array:
        """The step to the best mixture of recent iterates, or `step` if that looks unsafe."""
        (a, b), (c, d) = [[jnp.sum(s * f) for f in self.forces] for s in self.steps]
        e, g = (jnp.sum(s * force) for s in self.steps)
        determinant = a * d - b * c
        both = (a > 0) & (determinant > 1e-4 * jnp.abs(a * d))
        newer = jnp.where(both, (d * e - b * g) / determinant, jnp.where(a > 0, e / a, 0))
        older = jnp.where(both, (a * g - c * e) / determinant, 0)
        mixed = step - newer * self.targets[0] - older * self.targets[1]
        gain = jnp.sum(mixed * force) / jnp.sum(step * force)
        return jnp.where(gain > 0.01, mixed / jnp.maximum(gain / _MAX_GAIN, 1), step)
