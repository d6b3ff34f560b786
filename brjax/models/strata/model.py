"""The stratified GLM of the array layer."""

from copy import copy
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from numpy.typing import ArrayLike

from brjax.core.likelihood import Likelihood
from brjax.core.method import Method
from brjax.core.model import AbstractModel, BuiltInModel, start_from, working_precision
from brjax.core.spaces.linear import centred_in_groups
from brjax.core.spaces.strata import Strata, StrataSpace
from brjax.models.glm.families import DispersionFamily
from brjax.models.glm.model import GLM
from brjax.numerics.types import PyTree

MAX_COEFFICIENTS = 200


class RowStrata(StrataSpace):
    """The units are rows. The design is centred within each stratum, and whitened."""

    def __init__(
        self, design: Array, codes: Array, strata: int, weights: Array | None, dispersed: bool
    ) -> None:
        self.codes, self._strata, self._columns = codes, strata, design.shape[1]
        self.weights = jnp.ones(len(codes), design.dtype) if weights is None else abs(weights)
        linear, means = centred_in_groups(design, codes, strata, weights)
        extra = [jnp.ones((1, 1), design.dtype)] * dispersed
        self.design, self.shares = linear.designs[0], linear.shares
        self._set_up(
            block_diag(linear.basis, *extra),
            block_diag(linear.inverse_basis, *extra),
            jnp.pad(means @ linear.basis, ((0, 0), (0, len(extra))))[:, None],
            linear.status,
        )

    def by_stratum(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.codes, self._strata)

    def stratum_means(self, values: Array) -> Array:
        return self.by_stratum(
            jnp.where(self.weights > 0, values, 0) * self.weights
        ) / self.by_stratum(self.weights)

    def combine(self, head: Array, rest: Array) -> Array:
        if head.ndim == 1:
            linear = self.design @ head[: self._columns]
        else:
            head = head[self.codes]
            linear = jnp.sum(self.design * head[:, : self._columns], 1)
        dispersion = jnp.broadcast_to(
            head[..., self._columns :], (len(linear), self.shared - self._columns)
        )
        return jnp.vstack([linear + rest[self.codes, 0], dispersion.T])


class StratifiedGLM(BuiltInModel):
    """A `GLM` with an intercept for each stratum, at a cost that is linear in their number.

    `y` and `x` are as in `GLM`, with a design that has no intercept. The parameters are
    `{"interest": those of GLM, "nuisance": the intercepts, in the sorted order of the strata}`.
    Under `ml` an intercept is infinite if its stratum has only zeros, or only successes.

    Args:
        family: As in `GLM`, like `link`.
        strata: Each row's stratum, as a concrete array.
    """

    family: str = eqx.field(static=True)
    link: str = eqx.field(static=True)
    _codes: np.ndarray
    _strata: int = eqx.field(static=True)
    _trials: tuple[int, int] | None = eqx.field(static=True)
    """The most trials in one stratum, and the trials in all, if they have been seen."""

    def __init__(self, family: str, strata: ArrayLike, link: str | None = None) -> None:
        self.family, self.link = family, GLM(family, link).link
        GLM(family, link)._family.require_any_predictor("the strata's intercepts")
        strata = np.asarray(strata)
        if strata.ndim != 1 or np.any(strata != strata):
            raise ValueError("`strata` must be a vector without missing values.")
        levels, codes = np.unique(strata, return_inverse=True)
        self._codes, self._strata, self._trials = codes.astype(np.int32), len(levels), None

    def padded(
        self, method: Method, y: PyTree, x: PyTree, weights: np.ndarray | None
    ) -> tuple[PyTree, ...]:
        """A stratum that was only padding would have a parameter without information."""
        return self, y, x, weights

    def _for_rows(self, rows: np.ndarray) -> AbstractModel:
        return eqx.tree_at(lambda model: model._codes, self, self._codes[rows])

    def objectives(self) -> dict[str, Method]:
        return GLM(self.family, self.link).objectives()

    def specialise(self, x: PyTree) -> AbstractModel:
        trials: Any = x.get("trials") if isinstance(x, dict) else None
        hidden = any(
            isinstance(a, jax.core.Tracer | jax.ShapeDtypeStruct) for a in (trials, self._codes)
        )
        if hidden or self.family != "binomial" or np.shape(trials) not in ((), self._codes.shape):
            return self
        totals, model = np.nan_to_num(np.bincount(self._codes, trials)), copy(self)
        object.__setattr__(model, "_trials", (int(totals.max()), int(totals.sum())))
        return model

    def _bind(
        self, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, count: int
    ) -> Likelihood:
        glm, dtype = GLM(self.family, self.link), working_precision(y, x, init)
        family, (design, columns) = glm._family, glm._check(y, x)
        if count != len(self._codes) or design.shape[1] > MAX_COEFFICIENTS:
            raise ValueError(
                f"The design must have the {len(self._codes)} rows of `strata`, and at most "
                f"{MAX_COEFFICIENTS} columns; it has the shape {design.shape}."
            )
        y, design, columns, weights = jax.tree.map(
            lambda a: a.astype(dtype), (y, design, columns, weights)
        )
        interest = {"beta": jnp.zeros_like(design[0])}
        interest |= {"dispersion": jnp.ones((), dtype)} if family.has_dispersion else {}
        template = {"interest": interest, "nuisance": jnp.zeros(self._strata, dtype)}
        codes = jnp.asarray(self._codes)
        space = RowStrata(design, codes, self._strata, weights, family.has_dispersion)
        return Likelihood(
            find_start=start_from(init, template, _find_start),
            model=self,
            density=family.density(columns),
            geometry=Strata(space, template),
            y=y,
            x=columns,
            weights=weights,
            count=count,
            given_x=x,
        )


def _find_start(likelihood: Likelihood) -> Array:
    """Each stratum's own mean, and no effect of the covariates."""
    space, x = cast(RowStrata, likelihood.space), likelihood.x
    family = GLM(likelihood.model.family, likelihood.model.link)._family
    means = space.stratum_means(family.guess_mean(likelihood.y, x)[1])
    intercepts = family.link.predictor(means) - space.stratum_means(
        x.get("offset", 0 * likelihood.y)
    )
    head = jnp.zeros(space.shared, likelihood.dtype)
    if isinstance(family, DispersionFamily):
        deviances = family.deviance(likelihood.y, intercepts[space.codes] + x.get("offset", 0))
        head = head.at[-1].set(
            jnp.where(space.shares > 0, x.get("var_weights", 1) * deviances, 0) @ space.shares
        )
    return jnp.append(head, intercepts)


def stratum_codes(model: StratifiedGLM) -> np.ndarray:
    """Each row's stratum, counted from zero."""
    return model._codes


def stratum_count(model: StratifiedGLM) -> int:
    return model._strata
