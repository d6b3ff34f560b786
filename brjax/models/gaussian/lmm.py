"""The linear mixed model of the array layer."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from brjax.core.density import Agreement, Density, Steering
from brjax.core.method import Method
from brjax.core.model import BuiltInModel, start_from, working_precision
from brjax.core.spaces import padding
from brjax.core.spaces.base import WorkingSpace
from brjax.core.spaces.linear import LinearSpace
from brjax.latent import scales
from brjax.latent.linked import WIDE_TOLERANCE
from brjax.latent.terms import Term, bases, make_terms
from brjax.methods.reml import REML
from brjax.models.gaussian import layout
from brjax.models.gaussian.likelihood import (
    LMMLikelihood,
    average_information,
    find_start,
    precisions,
    restriction,
)
from brjax.models.gaussian.marginal import MarginalNormal
from brjax.numerics import trees
from brjax.numerics.cone import Cone, triangle
from brjax.numerics.types import AnyArray, PyTree


class LMM(BuiltInModel):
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

    parameterisation: str = eqx.field(static=True)
    _terms: tuple[Term, ...]
    _inner: layout.Inner
    _outer: layout.Outer | None
    _roots: AnyArray | None = eqx.field(default=None, kw_only=True)
    """Of the precisions. Rows are multiplied by them, which makes their variances equal."""

    f_kinds: ClassVar[tuple[str, ...]] = ("satterthwaite", "kenward_roger")

    def __init__(
        self,
        random: Sequence[tuple[ArrayLike, ArrayLike | None]],
        parameterisation: str = "covariance",
        *,
        var_weights: ArrayLike | None = None,
    ) -> None:
        self.parameterisation, self._roots = scales.checked(parameterisation), None
        if var_weights is not None:
            given, rows = np.asarray(var_weights, float), len(make_terms(random)[0].codes)
            if given.shape != (rows,) or not np.all(np.isfinite(given) & (given > 0)):
                raise ValueError(f"`var_weights` must be {rows} positive numbers.")
            self._roots = roots = np.sqrt(given)
            random = [
                (groups, roots[:, None] * np.reshape(1 + 0 * roots if z is None else z, (rows, -1)))
                for groups, z in random
            ]
        self._terms = make_terms(random)
        self._inner, self._outer = layout.arrange(self._terms)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Arrange the terms again, since each format of pickles has its own arrangement."""
        inner, outer = layout.arrange(state["_terms"])
        kept = {name: state.get(name) for name in ("parameterisation", "_terms", "_roots")}
        vars(self).update(kept, _inner=inner, _outer=outer)

    def _for_rows(self, rows: np.ndarray) -> None:
        return None

    def padded(
        self, method: Method, y: PyTree, x: PyTree, weights: np.ndarray | None
    ) -> tuple[PyTree, ...]:
        if method.count_copies() or (self._outer and self._outer.linked.entries):
            return self, y, x, weights
        size = padding.padded_rows(len(y))
        model = trees.with_fields(
            self,
            _terms=tuple(term.padded(size) for term in self._terms),
            _inner=self._inner.padded(size),
            _outer=self._outer and self._outer.padded(size),
            _roots=jax.tree.map(lambda a: np.append(a, np.ones(size - len(a))), self._roots),
        )
        return model, padding.with_zeros(y, size), padding.with_zeros(x, size), weights

    def objectives(self) -> dict[str, Method]:
        curved = scales.is_curved(self.parameterisation, tuple(term.size for term in self._terms))
        return {} if curved else {"mean": REML()}

    def _bind(
        self, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, count: int
    ) -> LMMLikelihood:
        self._check(y, x, weights, count)
        dtype = working_precision(y, x, init)
        terms, inner, outer = trees.cast((self._terms, self._inner, self._outer), dtype)
        template = {
            "beta": jnp.zeros(x.shape[1], dtype),
            "random": [jnp.zeros(triangle(term.size), dtype) for term in terms],
            "residual": jnp.ones((), dtype),
        }
        sizes = tuple(term.size for term in terms)
        cone = Cone(x.shape[1], sizes, _residual, scales.is_curved(self.parameterisation, sizes))
        roots = jnp.ones(count, dtype) if self._roots is None else jnp.asarray(self._roots, dtype)
        linear = LinearSpace([x.astype(dtype) * roots[:, None]], None)
        marginal = MarginalNormal(inner, outer, cone)
        (forward, backward), one = bases(terms), jnp.ones((1, 1), dtype)
        space = WorkingSpace(
            [linear.basis, *forward, one], [linear.inverse_basis, *backward, one], linear.status
        )
        design, is_wide = linear.designs[0], outer is not None and outer.linked.is_wide
        space.tolerance = WIDE_TOLERANCE if is_wide and dtype == jnp.float64 else None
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
            geometry=scales.geometry_on(self.parameterisation, space, template, x.shape[1], cone),
            y=y,
            x=design,
            weights=None,
            count=count,
            given_x=x,
            restriction=restriction,
            precisions=precisions,
            quick_information=average_information if is_wide else None,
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
        if count != len(self._inner.codes):
            raise ValueError(
                f"The data have {count} rows, but `random` has {len(self._inner.codes)}."
            )


def _residual(position: Array) -> Array:
    return position[-1]
