"""The GLM of the array layer."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.density import Agreement, Density
from brjax.core.geometry.base import Geometry
from brjax.core.geometry.limited_predictor import LimitedPredictor
from brjax.core.likelihood import Likelihood
from brjax.core.method import Method
from brjax.core.model import Model, like_template, start_from, working_precision
from brjax.core.spaces.large import linear_space
from brjax.core.spaces.linear import LinearSpace
from brjax.methods.jeffreys import Jeffreys, canonical_objectives
from brjax.methods.reml import coefficients_log_determinant
from brjax.models.glm.families import FAMILIES, Columns, Family, Gaussian
from brjax.models.glm.links import BOUNDED_LINKS
from brjax.models.glm.start import find_start
from brjax.numerics import trees
from brjax.numerics.implicit import DENSE_LIMIT
from brjax.numerics.types import PyTree


class GLM(Model):
    """A generalised linear model.

    `x` is the design matrix, or a dict with the matrix under `"design"` and any of the vectors
    `"offset"`, `"trials"` (binomial totals) and `"var_weights"` (precisions, which divide the
    dispersion). The parameters are `{"beta": coefficients}`, with `"dispersion"` beside them
    in the last three families.

    | family | links, the default first |
    |---|---|
    | `"binomial"` | logit, probit, cloglog, cauchit, log, identity |
    | `"poisson"` | log, sqrt, identity |
    | `"gaussian"` | identity, log, inverse |
    | `"gamma"` | inverse, log, identity |
    | `"inverse_gaussian"` | inverse_squared, inverse, log, identity |

    Under the binomial log and identity links, an estimate with a fitted probability of 0 or 1 has
    the status `BOUNDARY`. It stays 1e-8 inside (1e-4 in float32).
    """

    family: str = eqx.field(static=True)
    link: str = eqx.field(static=True)
    finds_start: ClassVar[bool] = True

    def __init__(self, family: str, link: str | None = None) -> None:
        if not isinstance(family, str) or family not in FAMILIES:
            raise ValueError(f"`family` must be one of {list(FAMILIES)}, not {family!r}.")
        links = FAMILIES[family].links
        if link is not None and link not in links:
            raise ValueError(f"`link` must be one of {list(links)} for {family}, not {link!r}.")
        self.family, self.link = family, link or links[0]
        self.loglik = jax.tree_util.Partial(_loglik, self._family)
        self.expected_loglik = jax.tree_util.Partial(_expected_loglik, self._family)
        self.support = self._family.support
        self.simulate = self.quantile = self.nodes = None

    @property
    def _family(self) -> Family:
        return FAMILIES[self.family](self.link)

    def _bind(
        self, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, count: int
    ) -> Likelihood:
        family, dtype = self._family, working_precision(y, x, init)
        design, columns = jax.tree.map(lambda leaf: leaf.astype(dtype), self._check(y, x))
        template = {"beta": jnp.zeros(design.shape[1], dtype)}
        if family.has_dispersion:
            template["dispersion"] = jnp.ones((), dtype)
        if init is not None:
            template = like_template(init, template)
        y = None if y is None else y.astype(dtype)
        if trees.size(template) > DENSE_LIMIT:
            return self.bind_plainly(y, x, template, weights, count)

        weights = None if weights is None else weights.astype(dtype)
        if "trials" in columns and weights is not None:
            weights = jnp.where(columns["trials"] == 0, 0, weights)
        designs = [design, jnp.ones((count, 1), dtype)] if family.has_dispersion else [design]
        if family.can_reach_range:
            geometry = _limited(family, LinearSpace(designs, weights), template, columns, weights)
        else:
            geometry = Geometry(linear_space(designs, weights), template, design.shape[1])
        return Likelihood(
            find_start=start_from(init, template, partial(find_start, family)),
            model=self,
            density=family.density(columns),
            geometry=geometry,
            y=y,
            x=columns,
            weights=weights,
            count=count,
            given_x=x,
            restriction=coefficients_log_determinant if self.is_normal else None,
        )

    @property
    def is_normal(self) -> bool:
        return self._family == Gaussian("identity")

    @property
    def bounded_link(self) -> str | None:
        has_end = np.isfinite(self._family.predictor_range).any() or self.link in BOUNDED_LINKS
        return self.link if has_end else None

    def binomial_trials(self, x: PyTree) -> Any:
        return _split(x)[1].get("trials", 1) if self.family == "binomial" else None

    def objectives(self) -> dict[str, Method]:
        # Without a dispersion, "mixed" is mean reduction.
        return {**canonical_objectives(), "mixed": Jeffreys()} if self._family.is_canonical else {}

    def density_in(self, unravel: Callable[[Array], PyTree]) -> Density:
        family = self._family
        return replace(
            super().density_in(unravel),
            in_range=lambda y, x: family.in_range(y, _split(x)[1]),
            agreement=Agreement.EXACT,
        )

    def _check(self, y: PyTree, x: PyTree) -> tuple[Array, Columns]:
        design, columns = _split(x)
        if not eqx.is_array(design) or design.ndim != 2 or design.shape[1] == 0:
            raise ValueError(
                "A GLM needs a design matrix of units × columns, as `x` or as `x['design']`. "
                "It adds no intercept: include a column of ones."
            )
        for name, column in columns.items():
            if name not in self._family.columns:
                accepted = ["design", *self._family.columns]
                raise ValueError(f"`x` has {name!r}, but the {self.family} GLM takes {accepted}.")
            if column.ndim != 1:
                raise ValueError(f"`x[{name!r}]` must have one axis, not shape {column.shape}.")
        if y is not None and (not eqx.is_array(y) or y.ndim != 1):
            raise ValueError(
                "A GLM's `y` must be a vector. Binomial totals go in `x['trials']`; "
                "for many responses use `fit_many`."
            )
        return design, columns


def family_of(model: GLM) -> Family:
    return model._family


def _limited(
    family: Family, space: LinearSpace, template: PyTree, columns: Columns, weights: Array | None
) -> Geometry:
    design = space.designs[0]
    ones = jnp.ones_like(design[:, 0])
    return LimitedPredictor(
        space,
        template,
        design.shape[1],
        design=design,
        offset=columns.get("offset", 0 * ones),
        ends=family.predictor_range,
        weights=columns.get("trials", ones) * (1 if weights is None else weights),
    )


def _split(x: PyTree) -> tuple[Any, Columns]:
    if not isinstance(x, dict):
        return x, {}
    return x.get("design"), {k: v for k, v in x.items() if k != "design" and v is not None}


def _predictors(theta: PyTree, x: PyTree) -> Array:
    beta, *dispersion = jax.tree.leaves(theta)
    return jnp.stack([_split(x)[0] @ beta, *dispersion])


def _loglik(family: Family, theta: PyTree, y: Array, x: PyTree) -> Array:
    return family.loglik(_predictors(theta, x), y, _split(x)[1])


def _expected_loglik(family: Family, theta: PyTree, theta0: PyTree, x: PyTree) -> Array:
    return family.expected_loglik(_predictors(theta, x), _predictors(theta0, x), _split(x)[1])
