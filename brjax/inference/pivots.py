"""Each kind of test beyond Wald's, as a JAX function of one data set. Intervals invert them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtrc, fdtrc

from brjax.core.likelihood import Likelihood
from brjax.core.method import Method
from brjax.core.model import AbstractModel
from brjax.core.point import Point
from brjax.inference import small_sample
from brjax.inference.departure import NEAR, log_departure
from brjax.inference.restricted import CurvedRestriction, Restricted, Restriction, solve_restricted
from brjax.methods import ML, REML, CoxReid, ModifiedProfile
from brjax.methods.score import ScoreMethod
from brjax.numerics.settings import tracing
from brjax.numerics.status import succeeded
from brjax.numerics.types import AnyArray, PyTree

MODIFIED = {"cox_reid": CoxReid, "modified_profile": ModifiedProfile}
KINDS = ("profile", "score", "rstar", *MODIFIED)
"""Of every model with a likelihood. A model's `f_kinds` are its others."""
_DECISIVE = 40.0
"""A χ² with p = 3e-10. A value further out is in no interval, and may be in no parameter space."""


class Hypotheses(NamedTuple):
    """Entries of a vector of quantities, each to be tested at its truth and at a null value."""

    quantities: Callable[[Array], Array]
    """Of the flat parameters, which are its first entries."""
    indices: tuple[int, ...]
    truth: Array
    """A position."""
    nulls: Array


class PivotValues(NamedTuple):
    """F with one degree of freedom in its numerator, or χ² if `df` is infinite."""

    values: Array
    """With a row for each hypothesis: at the truth, and at the null value."""
    df: AnyArray

    def pvalues(self) -> np.ndarray:
        values, df = np.asarray(self.values, float), np.asarray(self.df, float)[..., None]
        return np.where(np.isinf(df), chdtrc(1, values), fdtrc(1, df, values))


def method_behind(kind: str, method: Method, model: AbstractModel) -> tuple[str, Method | None]:
    """The kind that `Result` gives after this method, and the method whose fits it takes.

    That is None if the method has no likelihood or equation of its own for this kind.
    """
    if kind == "profile" and method.is_built_in and method.name in MODIFIED:
        kind = method.name
    if kind in ("profile", "score"):
        return kind, method.equation_for_test(kind, model)
    return kind, ML() if kind in KINDS else method


def statistics(
    kind: str, method: Any, likelihood: Likelihood, estimate: Array, tested: Hypotheses
) -> PivotValues:
    """`estimate` is a position, and NaN if the fit failed."""
    if kind not in KINDS:
        return _t_statistics(kind, method, likelihood, estimate, tested)
    geometry = likelihood.geometry
    has_functions = max(tested.indices) >= geometry.size
    if kind in MODIFIED and has_functions:
        raise ValueError(
            f"The {kind} likelihood is of a parameter. Leave estimands out of `interest`."
        )

    def test(item: tuple[Array, Array]) -> Array:
        index, null = item
        mask = jnp.arange(geometry.shared) == (0 if has_functions else index)
        own = MODIFIED[kind](mask) if kind in MODIFIED else method
        prepared = own.prepare_likelihood(likelihood)

        def interest(params: Array) -> Array:
            return entry(tested.quantities, params, index)

        def of_position(position: Array) -> Array:
            return interest(geometry.space.to_reported(position))

        offsets = _beside(likelihood, of_position, estimate) if kind == "rstar" else jnp.zeros(0)
        beside = of_position(estimate) + offsets
        goals = jnp.append(
            jnp.stack([of_position(estimate), of_position(tested.truth), null]), beside
        )
        restriction = partial(_restriction, mask, interest if has_functions else None, goals)
        equation, starts = own.given_likelihood(prepared, estimate), (estimate, tested.truth)
        held = _held_fits(equation, prepared, restriction, interest, starts, goals, kind == "score")
        if kind != "rstar":
            return held.statistic[1:]
        return _modified_roots(likelihood, of_position if has_functions else None, mask, held) ** 2

    values = jax.lax.map(test, (jnp.array(tested.indices), tested.nulls))
    return PivotValues(values, jnp.full(len(values), jnp.inf))


class _Held(NamedTuple):
    """The fits of one test: a row each for the free fit, the truth, the null and any others."""

    value: Array
    statistic: Array
    """NaN if the fit failed."""
    position: Array


def _precision(like: Array) -> float:
    return 1e-8 if like.dtype == jnp.float64 else 1e-4


def _restriction(
    mask: Array, function: Callable[[Array], Array] | None, goals: Array, row: Array
) -> Restriction:
    """Return the hypothesis that the quantity equals `goals[row]`. Row 0 restricts nothing."""
    mask, goal = mask & (row > 0), jnp.full(len(mask), goals[row])
    if function is None:
        return Restriction(mask, goal)
    tolerance = _precision(goals) * jnp.nansum(abs(goals))
    return CurvedRestriction(mask, goal, function=function, tolerance=tolerance)


def _held_fits(
    method: ScoreMethod,
    likelihood: Likelihood,
    restriction: Callable[[Array], Restriction],
    interest: Callable[[Array], Array],
    starts: tuple[Array, Array],
    goals: Array,
    by_score: bool,
) -> _Held:
    """Return the likelihood-ratio or score statistics. `starts` are the estimate and the truth."""
    estimate, truth = starts

    def fit_row(state: PyTree, row: Array) -> tuple[PyTree, _Held]:
        near, maximum, centre = state

        def statistic(fit: Restricted) -> Array:
            return jnp.asarray(fit.score_statistic if by_score else 2 * (maximum - fit.objective))

        def is_decisive(fit: Restricted) -> Array:
            value = interest(fit.params)
            is_between = (goals[row] - value) * (value - centre) > 0
            return (row > 0) & is_between & (statistic(fit) > _DECISIVE)

        fit = solve_restricted(method, likelihood, restriction(row), near, is_decisive)
        value, position = interest(fit.params), likelihood.space.to_working(fit.params)
        maximum, centre = (
            jnp.where(row == 0, jnp.where(fit.found, new, jnp.nan), old)
            for new, old in ((fit.objective, maximum), (value, centre))
        )
        # After a failure of the free fit, a start of NaN skips the other rows.
        near = jnp.where((row > 0) & succeeded(fit.status), position, truth) + 0 * maximum
        return (near, maximum, centre), _Held(
            value, jnp.where(fit.found, statistic(fit), jnp.nan), position
        )

    zero = jnp.zeros((), estimate.dtype)
    _, held = jax.lax.scan(fit_row, (estimate, zero, zero), jnp.arange(len(goals)))
    # A restricted fit above the maximum shows that this was only a local one.
    is_valid = held.statistic > -(_precision(goals) ** 0.5)
    return held._replace(statistic=jnp.where(is_valid, jnp.maximum(held.statistic, 0), jnp.nan))


def _beside(likelihood: Likelihood, interest: Callable[[Array], Array], estimate: Array) -> Array:
    cov = Point(likelihood, estimate).covariance
    slope = jax.grad(interest)(estimate)[: len(cov)]
    return jnp.sqrt(slope @ cov @ slope) * jnp.array([-NEAR, NEAR])


def _modified_roots(
    likelihood: Likelihood, interest: Callable[[Array], Array] | None, mask: Array, held: _Held
) -> Array:
    """r* at the truth and the null value. Beside the maximum, r* − r is interpolated."""
    maximum, values = held.position[0], held.value[1:]
    log_u = jax.lax.map(
        lambda at: log_departure(likelihood, interest, mask, maximum, at), held.position[1:]
    )
    root = jnp.sign(held.value[0] - values) * jnp.sqrt(held.statistic[1:])
    shift = (log_u - jnp.log(abs(root))) / root
    is_near = (values[:2] > values[2]) & (values[:2] < values[3])
    shift = jnp.where(is_near, jnp.interp(values[:2], values[2:], shift[2:]), shift[:2])
    return jnp.where(likelihood.geometry.on_boundary(maximum), jnp.nan, root[:2] + shift)


def entry(function: Callable[[Array], Array], params: Array, index: Array) -> Array:
    """One entry, whose gradient stays finite where that of another entry is not."""

    @jax.custom_jvp
    def chosen(params: Array, index: Array) -> Array:
        return function(params)[index]

    @chosen.defjvp
    @tracing()
    def chosen_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        return chosen(*primals), jax.jacfwd(function)(primals[0])[primals[1]] @ tangents[0]

    return (
        chosen(params, index)
        if len(jax.eval_shape(function, params)) > len(params)
        else params[index]
    )


def _t_statistics(
    kind: str, method: Method, likelihood: Any, estimate: Array, tested: Hypotheses
) -> PivotValues:
    """Of coefficients, or by the delta method of functions of them."""
    count = likelihood.geometry.coefficients

    def values_at(position: Array) -> Array:
        return tested.quantities(likelihood.space.to_reported(position))[np.array(tested.indices)]

    maximum, restricted = estimate, not isinstance(method, ML)
    if kind == "kenward_roger" or (kind == "satterthwaite" and restricted):
        fit = REML().fit_checked(likelihood, estimate)
        snapped = likelihood.geometry.snapped(fit.position)
        maximum = jnp.where(succeeded(fit.status), snapped, jnp.nan)
    if kind == "kenward_roger":
        estimate = maximum
    rows = jax.jacfwd(values_at)(estimate)[:, :count]
    cov = Point(likelihood, estimate).covariance[:count, :count]
    if kind == "knapp_hartung":
        (mean, tau2), df = likelihood.units(estimate).eta, likelihood.count - count
        cov *= jnp.sum((likelihood.y - mean) ** 2 / (likelihood.x + tau2)) / df
    elif kind == "kenward_roger":
        found = small_sample.kenward_roger_sensitivity(likelihood, maximum)
        cov, df = found.adjusted, found.degrees_of_freedom(rows)
    else:
        found = small_sample.satterthwaite_sensitivity(likelihood, maximum, restricted)
        df = found.degrees_of_freedom(rows)
    hypotheses = jnp.column_stack([values_at(tested.truth), tested.nulls])
    values = (values_at(estimate)[:, None] - hypotheses) ** 2 / jnp.sum(rows @ cov * rows, 1)[
        :, None
    ]
    return PivotValues(values, jnp.broadcast_to(df, len(values)))
