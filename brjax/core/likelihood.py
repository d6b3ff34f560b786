"""A model bound to data: all that an estimator sees."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from brjax.core import expectations, sampling
from brjax.core.density import Density
from brjax.core.scale import Scale
from brjax.core.spaces import Space, Units
from brjax.numerics import trees
from brjax.numerics.chunks import chunk_size
from brjax.numerics.cone import Cone
from brjax.numerics.status import Status, first_failure, require

_DRAW_ELEMENTS = 2**19


class Completion(NamedTuple):
    """A model's random effects as missing data."""

    loglik: Callable[[Array, Array], Array]
    """`(position, effects)`: the log density of the data and the effects together."""
    mode: Callable[[Array], Array]
    """The effects' conditional mode at a position."""
    sampler: Callable[[Array], Callable[[Array, Array], tuple[Array, Array]]]
    """At a position, `(key, effects) -> (effects, acceptance rate)`: a Markov chain's step."""


@dataclass(frozen=True)
class Likelihood:
    model: Any
    """For the estimators that belong to one kind of model."""
    density: Density
    space: Space
    y: Any
    x: Any
    """What `density` takes beside η: for a linear space, not the designs."""
    weights: Array | None
    count: int
    """Of units."""
    template: Any
    """A pytree shaped like the parameters."""
    unravel: Callable[[Array], Any]
    find_start: Callable[["Likelihood"], Array]
    given_x: Any
    """The caller's `x`, for the caller's own functions."""
    key: Array
    fallback: bool = False
    """Whether to compile Broyden's method for fits that stall."""
    tidy: bool = False
    """Whether the units of weight zero are as sound as the others, as padding is."""
    cone: Cone | None = None
    """The parameters that are covariance matrices, whose estimates may be singular."""
    scale: Scale | None = None
    coefficients: int | None = None
    """How many of the leading parameters are regression coefficients, if the rest are not."""
    linear_gaussian: bool = False
    """Whether the data are normal, with a mean that is linear in the coefficients."""
    complete: Callable[["Likelihood"], Completion] | None = None

    @classmethod
    def built_in(
        cls, template: dict[str, Any], init: Any, own_start: Callable[[Any], Array], **fields: Any
    ) -> Self:
        """Of a model that knows its parameters, and without `init` finds its own start."""
        flat, unravel = ravel_pytree(template if init is None else like_template(init, template))
        start = own_start if init is None else lambda likelihood: likelihood.position(flat)
        key = jax.random.key(0)
        return cls(template=template, unravel=unravel, find_start=start, key=key, **fields)

    def replace(self, **changes: Any) -> "Likelihood":
        return replace(self, **changes)

    def for_batches(self) -> "Likelihood":
        return self.replace(space=self.space.for_batches())

    @property
    def size(self) -> int:
        """The number of parameters."""
        return trees.size(self.template)

    @property
    def leading(self) -> int:
        """The number of parameters that are not some stratum's own."""
        return self.space.leading or self.size

    @property
    def is_plain(self) -> bool:
        return self.cone is None and self.space.leading is None

    def require_no_strata(self, subject: str) -> None:
        if self.space.leading is not None:
            raise ValueError(
                f"{subject} cannot be used with a parameter for each stratum. "
                "Use method='mean', 'median', 'modified_profile' or 'ib'."
            )

    @property
    def dtype(self) -> Any:
        return jax.tree.leaves(self.template)[0].dtype

    def chunk(self, copies: int = 1) -> int:
        """How many replicates to fit together, if each holds so many copies of the data."""
        points = 1 if self.density.costly else expectations.rule_size(self.density)
        return chunk_size(copies * max(self.count * self.space.width * points, self.leading**2))

    @property
    def expectation_copies(self) -> int:
        """How many times more memory than `chunk` allows for its expectations take."""
        return expectations.rule_size(self.density) if self.density.costly else 1

    @property
    def is_monte_carlo(self) -> bool:
        """Whether expectations are means over draws."""
        return expectations.is_monte_carlo(self.density)

    def expected_units(self, units: Units, anchor: Array) -> Units:
        """The units, with what their expectations need. Draws are made at the anchor."""
        if self.density.expected_loglik is not None:
            return units
        eta = self.units(anchor).eta if self.is_monte_carlo else units.eta
        keys = jax.random.split(jax.random.fold_in(self.key, 0), self.count)
        rules = self.space.each(
            lambda e, d: expectations.make_rule(self.density, e, *d), eta, (*units.data, keys)
        )
        rules = self.space.each(
            lambda e, d: expectations.tabulate(self.density, e, *d),
            units.eta,
            (units.data[1], rules),
        )
        return units._replace(data=(*units.data, rules))

    def softened(self, share: float) -> "Likelihood":
        """With a share of the opposite binary response, so that estimates are finite."""
        density, opposite = self.density, self.density.opposite
        assert opposite is not None

        # Unlike a fractional y, this suits any way of writing the log-likelihood.
        def kernel(eta: Array, y: Any, x: Any) -> Array:
            other = density.objective(eta, opposite(y, x), x)
            return (1 - share) * density.objective(eta, y, x) + share * other

        return self.replace(density=replace(density, kernel=kernel))

    def is_unbounded(self) -> Array | bool:
        """Whether the likelihood has no maximum, though its approximation may have one."""
        return False

    def accuracy(self, position: Array) -> Array:
        """A status: whether the log-likelihood can be trusted at an estimate."""
        return require(True, Status.COARSE_GRID)

    def skovgaard(self, estimate: Array) -> Callable[[Array], Array] | None:
        """θ ↦ the slope of K(θ, θ₀) in θ₀ at the estimate, if the density's K holds only nearby."""
        return None

    def draw_chunk(self) -> int:
        """How many data sets to draw together. They share the tables that invert a density."""
        return max(1, _DRAW_ELEMENTS // self.count)

    def start(self) -> Array:
        return jax.lax.stop_gradient(self.find_start(self))

    def clip(self, position: Array) -> Array:
        return position if self.cone is None else self.cone.clip(position)

    def to_scale(self, position: Array) -> Array:
        """Coordinates in which to average and to correct."""
        return position if self.scale is None else self.scale.forward(position)

    def from_scale(self, values: Array) -> Array:
        return values if self.scale is None else self.scale.backward(values)

    def coefficient_information(self, position: Array) -> Array | None:
        """The information's block for `coefficients`, if there is a short cut to it."""
        return None

    def params(self, position: Array) -> Any:
        return self.unravel(self.space.to_reported(position))

    def position(self, params: Any) -> Array:
        """The working coordinates of a pytree, or a flat vector, of parameters."""
        return self.space.to_working(self.flatten(params))

    def flatten(self, params: Any) -> Array:
        flat = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(params)])
        if len(flat) != self.size:
            raise ValueError(f"The model has {self.size} parameters, but {len(flat)} were given.")
        return flat.astype(self.dtype)

    def select(self, keys: tuple[str | int, ...], argument: str) -> Any:
        """A flat mask of the parameters under the given keys, or at the given flat indices."""
        paths = jax.tree.leaves_with_path(self.template)
        owners = [{getattr(e, "key", getattr(e, "name", None)) for e in path} for path, _ in paths]
        names = sorted({str(name) for owner in owners for name in owner if name is not None})
        for key in keys:
            if key not in names and (isinstance(key, str) or key not in range(self.size)):
                raise ValueError(
                    f"`{argument}` names {key!r}, which is neither a key of the parameters "
                    f"({names}) nor an index below {self.size}."
                )
        named = np.repeat([bool(owner & set(keys)) for owner in owners], [a.size for _, a in paths])
        named[[key for key in keys if not isinstance(key, str)]] = True
        return named

    def data_status(self) -> Array:
        admitted = jax.vmap(self.density.admits)(self.y, self.x)
        if self.weights is None:
            valid = jnp.all(admitted)
        else:
            # Slightly negative weights pass, so that finite differences can straddle zero.
            sound = (self.weights > -1e-3) & jnp.isfinite(self.weights)
            valid = jnp.all(sound & (admitted | (self.weights == 0))) & jnp.any(self.weights > 0)
        return first_failure(require(valid, Status.INVALID_DATA), self.space.status)

    def units(self, position: Array) -> Units:
        """The units at a position. A weightless one that is not finite copies another."""
        eta, data = self.space.predictors(position), (self.y, self.x)
        if self.weights is not None and not self.tidy:
            finite = self.space.each(lambda e, d: self.density.is_finite(e, *d), eta, data)
            keep, donor = finite | (self.weights != 0), jnp.argmax(self.weights)
            data = trees.select(keep, data, trees.take(data, donor))
            if self.space.eta_axis is not None:
                eta = jnp.where(keep, eta, eta[:, donor, None])
        return Units(eta, data, self.weights)

    def loglik(self, position: Array) -> Array:
        """With all constants."""
        units = self.units(position)
        values = self.space.each(lambda e, d: self.density.log_density(e, *d), *units[:2])
        return units.weigh(values).sum()

    def is_inside(self, position: Array) -> Array:
        """Whether the position is in the parameter space, as far as the data can tell."""
        units = self.units(position)
        finite = jnp.all(self.space.each(lambda e, d: self.density.is_finite(e, *d), *units[:2]))
        return finite if self.cone is None else finite & self.cone.contains(position)

    def draw(self, key: Array, position: Array) -> tuple[Any, Array]:
        """New responses at a position, and a status. `y` may be None."""
        noise = sampling.random_inputs(self.density, key, self.count, self.dtype)
        eta, data, _ = self.units(position)
        y, normalised = self.space.each(
            lambda e, d: sampling.draw_unit(self.density, e, *d), eta, (*data, noise)
        )
        if self.weights is not None:
            normalised |= self.weights == 0
        if self.y is not None:
            y = _like_observed(y, self.y)
        return y, require(jnp.all(normalised), Status.BAD_MASS)


def like_template(init: Any, template: dict[str, Any]) -> Any:
    """A user's parameters, checked against a built-in model's and given their type."""
    shapes = [leaf.shape for leaf in jax.tree.leaves(template)]
    dtype = jax.tree.leaves(template)[0].dtype
    named = not isinstance(init, dict) or len(init) == 1 or init.keys() == template.keys()
    if not named or [jnp.shape(leaf) for leaf in jax.tree.leaves(init)] != shapes:
        expected = jax.tree.map(jnp.shape, template)
        raise ValueError(f"This model's parameters must have the keys and shapes {expected}.")
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), init)


def _like_observed(drawn: Any, observed: Any) -> Any:
    shapes = [jax.tree.map(jnp.shape, tree) for tree in (drawn, observed)]
    if shapes[0] != shapes[1]:
        raise ValueError(f"The model draws data of shape {shapes[0]}, but `y` has {shapes[1]}.")
    return jax.tree.map(lambda a, b: a.astype(jnp.result_type(a, b)), drawn, observed)
