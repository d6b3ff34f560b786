"""A user's log-likelihood as a function of a few linear predictors, found from its trace."""

from dataclasses import replace
from itertools import islice

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Var

from brjax.core.density import Density
from brjax.core.expectations.table import FEW_PREDICTORS
from brjax.core.keys import NotRandom, as_key
from brjax.core.spaces.base import Form, Units
from brjax.core.spaces.linear import LinearSpace
from brjax.numerics import jaxprs, linalg, trees
from brjax.numerics.linear_cut import find_predictors
from brjax.numerics.status import Status, require
from brjax.numerics.types import Eta, PyTree

_DESIGN_ELEMENTS = 2**24


class PredictorSpace(LinearSpace):
    """Each predictor has a design with a column for every parameter."""

    vectorises = True

    def __init__(self, designs: list[Array], whitening: linalg.Whitening | None = None) -> None:
        size = designs[0].shape[1]
        self.basis = self.inverse_basis = jnp.eye(size, dtype=designs[0].dtype)
        if whitening is not None:
            self.basis, self.inverse_basis = whitening.basis, whitening.inverse
            designs = [design @ self.basis for design in designs]
        self.designs, self.blocks = designs, [slice(0, size)] * len(designs)
        self.width, self.status = len(designs) ** 2, require(True, Status.SINGULAR)

    def whitened(self, whitening: linalg.Whitening) -> "PredictorSpace":
        return PredictorSpace(self.designs, whitening)

    def matrix(self, form: Form, units: Units) -> Array:
        tensor = self._weighted(form, units, 2)
        return sum(self._gram(a, b, tensor[a, b]) for a, b in np.ndindex(tensor.shape[:2]))  # type: ignore[return-value]

    def _pull_back(self, values: Array) -> Array:
        return sum(self._column_sums(a, own) for a, own in enumerate(values))  # type: ignore[return-value]


def in_predictors(
    density: Density, theta: Array, y: PyTree, x: PyTree, weights: Array | None
) -> tuple[Density, PredictorSpace, PyTree] | None:
    """The density in its predictors, their space, and its new `x`; or None if they are many.

    The new `x` is the old one, and each predictor's value at θ = 0.
    """
    if density.loglik is None or density.expected_loglik is not None or not jax.tree.leaves(x):
        return None
    if not density.holds_its_responses(y, theta.dtype):
        return None
    try:
        trace = TracedDensity(density, theta, trees.take(y, 0), trees.take(x, 0))
    except NotRandom:  # it is raised again if the method draws
        return None
    elements, limit = trace.count * trees.length(x) * len(theta), 8 * trees.size(x)
    if not 0 < trace.count <= FEW_PREDICTORS or elements > max(_DESIGN_ELEMENTS, limit):
        return None
    designs, offsets = jax.vmap(lambda one: trace.affine(one, theta), out_axes=(1, 0))(x)
    if weights is not None:
        designs = jnp.where((weights[:, None] == 0) & ~jnp.isfinite(designs), 0, designs)

    def loglik(eta: Array, y: PyTree, x: PyTree) -> Array:
        return trace.evaluate("loglik", eta, x, y)

    narrow = replace(
        density,
        loglik=loglik,
        entrywise=loglik,
        quantile=density.quantile and (lambda u, eta, x: trace.evaluate("quantile", eta, x, u)),
        simulate=density.simulate and (lambda key, eta, x: trace.evaluate("simulate", eta, x, key)),
    )
    return narrow, PredictorSpace(list(designs)), (x, offsets)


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
        self._closed = jaxprs.flattened(nested, lambda _: False)
        jaxpr = self._closed.jaxpr
        self._theta, self._x, self._randoms = jax.tree.unflatten(layout, jaxpr.invars)
        self._outputs = jax.tree.unflatten(jax.tree.structure(shapes), jaxpr.outvars)
        self.cut = find_predictors(jaxpr, self._theta, jax.tree.leaves(self._randoms))
        self.count = sum(variable.aval.size for variable in self.cut)
        self.types = {
            name: (jax.tree.map(lambda own: own.aval, self._randoms[name]), result)
            for name, result in shapes.items()
        }
        """Of each function's response, probability or key, and of its result."""

    def affine(self, x: PyTree, like: Array | jax.ShapeDtypeStruct) -> tuple[Array, Array]:
        """The predictors' slopes in θ, and their values at zero."""
        return jax.jacrev(lambda at: (self.predictors(at, x),) * 2, has_aux=True)(trees.zeros(like))

    def predictors(self, theta: Array, x: PyTree) -> Array:
        known = {self._theta: theta} | _values(self._x, x)
        return jnp.concatenate([*map(jnp.ravel, jaxprs.replay(self._closed, known, self.cut, {}))])

    def evaluate(self, name: str, eta: Eta, covariates: PyTree, random: PyTree) -> PyTree:
        x, offsets = covariates
        entries, known = (eta[a] + offsets[a] for a in range(len(offsets))), {}
        for variable in self.cut:
            own = list(islice(entries, variable.aval.size))
            known[variable] = (own[0] if len(own) == 1 else jnp.stack(own)).reshape(
                variable.aval.shape
            )
        return self._replay(name, known, x, random)

    def evaluate_plainly(self, name: str, theta: Array, x: PyTree, random: PyTree) -> PyTree:
        return self._replay(name, {self._theta: theta}, x, random)

    def _replay(self, name: str, known: dict[Var, Array], x: PyTree, random: PyTree) -> PyTree:
        known |= _values(self._x, x) | _values(self._randoms[name], random)
        outputs, layout = jax.tree.flatten(self._outputs[name])
        results = jaxprs.replay(self._closed, known, outputs, {})
        return jax.tree.unflatten(layout, list(map(jnp.asarray, results)))


def _values(variables: PyTree, values: PyTree) -> dict[Var, Array]:
    pairs = zip(jax.tree.leaves(variables), jax.tree.leaves(values), strict=True)
    return {v: a if a.dtype == v.aval.dtype else a.astype(v.aval.dtype) for v, a in pairs}
