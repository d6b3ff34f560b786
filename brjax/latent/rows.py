"""A response's rows, in the order of a structure of effects."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.likelihood import Likelihood
from brjax.core.spaces.linear import LinearSpace
from brjax.latent.marginal import Structure
from brjax.numerics import trees
from brjax.numerics.rowwise import Rowwise
from brjax.numerics.types import PyTree

Kernel = Callable[[Any, PyTree, PyTree], Array]
"""`(η, y, x)` gives one row's log-likelihood."""


class Heights(eqx.Module):
    """The rows' log-likelihoods, as a function of the predictors that have effects."""

    kernel: Rowwise
    eta: tuple[Array | None, ...]
    """The other predictors, with None in place of each that has effects."""
    y: PyTree
    x: PyTree
    present: Array

    def __call__(self, varying: Array) -> Array:
        given = iter(varying)
        eta = tuple(next(given) if fixed is None else fixed for fixed in self.eta)
        return self.kernel(eta, (self.y, self.x)) * self.present


class Rows(NamedTuple):
    """The designs and the other covariates of the rows that a structure has."""

    structure: Structure
    designs: list[Array]
    """One for each predictor, in working coordinates, with a column for each row."""
    x: PyTree

    @classmethod
    def of(cls, response: Likelihood, structure: Structure) -> "Rows":
        assert isinstance(response.space, LinearSpace)
        designs = [design[:, structure.order] for design in response.space.whitened_designs()]
        x = trees.take(jax.tree.map(jnp.asarray, response.x), structure.order)
        return cls(structure, designs, x)

    def predictors(self, coefficients: Array) -> tuple[Array, ...]:
        """Return the predictors without effects. `coefficients` has one row, or one a data set."""
        eta, first = [], 0
        for design in self.designs:
            block = coefficients[:, first : (first := first + len(design))]
            if len(block) == 1:
                eta.append(block[0, 0] * design[0] if len(design) == 1 else block[0] @ design)
            else:
                eta.append(jnp.sum(self.structure.spread(trees.stored(block.T)) * design, 0))
        return tuple(eta)
