"""The GLMMs of the array layer."""

from collections.abc import Sequence
from copy import copy
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from brjax.core.geometry.base import Geometry
from brjax.core.likelihood import Completion, Likelihood
from brjax.core.method import Method
from brjax.core.model import MAX_NODES, AbstractModel, BuiltInModel, start_from, working_precision
from brjax.core.options import check_count
from brjax.core.spaces import padding
from brjax.core.spaces.base import WorkingSpace
from brjax.latent import accuracy, layout, padded, scales
from brjax.latent.clusters import complete_clusters
from brjax.latent.filters import AdaptiveGrid, FixedGrid
from brjax.latent.grouped import Grouped
from brjax.latent.marginal import Marginal
from brjax.latent.model import check_approximation, count_nodes
from brjax.latent.outcomes import Outcomes, list_outcomes
from brjax.latent.series import Series, complete_series
from brjax.latent.stationary import Stationary
from brjax.models.glm.model import GLM
from brjax.models.glmm import start
from brjax.models.glmm.families import GivenEffects
from brjax.models.glmm.likelihood import (
    FIRST_DRAWS,
    LEAST_DRAWS,
    MAX_EXPECTATION_CELLS,
    REFINED_DRAWS,
    GLMMLikelihood,
    arrange,
)
from brjax.numerics import trees
from brjax.numerics.cone import Cone, triangle
from brjax.numerics.linalg import invert_positive
from brjax.numerics.quadrature import hermite_rule
from brjax.numerics.types import PyTree

MAX_COEFFICIENTS = 500
MAX_GRID = 1024
_MAX_GRID_CELLS = 2**24
_CONCAVE_LINKS = {
    "binomial": ("logit", "probit", "cloglog"),
    "poisson": ("log",),
    "negbin": ("log",),
    "gaussian": ("identity",),
    "gamma": ("log",),
}
_UNBOUNDED_LINKS = ("logit", "probit", "cloglog", "cauchit", "log")


class _Mixed(BuiltInModel):
    """A GLM with normal effects on its linear predictor."""

    family: str = eqx.field(static=True)
    link: str = eqx.field(static=True)
    approximation: str = eqx.field(static=True)
    _nodes: int = eqx.field(static=True)
    _structure: Any
    _row_weights: Array | None = eqx.field(default=None, kw_only=True)
    """0 for each row that is padding, if any is."""
    _draws: int | None = eqx.field(static=True, default=None, kw_only=True)
    """None if their number may grow."""
    _is_refined: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)
    _ladder: accuracy.Ladder | None = eqx.field(static=True, default=None, kw_only=True, repr=False)
    """The numbers of nodes among which brjax chooses, unless the user chose the approximation."""

    def _set_up(self, family: str, link: str | None, draws: int | None) -> None:
        if draws is not None:
            check_count("draws", draws, LEAST_DRAWS, MAX_NODES)
        self._draws, self._ladder = draws, None
        self.family = family
        self.link = GivenEffects(family, link).link

    def _approximate(
        self, approximation: str | None, nodes: int | None, ladder: accuracy.Ladder | None
    ) -> None:
        """Settle the approximation. There is a `ladder` if quadrature can serve these effects."""
        has_integral = self.link in _UNBOUNDED_LINKS
        if approximation is None and nodes is None:
            self._ladder = ladder if has_integral else None
            approximation = "laplace" if self._ladder is None else "quadrature"
        self.approximation = "quadrature" if approximation is None else approximation
        check_approximation(self.approximation, nodes)
        if self.approximation == "quadrature" and not (has_integral or self._is_normal):
            raise ValueError(
                f"Under the {self.link} link, normal effects reach impossible means, so there is "
                "no integral for quadrature. Use the log link, or Laplace's approximation."
            )

    @property
    def _is_normal(self) -> bool:
        """Whether this is a linear mixed model, for which Laplace's approximation is exact."""
        return (self.family, self.link) == ("gaussian", "identity")

    def choices(self) -> dict[str, int]:
        return {} if self._ladder is None else {"nodes": self._nodes}

    def with_choices(self, choices: dict[str, int]) -> Self:
        return self._with(_nodes=choices.get("nodes", self._nodes))

    def with_simplest_approximation(self) -> Self:
        return self._with(approximation="laplace", _nodes=1, _ladder=None)

    def refined(self, expects: bool) -> AbstractModel | None:
        """A status does not say whether the nodes or the draws were too few, so both grow."""
        is_drawn = expects and getattr(self, "_outcomes", None) is None and self._draws is None
        nodes, is_refined = self._nodes, self._is_refined or is_drawn
        if self._ladder is not None:
            nodes = self._ladder.after(nodes, len(self._structure.order))
        if (nodes, is_refined) == (self._nodes, self._is_refined):
            return None
        return self._with(_nodes=nodes, _is_refined=is_refined)

    def _with(self, **fields: Any) -> Self:
        changed = copy(self)
        vars(changed).update(fields)
        return changed

    @property
    def refinement_cost(self) -> float:
        """The error of more draws is found from fewer."""
        return REFINED_DRAWS / FIRST_DRAWS / 2

    def _for_rows(self, rows: np.ndarray) -> None:
        return None

    def padded(
        self, method: Method, y: PyTree, x: PyTree, weights: np.ndarray | None
    ) -> tuple[PyTree, ...]:
        return self, y, x, weights

    @property
    def _glm(self) -> GLM:
        return GivenEffects(self.family, self.link)

    def _bind_effects(
        self, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, count: int, **own: Any
    ) -> GLMMLikelihood:
        """`own` has what differs between the kinds of effects."""
        if weights is not None:
            raise ValueError("A mixed model's rows are dependent, so it takes no `weights`.")
        if count != own["rows"]:
            raise ValueError(f"The data have {count} rows, but the effects have {own['rows']}.")
        glm, dtype = self._glm, own["dtype"]
        design = glm._check(y, x)[0]
        if design.shape[1] > MAX_COEFFICIENTS:
            raise ValueError(f"A GLMM takes at most {MAX_COEFFICIENTS} fixed effects.")
        plain = glm.bind(
            y, jax.tree.map(lambda a: a.astype(dtype), x), None, self._row_weights, count
        )
        first = plain.size
        basis, inverse = (plain.space.basis, plain.space.inverse_basis)
        assert basis is not None
        assert inverse is not None
        template = {**plain.geometry.template, **own["template"]}
        space = WorkingSpace(
            [basis, *own["bases"][0]], [inverse, *own["bases"][1]], plain.space.status
        )
        design = design.astype(dtype) @ basis[: design.shape[1], : design.shape[1]]
        arranged = arrange(trees.cast(self._structure, dtype), design, plain.x)
        irregular = self.link not in _CONCAVE_LINKS.get(self.family, ())
        marginal = own["marginal"](
            glm._family.kernel,
            **arranged,
            first=first,
            nodes=self._nodes,
            irregular=irregular,
            rule=hermite_rule if self._ladder is None else accuracy.chosen_rule,
        )
        likelihood = GLMMLikelihood(
            find_start=start_from(init, template, own["start"]),
            model=self,
            density=plain.density,
            geometry=Geometry(space, template, design.shape[1]),
            y=plain.y,
            x=design,
            weights=None,
            count=count,
            given_x=x,
            family=glm._family,
            plain=plain,
            marginal=marginal,
            outcomes=trees.cast(own.get("outcomes"), dtype),
            draw_effects=own["draw"],
            ladder=self._ladder,
            check_integral=accuracy.is_settled if self._ladder else own["check"],
            draws=self._draws or (REFINED_DRAWS if self._is_refined else FIRST_DRAWS),
        )
        return likelihood.with_marginal_density(chooses_draws=self._draws is None)


class GLMM(_Mixed):
    """A generalised linear mixed model: a `GLM` with the random effects of an `LMM`.

    `y` and `x` are as in `GLM`. The parameters are `"beta"`, the family's `"dispersion"` if it has
    one, and `"random"` as in `LMM`. An estimate with a singular covariance matrix has the status
    `BOUNDARY`.

    Args:
        family: As in `GLM`, like `link`; or `"negbin"`, with the variance μ + dispersion · μ².
        random: As in `LMM`, like `parameterisation`.
        approximation: By default one grouping with up to 3 effects is integrated by adaptive
            quadrature, with as many nodes as bring the estimate within 0.1 standard errors of the
            exact likelihood's. Other groupings take Laplace's approximation, and so does a link
            such as the inverse, under which normal effects reach impossible means.
            `"laplace"` and `"quadrature"` are used as they are. A maximum that is an artefact of
            the approximation has the status `COARSE_GRID`.
        nodes: A fixed number in each dimension. With `"quadrature"`, by default 25, 11 or 7.
        draws: The data sets behind expectations that cannot be summed exactly. By default 512, or
            4,096 if the Monte Carlo error exceeds 0.05 standard errors. If it then exceeds 0.1,
            the status is `COARSE_GRID`. A number that you give is used without that check.
    """

    parameterisation: str = eqx.field(static=True)
    _terms: tuple[layout.Term, ...]
    _outcomes: Outcomes | None

    def __init__(
        self,
        family: str,
        random: Sequence[tuple[ArrayLike, ArrayLike | None]],
        link: str | None = None,
        *,
        approximation: str | None = None,
        nodes: int | None = None,
        parameterisation: str = "covariance",
        draws: int | None = None,
    ) -> None:
        self._set_up(family, link, draws)
        self.parameterisation = scales.checked(parameterisation)
        self._terms, self._outcomes = layout.make_terms(random), None
        self._structure = structure = Grouped.of(self._terms)
        self._approximate(approximation, nodes, self._ladder_of_clusters)
        if self.approximation == "quadrature" and structure.outer is not None:
            raise ValueError("Quadrature needs a single grouping. Use Laplace's approximation.")
        if self._ladder is None:
            self._nodes = count_nodes(self.approximation, nodes, structure.dimensions)
        else:
            self._nodes = self._ladder.first(len(structure.order))

    @property
    def _ladder_of_clusters(self) -> accuracy.Ladder | None:
        """None unless there is one grouping, with few enough effects for quadrature."""
        is_single = self._structure.outer is None
        return accuracy.CLUSTER_LADDERS.get(self._structure.dimensions) if is_single else None

    def padded(
        self, method: Method, y: PyTree, x: PyTree, weights: np.ndarray | None
    ) -> tuple[PyTree, ...]:
        """Draws, listed outcomes and sums over clusters would all see the padding."""
        if not method.uses_loglik_alone:
            return self, y, x, weights
        structure = padded.grouped(self._structure, len(y))
        size = len(structure.order)
        model = self._with(
            _structure=structure,
            _terms=tuple(padded.term(term, size) for term in self._terms),
            _row_weights=padding.with_zeros(np.ones(len(y)), size),
        )
        return model, *jax.tree.map(lambda a: padding.with_copies(a, size), (y, x)), weights

    def specialise(self, x: PyTree) -> AbstractModel:
        """With the clusters' outcomes listed, if they are few enough."""
        rows = len(self._terms[0].codes)
        columns = x if isinstance(x, dict) else {"design": x}
        trials = np.ones(rows) if columns.get("trials") is None else columns["trials"]
        if self.family != "binomial" or self._structure.outer is not None:
            return self
        if not _is_concrete((self._structure, trials)) or np.shape(trials) != (rows,):
            return self
        # Covariates that cannot be seen make every cluster one of a kind.
        leaves = jax.tree.leaves(x)
        seen = (
            leaves and _is_concrete(x) and all(np.ndim(a) <= 2 and len(a) == rows for a in leaves)
        )
        covariates = np.column_stack(leaves) if seen else np.arange(rows)
        structure = jax.tree.map(np.asarray, self._structure)
        design: Any = columns.get("design") if isinstance(x, dict) else x
        size = np.shape(design)[-1:] or (0,)
        points = 1 if self._ladder else self._nodes**structure.dimensions
        limit = MAX_EXPECTATION_CELLS / max(points, size[0] ** 2 / 64)
        outcomes = list_outcomes(structure, np.asarray(trials), covariates, limit)
        return eqx.tree_at(lambda m: m._outcomes, self, outcomes, is_leaf=lambda a: a is None)

    def _bind(
        self, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, count: int
    ) -> GLMMLikelihood:
        dtype, structure = working_precision(y, x, init), self._structure
        terms = trees.cast(self._terms, dtype)
        check: accuracy.Check = partial(accuracy.terms_show_no_artefact, terms)
        if self._ladder_of_clusters is not None:
            check = accuracy.clusters_show_no_artefact
        likelihood = self._bind_effects(
            y,
            x,
            init,
            weights,
            count,
            dtype=dtype,
            rows=len(terms[0].codes),
            template={"random": [jnp.zeros(triangle(term.size), dtype) for term in terms]},
            bases=layout.bases(terms),
            marginal=Marginal,
            check=None if self._is_normal else check,
            start=start.grouped,
            outcomes=self._outcomes,
            draw=lambda key, psi: layout.draw_effects(key, terms, structure.matrices(psi)),
        )
        curved = scales.is_curved(self.parameterisation, structure.sizes)
        # A dispersion that can be zero is held to that as a variance is.
        leading = int(likelihood.family.dispersion_can_vanish)
        first, sizes = likelihood.marginal.first - leading, (1,) * leading + structure.sizes
        cone = Cone(first, sizes, start.unit_of(likelihood), curved)
        free = likelihood.geometry
        parts: Any = (free.space, free.template, free.coefficients, cone, leading)
        return likelihood.replace(
            geometry=scales.geometry_on(self.parameterisation, *parts),
            complete=_complete_groups if structure.outer is None else None,
            precisions=start.precisions,
        )


class AR1(_Mixed):
    """A binomial or Poisson `GLM` with a stationary normal AR(1) process on its linear predictor.

    `y` and `x` are as in `GLM`. The parameters are `"beta"`, `"rho"` (the correlation at a distance
    of 1) and `"var"` (the process's marginal variance). If that is zero, the status is `BOUNDARY`
    and `"rho"` is NaN.

    Args:
        family: As in `GLM`, like `link`.
        times: Each row's time, in any order and with any gaps, but whole numbers apart.
        series: Each row's series. They are independent, and share the parameters.
        approximation: By default a filter on a grid that follows the process, with as many nodes as
            bring the estimate within 0.1 standard errors of the exact likelihood's. `"quadrature"`
            is a filter on a fixed grid, which is exact to 1e-6 in the log-likelihood, or else the
            status is `COARSE_GRID`. `"laplace"` has that status if its maximum is an artefact.
        nodes: The size of the fixed grid, by default 64.
        draws: As in `GLMM`.
    """

    def __init__(
        self,
        family: str,
        times: ArrayLike,
        series: ArrayLike | None = None,
        link: str | None = None,
        *,
        approximation: str | None = None,
        nodes: int | None = None,
        draws: int | None = None,
    ) -> None:
        if family not in ("binomial", "poisson"):
            raise ValueError(
                f"An AR(1) process takes `family` binomial or poisson, not {family!r}."
            )
        self._set_up(family, link, draws)
        self._structure = Series.of(times, series)
        self._approximate(approximation, nodes, accuracy.SERIES_LADDER)
        rows = len(self._structure.order)
        if not self._has_fixed_grid:
            self._nodes = 1 if self._ladder is None else self._ladder.first(rows)
            return
        self._nodes = int(nodes or 64)
        cells = self._nodes * (rows + self._nodes * len(self._structure.gaps))
        if not 8 <= self._nodes <= MAX_GRID or cells > _MAX_GRID_CELLS:
            raise ValueError(
                f"The grid takes from 8 to {MAX_GRID} `nodes`, and at most {_MAX_GRID_CELLS:,} "
                f"numbers in all; this one has {self._nodes} and {cells:,}."
            )

    @property
    def _has_fixed_grid(self) -> bool:
        return self.approximation == "quadrature" and self._ladder is None

    def _bind(
        self, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, count: int
    ) -> GLMMLikelihood:
        dtype = working_precision(y, x, init)
        series, identity = trees.cast(self._structure, dtype), jnp.eye(2, dtype=dtype)
        likelihood = self._bind_effects(
            y,
            x,
            init,
            weights,
            count,
            dtype=dtype,
            rows=len(series.order),
            template={"rho": identity[0, 1], "var": identity[0, 0]},
            bases=([identity], [identity]),
            marginal=FixedGrid if self._has_fixed_grid else AdaptiveGrid,
            check=accuracy.is_exact if self._has_fixed_grid else accuracy.series_shows_no_artefact,
            start=start.series,
            draw=lambda key, psi: series.draw(key, psi)[jnp.argsort(series.order)],
        )
        geometry = Stationary.of(likelihood.geometry, start.unit_of(likelihood))
        return likelihood.replace(geometry=geometry, complete=_complete_series)


def _is_concrete(tree: PyTree) -> bool:
    hidden = jax.core.Tracer | jax.ShapeDtypeStruct
    return not any(isinstance(leaf, hidden) for leaf in jax.tree.leaves(tree))


def _complete_series(likelihood: Likelihood) -> Completion:
    assert isinstance(likelihood, GLMMLikelihood)
    return complete_series(likelihood.marginal, likelihood.arranged)


def _complete_groups(likelihood: Likelihood) -> Completion:
    assert isinstance(likelihood, GLMMLikelihood)
    marginal, structure, y = likelihood.marginal, likelihood.marginal.structure, likelihood.arranged
    assert isinstance(structure, Grouped)

    def joint(position: Array, effects: Array) -> Array:
        precision, log_determinant = invert_positive(
            structure.inner_prior(position[marginal.first :])
        )
        rows = jnp.sum(structure.design * structure.to_rows(effects.T), 0)
        squares = jnp.sum(precision * effects[:, None] * effects[:, :, None], (1, 2))
        conditional = structure.total(marginal.rows(marginal.predictors(position, rows), y))
        return conditional - (log_determinant + squares) / 2

    return complete_clusters(joint, jnp.zeros((structure.levels, len(structure.design)), y.dtype))


def nodes_of(model: GLMM | AR1) -> int:
    """The quadrature nodes for each effect, or the points of a series' grid."""
    return model._nodes


def has_most_nodes(model: GLMM | AR1) -> bool:
    """Return whether brjax chose the nodes, and the size of the data did not limit their number."""
    return model._ladder is not None and model._nodes == model._ladder.many


def terms_of(model: GLMM) -> tuple[layout.Term, ...]:
    return model._terms
