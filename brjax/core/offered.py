"""What another library's distribution objects offer a `Model`."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.density import is_whole
from brjax.core.keys import as_key
from brjax.core.messages.mistakes import Mistake, guarded
from brjax.core.runtime.traces import Recorded
from brjax.numerics.types import PyTree

_NAMED = {(-np.inf, np.inf): "real", (0, np.inf): "positive", (0, 1): "unit"}
_MOST_LISTED = 128


class Functions(eqx.Module):
    """A `Model`'s functions, from the object that `make(theta, x)` returns."""

    make: Callable[[PyTree, PyTree], Any]

    def distribution(self, theta: PyTree, x: PyTree) -> Any:
        found = guarded("from_distribution", self.make, "theta", "x")(theta, x)
        if not hasattr(found, "log_prob"):
            raise Mistake(
                "The function given to `from_distribution` must return an object with `log_prob` "
                f"and `sample`, not a {type(found).__name__}."
            )
        return found

    def loglik(self, theta: PyTree, y: PyTree, x: PyTree) -> Array:
        found = self.distribution(theta, x)
        shape = (*getattr(found, "batch_shape", ()), *getattr(found, "event_shape", ()))
        if eqx.is_array(y) and np.prod(shape, dtype=int) > y.size:
            raise Mistake(
                f"The distribution has the shape {shape}, but one unit's response has {y.shape}. "
                "The function gets one unit's `x`, and must return that unit's distribution."
            )
        if is_discrete(found) and eqx.is_inexact_array(y):
            y += jax.lax.stop_gradient(jnp.where(is_whole(y), jnp.round(y) - y, 0))
        if _listed(found) is not None and len(_listed(found)) > 2:  # these may index by it
            y = y.astype(int)
        height = jnp.sum(found.log_prob(y))
        if callable(support := _support(found)) and not _is_fixed(support):
            height = jnp.where(jnp.all(support(y)), height, -jnp.inf)
        # Outside its parameters' range a density may still be finite, as Γ is below zero.
        for name, constraint in (getattr(found, "arg_constraints", None) or {}).items():
            if name in vars(found) and _limits(constraint) != (-np.inf, np.inf):
                height = jnp.where(jnp.all(constraint(vars(found)[name])), height, jnp.nan)
        return height

    def simulate(self, key: Array, theta: PyTree, x: PyTree) -> PyTree:
        sample = self.distribution(theta, x).sample
        return sample(seed=key) if "seed" in inspect.signature(sample).parameters else sample(key)

    def quantile(self, u: Array, theta: PyTree, x: PyTree) -> Array:
        return self.distribution(theta, x).icdf(u)

    def offered(self, theta: PyTree, x: PyTree, given: Any) -> dict[str, Any]:
        """The arguments of `Model`, with any support that is `given`.

        Draws by inversion come first, since they move smoothly.
        """
        found = self.distribution(theta, x)
        has_sampler = hasattr(found, "sample")
        drawn = _result_shapes(self.simulate, as_key(), theta, x) if has_sampler else 0.0
        if not jax.tree_util.all_leaves([drawn]) or np.ndim(drawn):
            is_normal = "MultivariateNormal" in type(found).__name__
            support = given or ("real" if is_normal else None)
            return {"support": support, "simulate": Recorded(self.simulate)}
        support = given or _named(found)
        if not is_discrete(found) and _has_quantile(self, theta, x):
            return {"support": support, "quantile": Recorded(self.quantile)}
        if support is None and _support(found) is None:
            return {"simulate": Recorded(self.simulate) if has_sampler else None}
        return {"support": support or "real"}


def _result_shapes(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Unlike `jax.eval_shape`, this keeps none of the user's arrays: see `jaxprs.traced`."""
    return jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)[1]


def _has_quantile(methods: Functions, theta: PyTree, x: PyTree) -> bool:
    try:
        _result_shapes(methods.quantile, jnp.ravel(jax.tree.leaves(theta)[0])[0], theta, x)
    except (AttributeError, NotImplementedError, ImportError):  # the last for an optional package
        return False
    return True


def _support(distribution: Any) -> Any:
    try:
        return distribution.support
    except (AttributeError, NotImplementedError):
        return None


def is_discrete(distribution: object) -> bool:
    return bool(getattr(_support(distribution), "is_discrete", False))


def _limits(constraint: Any) -> tuple[Any, Any] | None:
    """None if they depend on the parameters or the covariates."""
    ends = getattr(constraint, "lower_bound", -np.inf), getattr(constraint, "upper_bound", np.inf)
    if any(isinstance(end, jax.core.Tracer) or np.size(end) != 1 for end in ends):
        return None
    return float(np.ravel(ends[0])[0]), float(np.ravel(ends[1])[0])


def _is_fixed(support: object) -> bool:
    """Whether it is one of the named supports, so that no rule has a point outside it."""
    return _limits(support) in _NAMED


def _listed(distribution: Any) -> Any:
    support = _support(distribution)
    if not is_discrete(distribution) or getattr(support, "event_dim", 0) > 0:
        return None
    if "boolean" in type(support).__name__.lower():
        return [0, 1]
    limits = _limits(support)
    if limits is None or not 0 < limits[1] - limits[0] <= _MOST_LISTED:
        return None
    return list(range(int(limits[0]), int(limits[1]) + 1))


def _named(distribution: Any) -> Any:
    """As `Model`'s `support`, or None."""
    if (support := _support(distribution)) is None or isinstance(support, str | list | tuple):
        return support
    if is_discrete(distribution):
        return _listed(distribution) or "counts"
    return _NAMED.get(_limits(support))  # type: ignore[arg-type]
