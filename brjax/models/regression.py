"""What the built-in models with a few linear predictors share."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.density import Density
from brjax.core.geometry.boundary import geometry_of
from brjax.core.likelihood import Likelihood
from brjax.core.model import BuiltInModel, start_from, working_precision
from brjax.core.spaces.base import FEW_PREDICTORS
from brjax.core.spaces.linear import LinearSpace, WideSpace
from brjax.numerics import trees
from brjax.numerics.cone import Cone
from brjax.numerics.implicit import DENSE_LIMIT
from brjax.numerics.types import PyTree

_MANY_COLUMNS = 4


class Layout(NamedTuple):
    """A regression's parameters, designs and density, for one data set."""

    shapes: dict[str, PyTree]
    """The parameters, as any arrays of their shapes. The coefficients are under "beta"."""
    designs: list[Array | None]
    """One for each predictor, in the parameters' order. None makes it a single parameter."""
    density: Density
    start: Callable[[Likelihood], Array]
    columns: PyTree = None
    """What the density takes as `x`."""
    cone: Cone | None = None


class Regression(BuiltInModel):
    """A subclass gives its `_layout`, and nothing about any estimator."""

    _few_predictors: ClassVar[int] = 4
    """Up to so many, differentiating in the predictors beats doing so in the parameters.

    With many parameters for each predictor, it does so up to `FEW_PREDICTORS` in every model.
    """

    def _layout(self, y: PyTree, x: PyTree) -> Layout:
        """`y` may be None. Both are in the working precision."""
        raise NotImplementedError

    def _space(self, designs: list[Array], weights: Array | None) -> LinearSpace:
        is_long = sum(design.shape[1] for design in designs) >= _MANY_COLUMNS * len(designs)
        few = len(designs) <= (FEW_PREDICTORS if is_long else self._few_predictors)
        return (LinearSpace if few else WideSpace)(designs, weights)

    def _bind(
        self, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, count: int
    ) -> Likelihood:
        dtype = working_precision(y, x, init)
        y, cast, weights = jax.tree.map(lambda a: jnp.asarray(a, dtype), (y, x, weights))
        layout = self._layout(y, cast)
        template = jax.tree.map(lambda leaf: jnp.zeros(jnp.shape(leaf), dtype), layout.shapes)
        if trees.size(template) > DENSE_LIMIT:
            raise ValueError(
                f"The model has {trees.size(template):,} parameters; the limit is {DENSE_LIMIT:,}."
            )
        designs = [jnp.ones((count, 1), dtype) if d is None else d for d in layout.designs]
        space = self._space(designs, weights)
        return Likelihood(
            find_start=start_from(init, template, layout.start),
            model=self,
            density=layout.density,
            geometry=geometry_of(space, template, trees.size(template["beta"]), layout.cone),
            y=y,
            x=layout.columns,
            weights=weights,
            count=count,
            given_x=x,
        )


def split(x: PyTree, matrices: tuple[str, ...], optional: tuple[str, ...] = ()) -> dict[str, Array]:
    """`x` as a dict that has the `matrices`. A bare matrix stands for the first."""
    given = (
        {k: v for k, v in x.items() if v is not None} if isinstance(x, dict) else {matrices[0]: x}
    )
    if not set(matrices) <= given.keys() <= {*matrices, *optional}:
        raise ValueError(f"`x` must have the keys {list(matrices)}, and may have {list(optional)}.")
    for name in matrices:
        if not eqx.is_array(given[name]) or given[name].ndim != 2 or given[name].shape[1] == 0:
            raise ValueError(f"`x[{name!r}]` must be a design matrix of units × columns.")
    return given


def check_response(y: PyTree, keys: tuple[str, ...] = ()) -> None:
    """A vector, or a dict of vectors with these keys."""
    named = isinstance(y, dict) and y.keys() == set(keys) if keys else eqx.is_array(y)
    if y is not None and not (named and all(leaf.ndim == 1 for leaf in jax.tree.leaves(y))):
        raise ValueError(
            f"`y` must be a {f'dict of the vectors {list(keys)}' if keys else 'vector'}."
        )


def space_of(likelihood: Likelihood) -> LinearSpace:
    """That of a `Regression`, which holds its designs."""
    return cast(LinearSpace, likelihood.space)


def average(likelihood: Likelihood, values: Array) -> Array:
    shares = space_of(likelihood).shares
    return jnp.where(shares > 0, values, 0) @ shares


def nearest(likelihood: Likelihood, *targets: Array | float) -> Array:
    """The position whose predictors are nearest the targets. Those left out are zero."""
    space = space_of(likelihood)
    rows = [*targets, *[0] * (len(space.blocks) - len(targets))]
    return space.project(
        jnp.stack([jnp.where(space.shares > 0, row, 0 * space.shares) for row in rows])
    )
