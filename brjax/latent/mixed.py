"""`Mixed`: any regression model, with normal random effects on some of its predictors."""

from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array

from brjax.core.method import Method
from brjax.core.model import MAX_NODES, AbstractModel, BuiltInModel
from brjax.core.options import check_count
from brjax.core.spaces import padding
from brjax.latent.accuracy import LAPLACE, Approximation, check_approximation
from brjax.latent.effects import Effects, Groups
from brjax.latent.mixed_likelihood import MixedLikelihood
from brjax.latent.outcomes import Outcomes, list_outcomes
from brjax.numerics import trees
from brjax.numerics.types import PyTree

_LEAST_DRAWS = 64
_LISTED_CELLS = 2**21


class Mixed(BuiltInModel):
    """A response, a structure of effects, and an approximation to the integral over those.

    `y` and `x` are the response's. The parameters are the response's and the effects' together.

    Args:
        response: A built-in regression or a `Distribution`, as it is without any effects.
        approximation: As in `GLMM` and `AR1`, like `nodes` and `draws`.
    """

    response: AbstractModel
    effects: Effects
    integral: Approximation = eqx.field(static=True)
    draws: int | None = eqx.field(static=True)
    """None if their number may grow."""
    row_weights: Array | None
    """0 for each row that is padding, if any is."""
    outcomes: Outcomes | None
    """Each cluster's possible responses, if expectations are sums over them."""

    def __init__(
        self,
        response: AbstractModel,
        effects: Effects,
        approximation: str | None = None,
        nodes: int | None = None,
        draws: int | None = None,
    ) -> None:
        if draws is not None:
            check_count("draws", draws, _LEAST_DRAWS, MAX_NODES)
        self.response, self.effects, self.draws = response, effects, draws
        self.integral = _approximation_of(response, effects, approximation, nodes)
        self.row_weights = self.outcomes = None

    @classmethod
    def of(cls, *arguments: Any, **options: Any) -> Self:
        """Return a model of this class from the arguments of `Mixed`, whatever its own are."""
        return trees.with_fields(object.__new__(cls), **vars(Mixed(*arguments, **options)))

    @property
    def approximation(self) -> str:
        """`"laplace"` or `"quadrature"`."""
        return self.integral.name

    def is_rescued(self, method: Method) -> bool:
        """Draws cost too much for the rescue's unguarded steps, and need none of its rules."""
        return (
            not method.expectation_order() or self.outcomes is not None or method.count_copies() > 0
        )

    def choices(self) -> dict[str, int]:
        return {} if self.integral.ladder is None else {"nodes": self.integral.nodes}

    def with_choices(self, choices: dict[str, int]) -> Self:
        nodes = choices.get("nodes", self.integral.nodes)
        return trees.with_fields(self, integral=self.integral._replace(nodes=nodes))

    def with_simplest_approximation(self) -> Self:
        return trees.with_fields(self, integral=LAPLACE)

    def refined(self, expects: bool) -> AbstractModel | None:
        """Return the model with more nodes. A fit takes more draws without another model."""
        finer = self.effects.refined(self.integral)
        return None if finer == self.integral else trees.with_fields(self, integral=finer)

    @property
    def refinement_cost(self) -> float:
        return 4

    def _for_rows(self, rows: np.ndarray) -> None:
        return None

    def padded(
        self, method: Method, y: PyTree, x: PyTree, weights: np.ndarray | None
    ) -> tuple[PyTree, ...]:
        """Draws, listed outcomes and sums over clusters would all see the padding."""
        if not method.uses_loglik_alone or (effects := self.effects.padded()) is None:
            return self, y, x, weights
        row_weights = padding.with_zeros(np.ones(self.effects.rows), effects.rows)
        model = trees.with_fields(self, effects=effects, row_weights=row_weights)
        return model, *jax.tree.map(lambda a: padding.with_copies(a, effects.rows), (y, x)), weights

    def specialise(self, x: PyTree) -> AbstractModel:
        """Return the model with the clusters' outcomes listed, if they are few enough."""
        effects, trials = self.effects, self.response.binomial_trials(x)
        if (
            trials is None
            or not isinstance(effects, Groups)
            or effects.structure.linked is not None
        ):
            return self
        if not _is_concrete((effects, trials)) or np.shape(trials) not in ((), (effects.rows,)):
            return self
        # Covariates that cannot be seen make every cluster one of a kind.
        leaves = jax.tree.leaves(x)
        are_rows = leaves and all(np.ndim(a) <= 2 and len(a) == effects.rows for a in leaves)
        seen = are_rows and _is_concrete(x)
        covariates = np.column_stack(leaves) if seen else np.arange(effects.rows)
        structure = jax.tree.map(np.asarray, effects.structure)
        columns = max((np.shape(a)[-1] for a in leaves if np.ndim(a) == 2), default=0)
        points = 1 if self.integral.ladder else self.integral.nodes**structure.dimensions
        limit = _LISTED_CELLS / max(points, columns**2 / 64)
        trials = np.broadcast_to(trials, effects.rows)
        return trees.with_fields(self, outcomes=list_outcomes(structure, trials, covariates, limit))

    def _bind(
        self, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, count: int
    ) -> MixedLikelihood:
        if weights is not None:
            raise ValueError("A mixed model's rows are dependent, so it takes no `weights`.")
        if count != self.effects.rows:
            raise ValueError(
                f"The data have {count} rows, but the effects have {self.effects.rows}."
            )
        return MixedLikelihood.of(self, y, x, init, count)


def _approximation_of(
    response: AbstractModel, effects: Effects, requested: str | None, nodes: int | None
) -> Approximation:
    if requested is None and nodes is None:
        is_laplace = response.is_normal or response.bounded_link
        return Approximation(None, 1) if is_laplace else effects.by_default()
    check_approximation("quadrature" if requested is None else requested, nodes)
    if requested == "laplace":
        return LAPLACE
    if response.bounded_link:
        raise ValueError(
            f"Under the {response.bounded_link} link, normal effects reach impossible means, so "
            "there is no integral for quadrature. Use the log link, or Laplace's approximation."
        )
    return effects.by_quadrature(nodes)


def _is_concrete(tree: Any) -> bool:
    hidden = jax.core.Tracer | jax.ShapeDtypeStruct
    return not any(isinstance(leaf, hidden) for leaf in jax.tree.leaves(tree))
