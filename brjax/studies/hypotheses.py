"""A study's tests beyond Wald's: which there are, and their p-values in each data set."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.keys import as_key
from brjax.core.method import Method
from brjax.core.runtime.compiled import call_compiled
from brjax.inference import pivots
from brjax.methods import ML
from brjax.numerics import trees
from brjax.numerics.chunks import map_chunks
from brjax.numerics.types import Keys, PyTree
from brjax.studies.devices import BlockRunner, Work
from brjax.studies.scenario import DataSets, Scenario


class Tests(NamedTuple):
    """Each kind is applied to each row of interest."""

    kinds: tuple[str, ...]
    rows: tuple[int, ...]
    null: np.ndarray
    """For every row of the table. NaN for one that has no test of a null value."""

    def listed(self) -> list[tuple[str, int]]:
        return [(kind, row) for kind in self.kinds for row in self.rows]

    def plain_kinds(self, method: Method | None, scenario: Scenario) -> list[str]:
        """The kinds for which the method has no likelihood of its own, and takes the plain one."""
        return [
            kind
            for kind in self.kinds
            if method is not None and pivots.method_behind(kind, method, scenario.model)[1] is None
        ]

    def works(
        self, method: Method | None, blocks: BlockRunner, estimates: np.ndarray
    ) -> list[tuple[Work, tuple[np.ndarray, ...]]]:
        """For each kind: its program, and that program's arrays."""
        if method is None:
            return []
        behind = [pivots.method_behind(kind, method, blocks.scenario.model) for kind in self.kinds]
        nulls = np.tile(self.null[list(self.rows)], (blocks.size, 1))
        return [
            (Work(_statistics, (kind, own or ML(), self.rows)), (estimates.astype(float), nulls))
            for kind, own in behind
        ]

    def pvalues(
        self,
        method: Method | None,
        blocks: BlockRunner,
        start: int,
        data: DataSets,
        estimates: np.ndarray,
    ) -> np.ndarray:
        found = [
            blocks.run(work, start, data, *arrays).pvalues()
            for work, arrays in self.works(method, blocks, estimates)
        ]
        shape = blocks.size, len(self.listed()), 2
        return np.concatenate(found, 1) if found else np.full(shape, np.nan)


def tests_of(
    scenario: Scenario,
    names: list[str],
    intervals: str | Sequence[str] | None,
    interest: Keys | None,
    null: float | Sequence[float] | Mapping[str, float] | None,
) -> Tests:
    """From the arguments of `study`. `names` are those of the table's rows."""
    kinds = tuple(kind for kind in dict.fromkeys(_as_list(intervals)) if kind != "wald")
    offered = (*pivots.KINDS, *scenario.model.f_kinds)
    if unknown := [kind for kind in kinds if kind not in offered]:
        raise ValueError(f"`intervals` has {unknown[0]!r}. This model's kinds are {list(offered)}.")
    shared, coefficients = scenario.inspect(
        lambda own: (own.geometry.shared, own.geometry.coefficients)
    )
    size = trees.size(scenario.truth)
    eligible = [row for row in range(len(names)) if not shared <= row < size]
    if t_kinds := [kind for kind in kinds if kind not in pivots.KINDS]:
        eligible = [*range(coefficients or 0), *_of_coefficients(scenario, coefficients or 0)]
    rows = eligible if interest is None else _rows(interest, names, "interest")
    if kinds and (others := [names[row] for row in rows if row not in eligible]):
        reason = (
            f"{t_kinds[0]!r} is for coefficients and functions of them"
            if t_kinds
            else "a stratum's own parameter has only Wald's interval"
        )
        raise ValueError(f"`interest` has {others[0]!r}, but {reason}.")
    defaults = np.zeros(len(names))
    if kinds and (null is None or isinstance(null, Mapping)):
        can_vanish = call_compiled(_can_vanish, (scenario,), np.array(rows))
        defaults[rows] = np.where(can_vanish, 0, np.nan)
    values = null_values(null, defaults, names, None if interest is None else rows)
    return Tests(kinds, tuple(rows), values)


def _can_vanish(scenario: Scenario, rows: Array) -> Array:
    """For each row, whether it is zero somewhere in the parameter space."""
    data = trees.take(scenario.draw(as_key(), jnp.zeros(1, jnp.int32)), 0)
    likelihood = scenario.bind(data.y, scenario.own_x(data))
    geometry, sizes = likelihood.geometry, [a.size for a in jax.tree.leaves(scenario.truth)]
    truth, leaves = geometry.flatten(scenario.truth), np.repeat(np.arange(len(sizes)), sizes)

    def of_row(row: Array) -> Array:
        def quantity(params: Array) -> Array:
            return pivots.entry(scenario.quantities, params, row)

        def newton(_: int, params: Array) -> Array:
            value, slope = jax.value_and_grad(quantity)(params)
            return jnp.where(value == 0, params, params - value * slope / (slope @ slope))

        def is_zero(params: Array) -> Array:
            position = geometry.clip(geometry.position(params))
            value = quantity(geometry.space.to_reported(position))
            return (abs(value) <= 1e-5 * abs(quantity(truth))) & likelihood.is_inside(position)

        # A variance can vanish only with its covariances, which share its array.
        shares_array = (row < len(truth)) & (leaves == jnp.asarray(leaves)[row])
        alone, together = jax.lax.fori_loop(0, 8, newton, truth), jnp.where(shares_array, 0, truth)
        return (quantity(truth) == 0) | jax.lax.map(is_zero, jnp.stack([alone, together])).any()

    return jax.lax.map(of_row, rows)


def null_values(
    null: float | Sequence[float] | Mapping[str, float] | None,
    defaults: np.ndarray,
    names: list[str],
    interest: list[int] | None = None,
) -> np.ndarray:
    """For each row, from a number, a dict by name, or a value for each row or each of interest."""
    if null is None:
        return defaults
    values = np.zeros(len(names))
    if isinstance(null, Mapping):
        values = defaults.copy()
        for name, value in null.items():
            values[_rows(name, names, "null")] = value
    elif interest is not None and np.shape(null) == (len(interest),):
        values[interest] = null
    elif np.shape(null) in ((), values.shape):
        values[:] = null
    else:
        raise ValueError(f"`null` must be one number, or {len(names)} of them, or a dict by name.")
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(null)):
        raise ValueError(f"`null` must be finite, not {null!r}.")
    return values


def _as_list(given: Any) -> list[Any]:
    return (
        []
        if given is None
        else [given]
        if np.ndim(given) == 0 and not isinstance(given, set)
        else list(given)
    )


def _rows(wanted: object, names: Sequence[str], argument: str) -> list[int]:
    """Of names, of keys such as `beta` for `beta[0]` and `beta[1]`, and of positions."""
    rows: list[int] = []
    for key in wanted if isinstance(wanted, list | tuple) else _as_list(wanted):
        if isinstance(key, str):
            within = [k for k, name in enumerate(names) if name.startswith((f"{key}[", f"{key}."))]
            own = [names.index(key)] if key in names else within
        else:
            own = [int(key)] if isinstance(key, int | np.integer) and 0 <= key < len(names) else []
        if not own:
            raise ValueError(f"`{argument}` names {key!r}, which is none of {list(names)[:30]}.")
        rows += own
    if not rows:
        raise ValueError(f"`{argument}` is empty.")
    return list(dict.fromkeys(rows))


def _of_coefficients(scenario: Scenario, coefficients: int) -> list[int]:
    """The rows of the estimands that depend on no other parameter."""
    if not scenario.estimands.functions:
        return []
    truth = jnp.asarray(trees.flat_on_host(scenario.truth), float)
    # Away from the truth, where a slope might vanish by chance.
    at = truth + jnp.sqrt(jnp.arange(2, len(truth) + 2)) / 100
    slopes = np.asarray(jax.jacfwd(scenario.quantities)(at))[len(truth) :, coefficients:]
    return [len(truth) + int(row) for row in np.flatnonzero(~slopes.any(1))]


def _statistics(
    scenario: Scenario, kind: str, method: Method, rows: tuple[int, ...], *arrays: PyTree
) -> pivots.PivotValues:
    keys, data, first, estimates, nulls = arrays

    def test(item: tuple[Array, DataSets, Array, Array]) -> pivots.PivotValues:
        key, one, estimate, null = item
        likelihood = scenario.bind(one.y, scenario.own_x(one)).replace(key=key)
        geometry = likelihood.geometry
        truth, null = geometry.position(scenario.truth), null.astype(geometry.dtype)
        true_values = scenario.quantities(geometry.flatten(scenario.truth))[np.array(rows)]
        null = jnp.where(jnp.isnan(null), true_values, null)  # the tables leave that test out
        tested = pivots.Hypotheses(scenario.quantities, rows, truth, null)
        position = geometry.position(estimate[: geometry.size])
        return pivots.statistics(kind, method, likelihood, position, tested)

    chunk = method.fits_together(scenario.bind(first, scenario.own_x(trees.take(data, 0))))
    return map_chunks(test, (keys, data, estimates, nulls), chunk)
