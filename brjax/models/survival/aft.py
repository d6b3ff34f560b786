"""Accelerated failure time models."""

import math
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from brjax.core.density import RANGE_SLACK, Agreement, Convention, Density, Steering
from brjax.core.likelihood import Likelihood
from brjax.core.messages.advice import Refusal
from brjax.models.regression import Layout, Regression, average, check_response, nearest, split
from brjax.models.survival.censoring import Censoring
from brjax.models.survival.errors import DISTRIBUTIONS, Errors
from brjax.numerics import trees
from brjax.numerics.cone import Cone
from brjax.numerics.special import log_between
from brjax.numerics.types import Eta, PyTree

CENSORED = ("right", "left", "interval")
# Cumulative hazards at equally spaced normal scores: the ends of the quadrature's panels.
_BREAKS = -np.log([math.erfc(z / 2**0.5) / 2 for z in range(-7, 8)])
_GAUSS = np.polynomial.legendre.leggauss(6)


@dataclass(frozen=True)
class Lifetime:
    """One unit. `eta` is the location, then any frailty variance, then any scale or its log."""

    dist: str
    censored: str
    frailty: bool
    log_scale: bool
    censoring: Censoring | None

    @property
    def sign(self) -> int:
        return -1 if self.censored == "left" else 1

    def errors(self, eta: Eta) -> Errors:
        errors = DISTRIBUTIONS[self.dist]
        return errors.with_frailty(eta[1]) if self.frailty else errors

    def scale(self, eta: Eta) -> Array:
        if self.dist == "exponential":
            return jnp.ones_like(eta[0])
        return jnp.exp(eta[-1]) if self.log_scale else eta[-1]

    def on_line(self, time: Array) -> Array:
        return time if self.dist == "gaussian" else jnp.log(time)

    def from_line(self, value: Array) -> Array:
        return value if self.dist == "gaussian" else jnp.exp(value)

    def bounds(self, y: PyTree) -> tuple[Array, Array, Array]:
        """The ends on the line, and whether the time is exact."""
        if self.censored == "interval":
            return self.on_line(y["lower"]), self.on_line(y["upper"]), y["lower"] == y["upper"]
        return self.on_line(y["time"]), self.on_line(y["time"]), y["event"] > 0.5

    def kernel(self, eta: Array, y: PyTree, _: object) -> Array:
        errors, scale, (lower, upper, exact) = self.errors(eta), self.scale(eta), self.bounds(y)
        if self.censored != "interval":
            z = (lower - eta[0]) / scale
            tail = errors.log_tails(z)[self.censored == "right"]
            return jnp.where(exact, errors.log_density(z), tail) - exact * jnp.log(scale)
        below, above = jnp.isfinite(lower), jnp.isfinite(upper)
        a = (jnp.where(below, lower, jnp.where(above, upper, 0)) - eta[0]) / scale
        closed = below & above & jnp.logical_not(exact)
        b = (jnp.where(closed, upper, 0) - eta[0]) / scale
        ends = errors.log_tails(jnp.where(closed, a, 0)), errors.log_tails(jnp.where(closed, b, 1))
        tails = errors.log_tails(a)
        cases = [errors.log_density(a), log_between(*ends), tails[1], tails[0]]
        return jnp.select([exact, closed, below, above], cases) - exact * jnp.log(scale)

    def loglik(self, eta: Array, y: PyTree, x: PyTree) -> Array:
        lower, _, exact = self.bounds(y)
        return self.kernel(eta, y, x) - (self.dist != "gaussian") * jnp.where(exact, lower, 0)

    def in_range(self, y: PyTree, _: object) -> Array:
        lower, upper, exact = self.bounds(y)
        if self.censored == "interval":
            return (lower <= upper) & (jnp.isfinite(lower) | ~exact)
        return jnp.isfinite(lower) & (abs(y["event"] - exact) < RANGE_SLACK)

    def mechanism(self, fixed: Array | None) -> Censoring:
        if fixed is not None:
            return Censoring(
                fixed[None], jnp.ones(1, fixed.dtype), fixed[None], jnp.ones(1, fixed.dtype)
            )
        if self.censored == "interval":
            reason = (
                "This method needs to know how times are censored, which intervals do not show."
            )
            raise Refusal(reason, "ml", "irbm")
        if self.censoring is None:
            raise ValueError(
                "This method needs to know how times are censored. Give the model a `censoring` "
                "distribution, or give fixed times as x['censoring']."
            )
        return self.censoring

    def offset(self, fixed: Array | None) -> Array | float:
        """Return minus a fixed censoring time, on the location's scale, or else zero.

        A unit's expectations depend on its location only through the distance from that time.
        """
        return 0.0 if fixed is None else -self.on_line(fixed)

    def simulate(self, key: Array, eta: Array, fixed: Array | None) -> PyTree:
        censoring = self.mechanism(fixed)
        u = jax.random.uniform(key, (2,), eta.dtype, minval=jnp.finfo(eta.dtype).eps / 4)
        time = self.from_line(eta[0] + self.scale(eta) * self.errors(eta).at_hazard(-jnp.log(u[0])))
        limit = censoring.times[
            jnp.searchsorted(censoring.cumulative[:-1], u[1], method="scan_unrolled")
        ]
        event = self.sign * time <= self.sign * limit
        return {"time": jnp.where(event, time, limit), "event": event.astype(eta.dtype)}

    def rule(self, eta: Array, fixed: Array | None) -> tuple[PyTree, Array]:
        """Gauss panels for the events, which end at every censoring time, and those times."""
        censoring = self.mechanism(fixed)
        nodes, weights = trees.cast(_GAUSS, eta.dtype)
        breaks = eta[0] + self.scale(eta) * self.errors(eta).at_hazard(
            jnp.asarray(_BREAKS, eta.dtype)
        )
        reach = 0.9 * np.log(jnp.finfo(eta.dtype).max) if self.dist != "gaussian" else np.inf
        breaks = jnp.clip(breaks, -reach, reach)
        limits = jnp.nan_to_num(self.on_line(censoring.atoms), nan=-jnp.inf)
        ends = jnp.sort(jnp.append(breaks, jnp.clip(limits, breaks[0], breaks[-1])))
        middles, halves = (ends[1:] + ends[:-1]) / 2, jnp.diff(ends) / 2
        uncensored = (self.sign * limits > self.sign * middles[:, None]) @ censoring.masses
        points = (middles[:, None] + halves[:, None] * nodes).ravel()
        log_weights = jnp.log((uncensored * halves)[:, None] * weights).ravel()
        log_weights += (self.dist != "gaussian") * points
        events = jnp.append(jnp.ones_like(points), jnp.zeros_like(limits))
        times = jnp.append(self.from_line(points), censoring.atoms)
        return {"time": times, "event": events}, jnp.append(log_weights, jnp.log(censoring.masses))


class AFT(Regression):
    """log time = xβ + scale · z, with censoring. For `"gaussian"` the time itself is linear.

    `y` is `{"time": ..., "event": ...}`. For intervals it is `{"lower": ..., "upper": ...}`, with
    equal ends for an exact time and an infinite end (or a lower end of 0) for an open one.

    `x` is the design, or a dict with `"design"` and any of `"scale"` (a design for the log of the
    scale) and `"censoring"` (each unit's fixed censoring time). The parameters are `"beta"`, any
    `"frailty"`, and `"scale"` or `"log_scale"`.

    Args:
        dist: `"weibull"`, `"exponential"`, `"lognormal"`, `"loglogistic"` or `"gaussian"`.
        censored: `"right"`, `"left"` or `"interval"`.
        frailty: Whether each unit's hazard is multiplied by a gamma variable of mean 1, whose
            variance is estimated. An estimate of zero has the status `BOUNDARY`.
        censoring: The censoring times' distribution, as `(times, probabilities)`. Expectations and
            draws need it, or fixed times. For expectations, over 32 times are binned into 32.
    """

    dist: str = eqx.field(static=True)
    censored: str = eqx.field(static=True)
    frailty: bool = eqx.field(static=True)
    _censoring: Censoring | None

    def __init__(
        self,
        dist: str = "weibull",
        *,
        censored: str = "right",
        frailty: bool = False,
        censoring: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> None:
        if dist not in DISTRIBUTIONS:
            raise ValueError(f"`dist` must be one of {list(DISTRIBUTIONS)}, not {dist!r}.")
        if censored not in CENSORED:
            raise ValueError(f"`censored` must be one of {CENSORED}, not {censored!r}.")
        self.dist, self.censored, self.frailty = dist, censored, bool(frailty)
        self._censoring = None if censoring is None else Censoring.of(*censoring)

    def _lifetime(self, x: dict[str, Array]) -> Lifetime:
        censoring = trees.cast(self._censoring, x["design"].dtype)
        return Lifetime(self.dist, self.censored, self.frailty, "scale" in x, censoring)

    def _layout(self, y: PyTree, x: PyTree) -> Layout:
        interval = self.censored == "interval"
        check_response(y, ("lower", "upper") if interval else ("time", "event"))
        optional = ("scale",) * (self.dist != "exponential") + ("censoring",) * (not interval)
        x = split(x, ("design",), optional)
        unit = self._lifetime(x)
        shapes = dict[str, PyTree](beta=x["design"][0])
        designs = [x["design"]]
        if self.frailty:
            shapes["frailty"], designs = 0, [*designs, None]
        if self.dist != "exponential":
            shapes |= {"log_scale": x["scale"][0]} if "scale" in x else {"scale": 0}
            designs.append(x.get("scale"))

        def start(likelihood: Likelihood) -> Array:
            lower, upper, _ = unit.bounds(likelihood.y)
            lower, upper = (
                jnp.where(jnp.isfinite(lower), lower, upper),
                jnp.where(jnp.isfinite(upper), upper, lower),
            )
            target = jnp.where(jnp.isfinite(lower), (lower + upper) / 2, 0)
            residuals = target - likelihood.space.predictors(nearest(likelihood, target))[0]
            scale = jnp.sqrt(average(likelihood, residuals**2))
            own = [] if self.dist == "exponential" else [jnp.log(scale) if "scale" in x else scale]
            return nearest(
                likelihood, target + 0.4 * unit.sign * scale, *[0.3] * self.frailty, *own
            )

        atoms = 1 if "censoring" in x or unit.censoring is None else len(unit.censoring.atoms)
        density = Density(
            loglik=unit.loglik,
            kernel=unit.kernel,
            entrywise=unit.loglik,
            simulate=unit.simulate,
            rule=unit.rule,
            nodes=(len(_BREAKS) + atoms - 1) * len(_GAUSS[0]) + atoms,
            sole_predictor=None if "scale" in x else 0,
            offset=unit.offset,
            in_range=unit.in_range,
            is_generative="censoring" in x or (unit.censoring is not None and not interval),
            convention=Convention.OBSERVED,
            steering=Steering.OBSERVED,
            agreement=Agreement.EXACT,
        )
        cone = (
            Cone(x["design"].shape[1], (1,), lambda at: jnp.ones((), at.dtype))
            if self.frailty
            else None
        )
        return Layout(shapes, designs, density, start, x.get("censoring"), cone)
