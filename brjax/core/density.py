"""One unit's distribution, as a function of its flat vector of predictors η."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from brjax.numerics import quadrature

CONTINUOUS = ("real", "positive", "unit")
SUPPORTS = ("counts", *CONTINUOUS)


@dataclass(frozen=True)
class Density:
    """The fields mean what they do in `Model`, with η in place of the parameters."""

    loglik: Callable[[Array, Any, Any], Array] | None = None
    psi: Callable[[Array, Any, Any], Array] | None = None
    """An estimating function, one component for each predictor, used in place of the score."""
    support: str | tuple[Any, ...] | None = None
    simulate: Callable[[Array, Array, Any], Any] | None = None
    quantile: Callable[[Array, Array, Any], Array] | None = None
    expected_loglik: Callable[[Array, Array, Any], Array] | None = None
    nodes: int | None = None
    rule: Callable[[Array, Any], tuple[Any, Array]] | None = None
    """`(η, x) -> (responses, log weights)`, `nodes` of them, where no `support` describes y."""
    kernel: Callable[[Array, Any, Any], Array] | None = None
    """The log-likelihood without terms free of η, where that is cheaper."""
    in_range: Callable[[Any, Any], Array] | None = None
    """Whether (y, x) is a possible unit, where `support` does not say it all."""
    opposite: Callable[[Any, Any], Any] | None = None
    """For binary responses, which can separate: y with successes and failures exchanged."""
    independent: bool = True
    """False if the whole data set is a single unit."""
    scoring: bool = False
    """Whether the expected information steers maximum likelihood better than the observed."""
    verified: bool = False
    """Tests hold `expected_loglik` to `loglik`, so fits need not."""
    integrated: bool = False
    """Whether the log-likelihood approximates an integral."""
    costly: bool = False
    """Whether expectations cost so much that maximum likelihood should do without them."""
    observed_errors: bool = False
    """Whether adjusted scores, too, report the observed information, as is the custom."""
    canonical: bool = False
    """Whether η is the canonical parameter of an exponential family."""
    partial: bool = False
    """Whether expectations are given risk sets, which are themselves random."""

    @property
    def has_exact_expectations(self) -> bool:
        return any(
            way is not None
            for way in (self.expected_loglik, self.rule, self.support, self.quantile)
        )

    @property
    def steers_by_expectation(self) -> bool:
        """Whether the expected information is at hand, and cheap enough to steer by."""
        return self.has_exact_expectations and not self.costly

    @property
    def can_draw(self) -> bool:
        return any(way is not None for way in (self.simulate, self.support, self.quantile))

    def objective(self, eta: Array, y: Any, x: Any) -> Array:
        function = self.kernel or self.loglik
        if function is None:
            raise ValueError(
                "This method needs a log-likelihood, and the model has none. Estimating equations "
                "take 'ml', 'irbm' and 'erbm'; a sampler takes 'ib' or 'indirect' with a function."
            )
        return function(eta, y, x)

    def log_density(self, eta: Array, y: Any, x: Any) -> Array:
        return (self.loglik or self.objective)(eta, y, x)

    def is_finite(self, eta: Array, y: Any, x: Any) -> Array:
        if self.psi is None and self.loglik is None:
            return jnp.all(jnp.isfinite(eta))
        return jnp.all(jnp.isfinite((self.psi or self.objective)(eta, y, x)))

    def admits(self, y: Any, x: Any) -> Array:
        """Whether a unit is in range. Fractional counts pass: methods make and perturb them."""
        if self.in_range is not None:
            return self.in_range(y, x)
        if isinstance(self.support, tuple):
            values = jnp.asarray(self.support)
            # A little slack lets finite differences straddle the ends.
            return jnp.all((y > values.min() - 0.01) & (y < values.max() + 0.01))
        if self.support == "counts":
            return y > -0.01
        if self.support in ("positive", "unit"):
            return (y >= 0) & (y <= (1 if self.support == "unit" else jnp.inf))
        return jnp.ones((), bool)

    def from_line(self, z: Array) -> Array:
        """Map the real line onto a continuous support."""
        if self.support == "positive":
            return jnp.exp(z)
        return jax.nn.sigmoid(z) if self.support == "unit" else z

    def on_line(self, eta: Array, x: Any) -> quadrature.LogDensity:
        """The log density of z, where the response is `from_line(z)`."""

        def log_density(z: Array) -> Array:
            y, slope = jax.jvp(self.from_line, (z,), (jnp.ones_like(z),))
            return self.log_density(eta, y, x) + jnp.log(slope)

        return log_density

    def on_counts(self, eta: Array, x: Any, like: Array | None) -> quadrature.LogDensity:
        dtype = eta.dtype if like is None else like.dtype
        return lambda count: self.log_density(eta, count.astype(dtype), x)

    def extent(self, eta: Array, x: Any, y: Array | None) -> quadrature.Extent:
        """Where the mass of a named support lies. An observed `y` guides the search."""
        eta, x, y = jax.lax.stop_gradient((eta, x, y))
        hint = jnp.zeros((), eta.dtype) if y is None else y.astype(eta.dtype)
        if self.support == "counts":
            hint = jnp.nan_to_num(jnp.round(hint))
            return quadrature.locate(self.on_counts(eta, x, y), hint, counts=True)
        if self.support != "real":
            hint = jnp.log(hint) - (jnp.log1p(-hint) if self.support == "unit" else 0)
        return quadrature.locate(self.on_line(eta, x), jnp.where(jnp.isfinite(hint), hint, 0))
