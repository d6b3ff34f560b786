"""The quantities that a study reports: the parameters, and then functions of them."""

from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from brjax.core.estimates.corrections import read_kind
from brjax.core.estimates.estimate import Estimate
from brjax.core.focus import focused
from brjax.core.likelihood import Likelihood
from brjax.core.messages.mistakes import guarded
from brjax.core.method import Method
from brjax.numerics import trees
from brjax.numerics.rewriting import detached
from brjax.numerics.types import PyTree

_FORWARD_LIMIT = 256
"""Forward derivatives keep an estimand's infinite slopes to itself, but take a pass a parameter."""


class Estimands(eqx.Module):
    """Named functions of the parameters."""

    functions: tuple[Callable[[PyTree], PyTree], ...]
    labels: tuple[str, ...] = eqx.field(static=True)
    correct: str | None = eqx.field(static=True)

    def __init__(
        self, given: Mapping[str, Callable[[PyTree], PyTree]] | None, correct: object
    ) -> None:
        given = {} if given is None else given
        if not isinstance(given, Mapping) or not all(map(callable, given.values())):
            raise TypeError("`estimands` must be a dict from names to functions of the parameters.")
        self.functions, self.labels = tuple(given.values()), tuple(map(str, given))
        self.correct = read_kind(correct)
        if self.correct and not given:
            raise ValueError("`correct` is for `estimands`, and there are none.")

    def names(self, truth: PyTree) -> list[str]:
        shapes = jax.eval_shape(self._evaluate, truth, trees.flat_on_host(truth).astype(float))
        pairs = zip(self.labels, shapes, strict=True)
        return [name for label, shape in pairs for name in trees.names({label: shape})]

    def appended(self, truth: PyTree, params: Array) -> Array:
        """The flat parameters, followed by the estimands. `truth` gives the parameters' shapes."""
        return ravel_pytree([params, *self._evaluate(truth, params)])[0]

    def with_errors(
        self, truth: PyTree, params: Array, errors: Array, cov: Array | None
    ) -> tuple[Array, Array]:
        """`appended`, and standard errors by the delta method.

        That of a function of several parameters is NaN unless `cov` has them all.
        """
        if not self.functions:
            return params, errors
        jacobian = jax.jacfwd if len(params) <= _FORWARD_LIMIT else jax.jacrev
        slopes = jacobian(lambda at: ravel_pytree(self._evaluate(truth, at))[0])(params)
        used, known = slopes != 0, 0 if cov is None else len(cov)
        alone = jnp.sum(jnp.where(used, abs(slopes) * errors, 0), 1)
        unknown = jnp.any(used & (~jnp.isfinite(errors) | (jnp.arange(len(params)) >= known)), 1)
        first = slopes[:, :known]
        variances = 0 if cov is None else jnp.sum(first @ jnp.nan_to_num(cov) * first, 1)
        joint = jnp.where(unknown, jnp.nan, jnp.sqrt(jnp.maximum(variances, 0)))
        own = jnp.where(used.sum(1) > 1, joint, alone)
        failed = jnp.isnan(params).all()
        found = self.appended(truth, params), jnp.concatenate([errors, own])
        return jax.tree.map(lambda values: jnp.where(failed, jnp.nan, values), found)

    def corrected(
        self, truth: PyTree, method: Method, likelihood: Likelihood, found: Estimate
    ) -> Estimate:
        """The estimate of the estimands, flat."""

        def values(params: PyTree) -> Array:
            return ravel_pytree(self._evaluate(truth, ravel_pytree(params)[0]))[0]

        if found.cov is None:
            raise ValueError("`correct` needs each estimate's covariance, and there is none.")
        return focused(self.correct, method, likelihood, found, values)

    def _evaluate(self, truth: PyTree, flat: Array) -> list[PyTree]:
        def as_floats(tree: PyTree) -> PyTree:
            return jax.tree.map(lambda leaf: jnp.asarray(leaf, flat.dtype), tree)

        params = ravel_pytree(as_floats(truth))[1](flat)
        return [
            as_floats(detached(guarded(f"estimands[{label!r}]", function, "params"))(params))
            for label, function in zip(self.labels, self.functions, strict=True)
        ]
