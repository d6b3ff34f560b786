"""K's derivatives at every unit, from a function that gives them at one.

Where a density differs between units through one predictor alone, they are smooth functions of that
predictor, and are interpolated. What is interpolated is the logarithm of each score's standard
deviation, and the derivatives in units of those. So every error is a relative one, and for a
location family, on the scale of the response or of its logarithm, the first few points are enough.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.density import CONTINUOUS, Density
from brjax.core.expectations.moments import Derivatives
from brjax.core.expectations.rules import Rule
from brjax.core.spaces.base import Space, Units
from brjax.numerics import interpolation, trees
from brjax.numerics.implicit import close, result_shapes
from brjax.numerics.types import PyTree

_TOLERANCES = {np.float64: (1e-6, 1e-5), np.float32: (1e-4, 1e-3)}
"""For the lower derivatives, and for the third. An estimate's error is the last times its bias."""


class Tabulated(NamedTuple):
    """K's derivatives, with any axis over the units last."""

    derivatives: Derivatives
    passed: Array
    """Whether the rules that gave them passed their checks."""


AtUnit = Callable[[Array, PyTree], Tabulated]
"""`(η, datum)`, where the datum begins with y and x."""


def tabulate(at_unit: AtUnit, space: Space, units: Units, rule: Rule) -> Tabulated:
    if rule.density.sole_predictor is None:
        return unit_by_unit(at_unit, space, units)
    return interpolated(at_unit, units, rule.density)


def unit_by_unit(at_unit: AtUnit, space: Space, units: Units) -> Tabulated:
    derivatives, passed = space.each(at_unit, units)
    passed = passed if units.weights is None else passed | (units.weights == 0)
    return Tabulated(units_last(derivatives), passed.all())


def units_last(derivatives: Derivatives) -> Derivatives:
    return jax.tree.map(lambda values: jnp.moveaxis(values, 0, -1), derivatives)


def interpolated(at_unit: AtUnit, units: Units, density: Density) -> Tabulated:
    """Return the derivatives at every unit, for a density that has a `sole_predictor`."""
    (eta, data, weights, _), sole = units, density.sole_predictor
    assert sole is not None
    at_unit = close(at_unit, eta[:, 0], trees.take(data, 0))
    shapes = result_shapes(at_unit, eta[:, 0], trees.take(data, 0)).derivatives
    orders, sizes = list(shapes), [len(eta), *(shape.size for shape in shapes.values())]
    is_sole = np.arange(len(eta)) == sole
    # If these were constants, the compiler would work out their `argmax` itself, which is slow.
    is_used = trees.stored(jnp.ones(eta.shape[1], bool)) if weights is None else weights != 0
    offsets = jnp.zeros_like(eta[sole]) + density.offset(data[1])
    is_on_line = jnp.isfinite(offsets)
    offsets = jnp.where(is_on_line, offsets, 0)

    def at_site(unit: Array, argument: Array) -> tuple[Array, Array]:
        moved = jnp.where(is_sole, argument - offsets[unit], eta[:, unit])
        derivatives, passed = at_unit(moved, trees.take(data, unit))
        deviations = jnp.sqrt(jnp.diagonal(derivatives[1, 1]))
        # A unit without information keeps its zeros.
        deviations = jnp.where(deviations > 0, deviations, 1)
        scaled = [derivatives[order] / _scale(deviations, order) for order in orders]
        return jnp.concatenate([jnp.log(deviations), *map(jnp.ravel, scaled)]), passed

    low, high = _TOLERANCES[eta.dtype.type]
    tolerances = np.repeat([low, *(high if sum(order) == 3 else low for order in orders)], sizes)
    may_differ = np.isin(np.arange(len(eta)), (sole, *density.locations))
    is_constant = (eta == eta[:, jnp.argmax(is_used), None]) | may_differ[:, None]
    table, passed = interpolation.at_every_unit(
        jax.vmap(at_site),
        eta[sole] + offsets,
        is_used,
        tolerances.astype(eta.dtype),
        jnp.all((is_constant & is_on_line) | ~is_used),
        _is_location_family(density, units, sole, is_used),
    )
    log_deviations, *parts = jnp.split(table, np.cumsum(sizes)[:-1])
    deviations = jnp.exp(log_deviations)
    derivatives = {
        order: part.reshape(*shapes[order].shape, -1) * _scale(deviations, order)
        for order, part in zip(orders, parts, strict=True)
    }
    return Tabulated(derivatives, passed)


def _is_location_family(density: Density, units: Units, sole: int, is_used: Array) -> Array:
    """Tell whether the predictor only shifts the density along its line, at every response."""
    if density.support not in CONTINUOUS or density.atoms:
        return jnp.zeros((), bool)
    reference = units.eta[:, jnp.argmax(is_used)]
    y, x, *_ = units.data
    # The three cases are the first axis, so that the loop over the units is the innermost.
    shifts = np.array([[0], [1], [-1]], reference.dtype) * (reference[sole] - units.eta[sole])
    etas = jnp.where(np.reshape([True, False, False], (3, 1, 1)), units.eta, reference[:, None])
    heights = jax.vmap(lambda eta, x, z: density.on_line(eta, x)(z), (1, 0, 0))
    own, *shifted = jax.vmap(heights, (0, None, 0))(etas, x, jax.vmap(density.to_line)(y) + shifts)
    agrees = abs(jnp.stack(shifted) - own) < jnp.finfo(own.dtype).eps ** 0.5 * (1 + abs(own))
    return jnp.any(jnp.all(agrees | ~is_used, 1))


def _scale(deviations: Array, order: tuple[int, int]) -> Array:
    """Return the natural size of the derivatives of this order. Those of (2, 0) are a diagonal."""
    if order == (2, 0):
        return deviations**2
    axis = -deviations.ndim
    return reduce(
        lambda scale, _: jnp.expand_dims(scale, axis) * deviations,
        range(sum(order) - 1),
        deviations,
    )
