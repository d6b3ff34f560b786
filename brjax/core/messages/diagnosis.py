"""Finding the mistake behind a failed fit of a user's model, for `Estimate.message`."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core import stability
from brjax.core.checks import check_form
from brjax.core.density import CONTINUOUS
from brjax.core.estimates.estimate import Estimate, Fit
from brjax.core.expectations.moments import mass_tolerance
from brjax.core.expectations.normal import NOT_NORMAL
from brjax.core.expectations.rules import generic_direction
from brjax.core.keys import as_key
from brjax.core.likelihood import Likelihood
from brjax.core.messages.mistakes import labelled
from brjax.core.messages.smoothness import gone_far
from brjax.core.method import Method, resolve
from brjax.core.model import AbstractModel, FromDistribution
from brjax.core.point import Point
from brjax.core.runtime.compiled import call_compiled, is_tracing
from brjax.core.spaces.sums import along
from brjax.numerics import trees
from brjax.numerics.status import Status, first_failure, succeeded
from brjax.numerics.types import Key, PyTree

_LARGEST = 100
"""The most parameters for which the search is made."""
_USE_ML = "Use method='ml', which has an estimate."
_TRIALS = (1.0, 0.5, 0.1, 0.0, 10.0, -1.0, 1e3, -1e3)


def with_causes(
    estimate: Estimate,
    model: AbstractModel,
    method: Method,
    arguments_of: Callable[[int], tuple[PyTree, ...]],
) -> Estimate:
    """`arguments_of(replicate)` are y, x, init, the weights and the key."""
    if is_tracing() or not model.is_users or getattr(model, "loglik", None) is None:
        return estimate
    status = np.ravel(estimate.status)
    finders: dict[Status, Callable[..., str]] = {Status.INVALID_START: _bad_start}
    finders[Status.BAD_MASS] = partial(_bad_mass, method)
    for code in (Status.DIVERGED, Status.SINGULAR, Status.STALLED):
        finders[code] = partial(_no_estimate, method, code)
    for code, find in finders.items():
        if not (failed := status == code).any():
            continue
        y, x, init, weights, key = arguments_of(first := int(failed.argmax()))
        if trees.size(jax.tree.map(np.asarray, init)) <= _LARGEST and (
            cause := find(model, y, x, init, weights, key)
        ):
            which = f"In replicate {first}: " if np.ndim(estimate.status) else ""
            remedied = Status.STALLED if cause.endswith(_USE_ML) else code
            estimate = estimate._with_cause(code, estimate._explain(remedied, which + cause))
    return estimate


def _bind(
    model: AbstractModel, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, key: Key | None
) -> Likelihood:
    return model.bind_plainly(y, x, init, weights, trees.length(y)).replace(key=as_key(key))


def _listing(names: Iterable[str]) -> str:
    return " and ".join(f"`{name}`" for name in list(names)[:6])


class _AtStart(NamedTuple):
    logliks: Array
    mended: Array
    """For each leaf of the parameters and each trial value, whether all is finite with it."""


def _at_start(model: AbstractModel, *arguments: PyTree) -> _AtStart:
    likelihood = _bind(model, *arguments)
    start = likelihood.start()
    sizes = [a.size for a in jax.tree.leaves(likelihood.geometry.template)]
    start = likelihood.geometry.clip(start)
    owners = np.repeat(np.arange(len(sizes)), sizes)
    changed = owners == np.arange(len(sizes))[:, None, None]
    trials = jnp.where(changed, np.array(_TRIALS, start.dtype)[:, None], start)
    mended = jax.lax.map(likelihood.is_inside, trials.reshape(-1, len(start)))
    return _AtStart(likelihood.logliks(start), mended.reshape(len(sizes), -1))


def _bad_start(
    model: AbstractModel, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, key: Key | None
) -> str:
    used = np.ones(trees.length(y), bool) if weights is None else np.asarray(weights) != 0
    leaves = labelled({"init": init})
    if missing := [label for label, leaf in leaves if not np.isfinite(leaf).all()]:
        return f"{_listing(missing)} is not finite."
    found = jax.tree.map(np.asarray, call_compiled(_at_start, (model,), y, x, init, weights, key))
    if not (bad := used & ~np.isfinite(found.logliks)).any():
        return ""
    for label, leaf in labelled({"y": y, "x": x}):
        if (rows := bad & ~np.isfinite(leaf).reshape(len(bad), -1).all(1)).any():
            return f"`{label}` is NaN or infinite in row {rows.argmax()}."
    cause = (
        f"At the start, `loglik` is {found.logliks[bad][0]} for {bad.sum()} of {len(bad)} units, "
        f"first in row {bad.argmax()}."
    )
    changes = [
        f"`{label}` = {_TRIALS[mended.argmax()]:g} in place of "
        + np.array2string(np.asarray(leaf), threshold=6)
        for (label, leaf), mended in zip(leaves, found.mended, strict=True)
        if mended.any()
    ]
    if changes:
        return f"{cause} It is finite with {', or with '.join(changes)}."
    return f"{cause} No change to one of {_listing(label for label, _ in leaves)} alone mends it."


def _maximum(likelihood: Likelihood) -> Fit:
    plain = replace(resolve("ml"), information="observed")  # type: ignore[call-arg]
    return plain.fit_unchecked(likelihood, likelihood.start())


class _Surroundings(NamedTuple):
    """Of the point at which the search for the maximum of the likelihood ended."""

    status: Array
    information: Array
    growth: Array
    """Of each parameter's variance, over the last tenth of the way that rounding error allows."""
    is_differentiable: Array
    """Mark the units whose log-likelihood has two finite derivatives, or is not finite itself."""


def _surroundings(model: AbstractModel, *arguments: PyTree) -> _Surroundings | None:
    likelihood = _bind(model, *arguments)
    if likelihood.geometry.shared < likelihood.size:
        return None
    end = _maximum(likelihood)
    is_far = gone_far(likelihood, end.position)
    is_lost = is_far.any() & stability.meets_rounding_error(likelihood, end.position)
    # Where digits are lost, the parameters that caused it go much of the way back, and they alone.
    back = jnp.where(is_lost & ~is_far, 0, likelihood.start() - end.position)

    def curvature(share: Array) -> tuple[Array, Array]:
        point = Point(likelihood, end.position + share * back)
        return point.observed_information, jnp.diagonal(point.newton_metric[0])

    shares = jnp.array([0, 0.1], likelihood.dtype) + 0.6 * is_lost
    informations, variances = jax.lax.map(curvature, shares.astype(likelihood.dtype))
    direction = jnp.asarray(generic_direction(end.position))
    values, slopes, bends = (
        along(likelihood.logliks, [direction] * n)(end.position) for n in range(3)
    )
    return _Surroundings(
        jnp.where(is_lost, Status.DIVERGED.value, end.status),
        informations[0],
        variances[0] / variances[1],
        jnp.isfinite(slopes + bends) | ~jnp.isfinite(values),
    )


def _no_estimate(method: Method, status: Status, model: AbstractModel, *arguments: PyTree) -> str:
    if method.count_copies():
        return ""
    if (found := call_compiled(_surroundings, (model,), *arguments)) is None:
        return ""
    names = np.array(trees.names(arguments[2]))
    of_maximum, information, growth, is_differentiable = map(np.asarray, found)
    if status == Status.SINGULAR and not is_differentiable.all():
        return (
            f"The log-likelihood is finite, but its derivatives are NaN or infinite for "
            f"{np.sum(~is_differentiable)} of {len(is_differentiable)} units, first in row "
            f"{is_differentiable.argmin()}. Look for a logarithm, a root or a quotient at zero, "
            "also in the unused branch of a `where`, and give it a harmless argument there."
        )
    if of_maximum == Status.CONVERGED and not method.uses_loglik_alone:
        return (
            f"No root of the equation of {method.name_in_messages} was found, and there may be "
            f"none, as where its adjustment outweighs the score. {_USE_ML}"
        )
    if of_maximum == Status.DIVERGED and status != Status.SINGULAR and (growth > 2).any():
        rootless = f" No root of {method.name_in_messages} was found either."
        return (
            f"The likelihood keeps rising as the estimate of {_listing(names[growth > 2])} runs to "
            "infinity, as under separation." + rootless * (not method.uses_loglik_alone)
        )
    if status != Status.SINGULAR or not np.isfinite(information).all():
        return ""
    if (idle := ~information.any(0)).any():
        return f"The log-likelihood does not change with {_listing(names[idle])}."
    scale = np.sqrt(np.where(information.diagonal() == 0, 1, abs(information.diagonal())))
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    flat = np.linalg.norm(vectors[:, abs(values) < np.finfo(values.dtype).eps ** 0.3], axis=1)
    if not flat.any():
        return ""
    return (
        f"The data do not tell apart {_listing(names[flat > 0.01])}: a change in one can be made "
        "up by the others. Remove one, or hold it fixed."
    )


class _Expectations(NamedTuple):
    has_assumed_form: Array
    masses: Array | None
    mean_score: Array
    """Of each parameter, in its standard deviations."""
    limit: Array
    """The square of that which is only noise."""
    is_summed: Array
    is_atom: Array
    """For each unit, whether a continuous density jumps at its response."""


def _expectations(model: AbstractModel, *arguments: PyTree) -> _Expectations | None:
    likelihood = _bind(model, *arguments)
    if likelihood.geometry.shared < likelihood.size or not likelihood.has_expectations:
        return None
    maximum, start = _maximum(likelihood), likelihood.start()
    # Far from the maximum a correct density may be hard to integrate.
    position = jnp.where(succeeded(maximum.status), maximum.position, start)
    point = Point(likelihood, position)
    mean_score = point.expected.vector({"r|": 1}) / jnp.sqrt(
        jnp.diagonal(point.expected_information)
    )
    limit = likelihood.score_mean_limit() if likelihood.is_monte_carlo else None
    limit = likelihood.count * mass_tolerance(position.dtype) if limit is None else limit
    form = first_failure(check_form(likelihood, start), check_form(likelihood, position))
    return _Expectations(
        succeeded(form),
        likelihood.masses(position),
        mean_score,
        jnp.asarray(limit),
        jnp.asarray(likelihood.rule is not None),
        _jumps_at_response(likelihood, position),
    )


def _jumps_at_response(likelihood: Likelihood, position: Array) -> Array:
    density, y = likelihood.density, likelihood.y
    if density.support not in CONTINUOUS:
        return jnp.zeros(likelihood.count, bool)
    step = jnp.finfo(y.dtype).eps ** 0.7 * (1 + abs(y))
    here, *beside = (likelihood.replace(y=y + side * step).logliks(position) for side in (0, -1, 1))
    is_continuous = jnp.any(abs(jnp.stack(beside) - here) < 0.01, 0)
    return jnp.isfinite(here) & ~is_continuous


def _bad_mass(method: Method, model: AbstractModel, *arguments: PyTree) -> str:
    (_, _, init, weights, _), y = arguments, arguments[0]
    found = call_compiled(_expectations, (model,), *arguments)
    if found is None:
        return ""
    has_assumed_form, masses, mean_score, limit, _, is_atom = jax.tree.map(np.asarray, found)
    if not has_assumed_form:
        raise ValueError(NOT_NORMAL)
    names, squares = np.array(trees.names(init)), np.nan_to_num(mean_score**2)
    involved = _listing(names[squares > max(limit / 2, squares.max() / 100)])
    if masses is not None:
        errors = np.nan_to_num(abs(masses - 1)) * (
            1 if weights is None else np.asarray(weights) != 0
        )
        if errors.max() > 50 * mass_tolerance(masses.dtype):
            cause = (
                f"The density does not integrate or sum to 1 over its `support`: in row "
                f"{errors.argmax()} its mass is {masses[errors.argmax()]:.5g}."
            )
            if is_atom.any():
                atoms = [float(f"{value:.15g}") for value in np.unique(np.asarray(y)[is_atom])[:6]]
                on = getattr(model.support, "on", model.support) or "real"  # type: ignore[attr-defined]
                return (
                    f"{cause} The response has a point mass at {' and '.join(map(str, atoms))}: "
                    f"give support={{'atoms': {atoms}, 'on': {on!r}}}."
                )
            if isinstance(model, FromDistribution) and model.support is None:
                return (
                    f"{cause} Its `log_prob` is no density there, as when it is censored or "
                    "masked. Use method='ml', or give `Model` a `simulate` that censors or masks."
                )
            if involved:
                return f"{cause} The mass changes with {involved}: look at the terms in that."
            return (
                f"{cause} The mass is the same at all of {_listing(names)}: a constant is missing."
            )
    if not involved:
        # A closed form that is right at the maximum fails only by rounding, far from any root.
        is_exact = masses is None and not found.is_summed
        return _no_estimate(method, Status.STALLED, model, *arguments) if is_exact else ""
    if np.ndim(y) > 1 and getattr(model, "support", None) == "real":
        return (
            f"The density's mass changes with {involved}: look at the terms that are free of `y`."
        )
    extras = ("expected_loglik", "quantile", "simulate")
    extra = next((name for name in extras if getattr(model, name, None)), "simulate")
    return (
        f"`{extra}` disagrees with the density in `loglik`: under it, the score of {involved} does "
        "not have mean zero. Check that both take the parameters in the same sense."
    )
