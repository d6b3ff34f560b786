"""The selection model of the array layer."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.density import RANGE_SLACK, Agreement, Convention, Density, Steering
from brjax.core.likelihood import Likelihood
from brjax.core.options import check_count
from brjax.models.regression import Layout, Regression, check_response, split
from brjax.models.selection.correlations import Box
from brjax.models.selection.regimes import Regimes
from brjax.models.selection.steps import rough_probit, second_step
from brjax.numerics import trees
from brjax.numerics.types import PyTree

LARGEST_CORRELATION = 0.999


class Selection(Regression):
    """An outcome xβ + σε is seen where zγ + u > 0. ε and u are standard normal with correlation ρ.

    `y` is `{"selected": ..., "outcome": ...}`; an outcome that is not seen may be anything. `x` is
    `{"selection": z, "outcome": x}`. The parameters are `"beta"`, the list [γ, β], and the vectors
    `"rho"` and `"sigma"`. |ρ| is held to 0.999, and there the status is `BOUNDARY`.

    With a third design, `"otherwise"`, this is the switching regression (Tobit V): the rows not
    selected have an outcome of their own. Its β, ρ and σ come before those of the selected.

    Args:
        nodes: Of the quadrature for expectations. The default serves for |ρ| up to 0.98.
    """

    _nodes: int = eqx.field(static=True)
    _range: np.ndarray
    """The lower ends of each regime's ρ, and the upper ends."""

    def __init__(self, nodes: int = 64) -> None:
        check_count("nodes", nodes, 16, 1024)
        self._nodes = int(nodes)
        self._range = LARGEST_CORRELATION * np.array([[-1, -1], [1, 1]])

    def _layout(self, y: PyTree, x: PyTree) -> Layout:
        check_response(y, ("selected", "outcome"))
        x = split(x, ("selection", "outcome"), ("otherwise",))
        designs: list[Array] = [
            x[name] for name in ("selection", "otherwise", "outcome") if name in x
        ]
        count = len(designs) - 1
        unit = Regimes(count, self._nodes)
        density = Density(
            loglik=unit.loglik,
            simulate=unit.simulate,
            rule=unit.rule,
            nodes=count * self._nodes + 2 - count,
            sole_predictor=0,
            locations=tuple(range(1, 1 + count)),
            in_range=lambda y, _: (
                (abs(abs(y["selected"] - 0.5) - 0.5) < RANGE_SLACK)
                & (jnp.isfinite(y["outcome"]) | (y["selected"] < 0.5) & (count == 1))
            ),
            convention=Convention.OBSERVED,
            steering=Steering.OBSERVED,
            agreement=Agreement.EXACT,
        )
        shapes = {
            "beta": [design[0] for design in designs],
            "rho": np.empty(count),
            "sigma": np.empty(count),
        }
        lower, upper = jnp.asarray(self._range[:, :count], designs[0].dtype)
        first = trees.size(shapes["beta"])
        box = Box(first, (1,) * count, lambda at: jnp.ones((), at.dtype), lower=lower, upper=upper)

        def start(likelihood: Likelihood) -> Array:
            position = second_step(likelihood, rough_probit(likelihood))
            margin = (upper - lower) / 10
            inside = jnp.clip(position[box.span], lower + margin, upper - margin)
            return position.at[box.span].set(inside)

        return Layout(shapes, [*designs, *[None] * (2 * count)], density, start, None, box)


def with_rho_in(model: Selection, regime: int, ends: tuple[float, float]) -> Selection:
    """The model with one regime's ρ held to an interval. This compiles nothing new."""
    narrower = model._range.copy()
    narrower[:, regime] = ends
    return eqx.tree_at(lambda own: own._range, model, narrower)
