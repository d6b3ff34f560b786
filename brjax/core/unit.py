"""Directional derivatives of one unit: the vocabulary in which estimators are written."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core import expectations
from brjax.core.density import Density


class Unit(NamedTuple):
    density: Density
    eta: Array
    y: Any
    x: Any
    rule: expectations.Rule | None = None

    def score(self, t: Array, *others: Array) -> Array:
        """ℓ_t, or an estimating function's component t, differentiated along `others`."""
        psi = self.density.psi
        if psi is not None:
            return _along(lambda eta: jnp.sum(psi(eta, self.y, self.x) * t), others)(self.eta)
        return _along(lambda eta: self.density.objective(eta, self.y, self.x), (t, *others))(
            self.eta
        )

    def expected(self, first: Sequence[Array], second: Sequence[Array]) -> Array:
        """K(η, η₀) differentiated along `first` in η and along `second` in η₀, at η₀ = η."""
        if self.rule is not None and self.rule.derivatives is not None:
            total = self.rule.derivatives[len(first), len(second)]
            for direction in reversed([*first, *second]):
                total = jnp.sum(total * direction, -1)
            return total

        def in_first(eta0: Array) -> Array:
            return _along(
                lambda eta: expectations.expected_loglik(
                    self.density, eta, eta0, self.x, self.rule
                ),
                first,
            )(self.eta)

        return _along(in_first, second)(self.eta)


def _along(function: Callable[[Array], Array], directions: Sequence[Array]) -> Callable[..., Array]:
    if not directions:
        return function
    inner = _along(function, directions[:-1])
    return lambda eta: jax.jvp(inner, (eta,), (directions[-1],))[1]
