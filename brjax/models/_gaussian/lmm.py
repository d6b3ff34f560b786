"""The linear mixed model of the array layer."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag

from brjax.core.density import Density
from brjax.core.linear_space import LinearSpace
from brjax.core.model import Model, like_template, working_precision
from brjax.models._gaussian import layout, scales
from brjax.models._gaussian.marginal import Marginal
from brjax.models._gaussian.problem import MixedProblem, WorkingSpace, find_start
from brjax.numerics import trees
from brjax.numerics.cone import Cone, pack, triangle, unpack
from brjax.numerics.linalg import Whitening


class LMM(Model):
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
    """

    parameterisation: str = eqx.field(static=True)
    _terms: tuple[layout.Term, ...]
    _inner: layout.Inner
    _outer: layout.Outer | None
    _finds_start: ClassVar[bool] = True

    def __init__(
        self, random: Sequence[tuple[Any, Any]], parameterisation: str = "covariance"
    ) -> None:
        if parameterisation not in scales.PARAMETERISATIONS:
            raise ValueError(
                f"`parameterisation` must be one of {scales.PARAMETERISATIONS}, "
                f"not {parameterisation!r}."
            )
        if not len(random) or any(not isinstance(t, tuple | list) or len(t) != 2 for t in random):
            raise ValueError("`random` must list one or more pairs (groups, design).")
        self.parameterisation = parameterisation
        self._terms = tuple(layout.make_term(*t, f"`random[{i}]`") for i, t in enumerate(random))
        if len({len(term.codes) for term in self._terms}) > 1:
            raise ValueError("The terms of `random` have different numbers of rows.")
        self._inner, self._outer = layout.arrange(self._terms)
        self.loglik = self.expected_loglik = self.simulate = self.quantile = None
        self.support = self.nodes = None

    def _bind(self, y: Any, x: Any, init: Any, weights: Array | None, count: int) -> MixedProblem:
        self._check(y, x, weights, count)
        dtype = working_precision(y, x, init)
        terms, inner, outer = jax.tree.map(
            lambda leaf: jnp.asarray(leaf, dtype if trees.is_float(leaf) else None),
            (self._terms, self._inner, self._outer),
        )
        template = {
            "beta": jnp.zeros(x.shape[1], dtype),
            "random": [jnp.zeros(triangle(term.size), dtype) for term in terms],
            "residual": jnp.ones((), dtype),
        }
        flat, unravel = ravel_pytree(template if init is None else like_template(init, template))
        sizes = tuple(term.size for term in terms)
        cone = Cone(x.shape[1], sizes, _residual, scales.is_curved(self.parameterisation, sizes))
        linear, marginal = LinearSpace([x.astype(dtype)], None), Marginal(inner, outer, cone)
        space, design = _space(linear, terms), linear.designs[0]
        y = None if y is None else y.astype(dtype)
        return MixedProblem(
            model=self,
            density=Density(
                loglik=marginal.loglik,
                expected_loglik=marginal.expected_loglik,
                scoring=True,
                verified=True,
                independent=False,
            ),
            space=space,
            y=y,
            x=design,
            weights=None,
            count=count,
            template=template,
            unravel=unravel,
            find_start=find_start if init is None else lambda problem: problem.position(flat),
            given_x=x,
            key=jax.random.key(0),
            cone=cone,
            scale=scales.scale_of(self.parameterisation, cone, space),
            coefficients=x.shape[1],
            marginal=marginal,
            terms=terms,
            moments=marginal.summarise(design, jnp.zeros(count, dtype) if y is None else y),
        )

    def _check(self, y: Any, x: Any, weights: Array | None, count: int) -> None:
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


def _space(linear: LinearSpace, terms: tuple[layout.Term, ...]) -> WorkingSpace:
    def congruence(basis: Array) -> Array:
        """The matrix of Σ ↦ basis Σ basisᵀ, on packed vectors."""
        axes = unpack(jnp.eye(triangle(len(basis)), dtype=basis.dtype), len(basis))
        return pack(basis @ axes @ basis.T).T

    forward, backward = [linear.basis], [linear.inverse_basis]
    for term in terms:
        roots = pack(np.ones((term.size, term.size), term.basis.dtype))
        forward.append(congruence(term.basis) / roots[:, None])
        backward.append(congruence(jnp.linalg.inv(term.basis)) * roots)
    one = jnp.ones((1, 1), terms[0].basis.dtype)
    basis = block_diag(*forward, one)
    space = WorkingSpace(len(basis), Whitening(basis, block_diag(*backward, one), one[0, 0]))
    space.status = linear.status
    return space
