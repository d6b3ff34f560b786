"""`Stratified`: a user's model with nuisance parameters for each stratum."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from brjax.core.likelihood import Likelihood
from brjax.core.model import Model
from brjax.core.spaces.strata import Strata, UnitStrata
from brjax.numerics import trees
from brjax.numerics.types import PyTree


class Stratified(Model):
    """A `Model` whose units are strata, each with nuisance parameters of its own.

    `init` is `{"interest": any pytree, "nuisance": an array with a row for each stratum}`. The
    model's functions get the same dict, with their own stratum's row under `"nuisance"`. Time and
    memory are linear in the number of strata.
    """

    _first_draws: ClassVar[int | None] = None
    _takes_normal_vectors: ClassVar[bool] = False

    def _for_rows(self, rows: np.ndarray) -> None:
        return None

    def bind_plainly(
        self, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, count: int
    ) -> Likelihood:
        return self.bind(y, x, init, weights, count)

    def _bind(
        self, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, count: int
    ) -> Likelihood:
        if not isinstance(init, dict) or init.keys() != {"interest", "nuisance"}:
            raise ValueError("`init` must be a dict with the keys 'interest' and 'nuisance'.")
        nuisance = init["nuisance"]
        if not jax.tree_util.all_leaves([nuisance]) or jnp.shape(nuisance)[:1] != (count,):
            raise ValueError(
                f"`init['nuisance']` must be an array with a row for each of the {count} strata."
            )
        if self._bounds:
            raise ValueError("A `Stratified` model takes no `bounds`. Transform the parameter.")
        if weights is not None:
            raise ValueError(
                "Each stratum has its own parameters, so repeat it instead of `weights`."
            )
        likelihood = super().bind_plainly(y, x, init, None, count)
        interest = likelihood.geometry.template["interest"]
        nuisance = likelihood.geometry.template["nuisance"]
        unravel = ravel_pytree({"interest": interest, "nuisance": nuisance[0]})[1]
        identity = jnp.eye(trees.size(interest), dtype=likelihood.dtype)
        space = UnitStrata(count, nuisance[0].size, identity, likelihood.space.status)
        geometry = Strata(space, likelihood.geometry.template)
        return likelihood.replace(density=self.density_in(unravel), geometry=geometry)
