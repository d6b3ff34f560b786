"""A density's functions for one unit, traced and cut at their linear predictors."""

from itertools import islice

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Var

from brjax.core.density import Density
from brjax.core.keys import as_key
from brjax.numerics import jaxprs, trees
from brjax.numerics.linear_cut import find_predictors
from brjax.numerics.rewriting import opened
from brjax.numerics.types import Eta, PyTree


class TracedDensity:
    """A density's functions for one unit, traced together so that they share their predictors."""

    def __init__(self, density: Density, theta: Array, y: PyTree, x: PyTree) -> None:
        def every(theta: Array, x: PyTree, randoms: dict[str, PyTree]) -> dict[str, PyTree]:
            samplers = {"quantile": density.quantile, "simulate": density.simulate}
            found = {"loglik": density.log_density(theta, randoms["loglik"], x)}
            return found | {name: f(randoms[name], theta, x) for name, f in samplers.items() if f}

        arguments = theta, x, {"loglik": y, "quantile": theta[0], "simulate": as_key()}
        nested, shapes = jax.make_jaxpr(every, return_shape=True)(*arguments)
        layout = jax.tree.structure(arguments)
        self._closed = opened(nested)
        jaxpr = self._closed.jaxpr
        self._theta, self._x, self._randoms = jax.tree.unflatten(layout, jaxpr.invars)
        self._outputs = jax.tree.unflatten(jax.tree.structure(shapes), jaxpr.outvars)
        self.cut = find_predictors(jaxpr, self._theta, jax.tree.leaves(self._randoms))
        self.count = sum(variable.aval.size for variable in self.cut)

    def sole_predictor(self) -> int | None:
        """Return the predictor through which alone `x` enters the log-likelihood, if any."""
        jaxpr, covariates = self._closed.jaxpr, jax.tree.leaves(self._x)
        after_cut = jaxprs.needed(jaxpr, [self._outputs["loglik"]], self.cut)
        read = {
            variable for equation in after_cut for variable in jaxprs.variables(equation.invars)
        }
        varying = jaxprs.reached(jaxpr, covariates)
        is_varying = np.repeat([v in varying for v in self.cut], [v.aval.size for v in self.cut])
        if is_varying.sum() != 1 or read.intersection(covariates):
            return None
        return int(is_varying.argmax())

    def affine(self, x: PyTree, like: Array | jax.ShapeDtypeStruct) -> tuple[Array, Array]:
        """The predictors' slopes in θ, and their values at zero."""
        return jax.jacrev(lambda at: (self.predictors(at, x),) * 2, has_aux=True)(trees.zeros(like))

    def predictors(self, theta: Array, x: PyTree) -> Array:
        known = {self._theta: theta} | _values(self._x, x)
        return jnp.concatenate([*map(jnp.ravel, jaxprs.replay(self._closed, known, self.cut))])

    def evaluate(self, name: str, eta: Eta, x: PyTree, random: PyTree) -> PyTree:
        entries, known = iter(eta), {}
        for variable in self.cut:
            own = list(islice(entries, variable.aval.size))
            known[variable] = (own[0] if len(own) == 1 else jnp.stack(own)).reshape(
                variable.aval.shape
            )
        known |= _values(self._x, x) | _values(self._randoms[name], random)
        outputs, layout = jax.tree.flatten(self._outputs[name])
        results = jaxprs.replay(self._closed, known, outputs)
        return jax.tree.unflatten(layout, list(map(jnp.asarray, results)))


def _values(variables: PyTree, values: PyTree) -> dict[Var, Array]:
    pairs = zip(jax.tree.leaves(variables), jax.tree.leaves(values), strict=True)
    return {v: a if a.dtype == v.aval.dtype else a.astype(v.aval.dtype) for v, a in pairs}
