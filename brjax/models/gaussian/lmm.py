"""The linear mixed model of the array layer."""

from operator import itemgetter
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from brjax.core.density import Agreement, Density, Steering
from brjax.core.geometry.base import Geometry
from brjax.core.method import Method
from brjax.core.model import BuiltInModel, start_from, working_precision
from brjax.core.spaces import padding
from brjax.core.spaces.base import WorkingSpace
from brjax.core.spaces.linear import LinearSpace
from brjax.latent import scales
from brjax.latent.linked import WIDE_TOLERANCE
from brjax.latent.terms import Random, Term, bases, make_terms, row_count
from brjax.methods.reml import REML
from brjax.models.gaussian import layout
from brjax.models.gaussian.likelihood import (
    LMMLikelihood,
    average_information,
    find_start,
    precisions,
    restriction,
)
from brjax.models.gaussian.marginal import MarginalNormal, NormalRows
from brjax.numerics import trees
from brjax.numerics.cone import Cone, triangle
from brjax.numerics.types import AnyArray, PyTree


class NormalModel(BuiltInModel):
    """A linear model with normal random terms, whose subclasses say how the residuals vary."""

    parameterisation: str = eqx.field(static=True)
    _terms: tuple[Term, ...]
    _roots: AnyArray | None = eqx.field(default=None, kw_only=True)
    """Of the precisions. Rows are multiplied by them, which makes their variances equal."""

    f_kinds: ClassVar[tuple[str, ...]] = ("satterthwaite", "kenward_roger")

    def _set_terms(
        self, random: Random, parameterisation: str, var_weights: ArrayLike | None, rows: int
    ) -> None:
        self.parameterisation, self._roots = scales.checked(parameterisation), None
        if var_weights is not None:
            given = np.asarray(var_weights, float)
            if given.shape != (rows,) or not np.all(np.isfinite(given) & (given > 0)):
                raise ValueError(f"`var_weights` must be {rows} positive numbers.")
            self._roots = roots = np.sqrt(given)
            random = [
                (groups, roots[:, None] * np.reshape(1 + 0 * roots if z is None else z, (rows, -1)))
                for groups, z in random
            ]
        self._terms = make_terms(random) if random else ()

    @property
    def _row_count(self) -> int:
        raise NotImplementedError

    def _residual_template(self, dtype: DTypeLike) -> dict[str, Array]:
        """Return arrays shaped like the residuals' parameters. The first number is a variance."""
        raise NotImplementedError

    def _normal_rows(self, cone: Cone, dtype: DTypeLike) -> NormalRows:
        raise NotImplementedError

    def _padded_layout(self, rows: int) -> dict[str, Any] | None:
        """Return the subclass's own fields for so many rows, or None if it takes no padding."""
        raise NotImplementedError

    def _for_rows(self, rows: np.ndarray) -> None:
        return None

    def padded(
        self, method: Method, y: PyTree, x: PyTree, weights: np.ndarray | None
    ) -> tuple[PyTree, ...]:
        size = padding.padded_rows(len(y))
        if method.count_copies() or (layout := self._padded_layout(size)) is None:
            return self, y, x, weights
        model = trees.with_fields(
            self,
            _terms=tuple(term.padded(size) for term in self._terms),
            _roots=jax.tree.map(lambda a: np.append(a, np.ones(size - len(a))), self._roots),
            **layout,
        )
        return model, padding.with_zeros(y, size), padding.with_zeros(x, size), weights

    def objectives(self) -> dict[str, Method]:
        curved = scales.is_curved(self.parameterisation, tuple(term.size for term in self._terms))
        return {} if curved else {"mean": REML()}

    def _bind(
        self, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, count: int
    ) -> LMMLikelihood:
        self._check(y, x, weights, count)
        dtype, columns = working_precision(y, x, init), x.shape[1]
        terms, of_residuals = trees.cast(self._terms, dtype), self._residual_template(dtype)
        template = {
            "beta": jnp.zeros(columns, dtype),
            "random": [jnp.zeros(triangle(term.size), dtype) for term in terms],
            **of_residuals,
        }
        sizes, others = tuple(term.size for term in terms), trees.size(of_residuals)
        cone = Cone(
            columns, sizes, itemgetter(-others), scales.is_curved(self.parameterisation, sizes)
        )
        roots = jnp.ones(count, dtype) if self._roots is None else jnp.asarray(self._roots, dtype)
        linear = LinearSpace([x.astype(dtype) * roots[:, None]], None)
        marginal, design = self._normal_rows(cone, dtype), linear.designs[0]
        (forward, backward), identity = bases(terms), jnp.eye(others, dtype=dtype)
        space = WorkingSpace(
            [linear.basis, *forward, identity],
            [linear.inverse_basis, *backward, identity],
            linear.status,
        )
        space.tolerance = WIDE_TOLERANCE if marginal.is_wide and dtype == jnp.float64 else None
        geometry = Geometry(space, template, columns)
        if terms:
            geometry = scales.geometry_on(self.parameterisation, space, template, columns, cone)
        y = None if y is None else y.astype(dtype)
        return LMMLikelihood(
            find_start=start_from(init, template, find_start),
            model=self,
            density=Density(
                loglik=lambda *at: marginal.loglik(*at) + jnp.log(roots).sum(),
                expected_loglik=marginal.expected_loglik,
                steering=Steering.EXPECTED,
                agreement=Agreement.EXACT,
            ),
            geometry=geometry,
            y=y,
            x=design,
            weights=None,
            count=count,
            given_x=x,
            restriction=restriction,
            precisions=precisions if terms else None,
            quick_information=average_information if marginal.is_wide else None,
            marginal=marginal,
            terms=terms,
            roots=roots,
            moments=marginal.summarise(design, jnp.zeros(count, dtype) if y is None else y * roots),
        )

    def _check(self, y: PyTree, x: PyTree, weights: Array | None, count: int) -> None:
        if weights is not None:
            raise ValueError("A mixed model's rows are dependent, so it takes no `weights`.")
        if not eqx.is_array(x) or x.ndim != 2 or x.shape[1] == 0:
            raise ValueError("A mixed model's `x` must be the fixed effects' design matrix.")
        if y is not None and (not eqx.is_array(y) or y.ndim != 1):
            raise ValueError("A mixed model's `y` must be a vector.")
        if count != self._row_count:
            raise ValueError(
                f"The data have {count} rows, but the model's groups have {self._row_count}."
            )


class LMM(NormalModel):
    """A linear mixed model, y = Xβ + Σ Z b + ε, with normal random effects b and errors ε.

    `y` is a vector and `x` the fixed effects' design matrix. The parameters are `"beta"`,
    `"random"` (for each term, its covariance matrix's lower triangle, row by row) and
    `"residual"` (the variance of ε). An estimate with a singular covariance matrix has the status
    `BOUNDARY`.

    Args:
        random: A pair `(groups, design)` for each term: each row's level, and the columns of the
            effects that vary together over those levels, or None for an intercept. Terms are
            independent, and may be nested or crossed. They must be concrete arrays.
        parameterisation: The scale on which bias is reduced: `"covariance"`, `"cholesky"`, or
            `"correlation"` (variances and correlations). The residual variance is its own scale,
            and estimates are always variances and covariances.
        var_weights: Each row's precision, which divides the residual variance. Concrete too.
    """

    _inner: layout.Inner
    _outer: layout.Outer | None

    def __init__(
        self,
        random: Random,
        parameterisation: str = "covariance",
        *,
        var_weights: ArrayLike | None = None,
    ) -> None:
        self._set_terms(random, parameterisation, var_weights, row_count(random))
        self._inner, self._outer = layout.arrange(self._terms)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Arrange the terms again, since each format of pickles has its own arrangement."""
        inner, outer = layout.arrange(state["_terms"])
        kept = {name: state.get(name) for name in ("parameterisation", "_terms", "_roots")}
        vars(self).update(kept, _inner=inner, _outer=outer)

    @property
    def _row_count(self) -> int:
        return len(self._inner.codes)

    def _residual_template(self, dtype: DTypeLike) -> dict[str, Array]:
        return {"residual": jnp.ones((), dtype)}

    def _normal_rows(self, cone: Cone, dtype: DTypeLike) -> MarginalNormal:
        inner, outer = trees.cast((self._inner, self._outer), dtype)
        return MarginalNormal(inner, outer, cone)

    def _padded_layout(self, rows: int) -> dict[str, Any] | None:
        if self._outer and self._outer.linked.entries:
            return None
        return {
            "_inner": self._inner.padded(rows),
            "_outer": self._outer and self._outer.padded(rows),
        }
