"""`Profile`: tests, intervals and curves for one parameter, in the presence of the others."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import ndtri

from brjax.core import inputs
from brjax.core.compiled import call_compiled
from brjax.core.errors import FitError, warn
from brjax.core.fit import fit
from brjax.core.keys import as_key, key_argument
from brjax.core.model import AbstractModel
from brjax.core.options import as_keys, check_count
from brjax.core.partition import Partition
from brjax.core.sample_space import SampleSpace
from brjax.inference.hypothesis import HypothesisTest, chi_squared_test
from brjax.inference.profile import LikelihoodRoot, NoFit, solve_decreasing
from brjax.inference.restricted import Restrictor
from brjax.methods import ML, CoxReid, ModifiedProfile
from brjax.methods.adjusted_profile import centred_score
from brjax.methods.modified import partition_of
from brjax.numerics import trees
from brjax.numerics.settings import float64
from brjax.numerics.status import Status, explain

CURVES = ("profile", "cox_reid", "modified_profile", "adjusted_profile")
KINDS = (*CURVES, "rstar")
_FAR = 1e4
_NEAR = 0.05
"""Within so many standard errors of the estimate, r* is 0/0 and its correction is interpolated."""


class _Root(NamedTuple):
    """A signed root, which falls as the value grows, and a value near its zero."""

    at: Callable[[float], float]
    centre: float


class Profile:
    """Likelihood inference on one parameter, with all others as nuisance. It computes in float64.

    `kind` is `"profile"`, `"cox_reid"`, `"modified_profile"` or `"adjusted_profile"` (see the
    methods of those names), or for tests and intervals `"rstar"`: the modified likelihood root
    r + log(u/r)/r of Barndorff-Nielsen (1986), with u from `brjax.derivatives.sample_space`.

    Args:
        interest: The parameter's key or flat index. The other arguments are those of `fit`.
        replicates: For the adjusted profile.
    """

    def __init__(
        self,
        model: AbstractModel,
        y: Any,
        x: Any = None,
        *,
        interest: str | int,
        init: Any = None,
        weights: Any = None,
        key: Any = None,
        replicates: int = 2000,
    ) -> None:
        check_count("replicates", replicates, 20)
        given = inputs.as_arrays((y, x, weights, init), "the data")
        y, x, weights, init = jax.tree.map(_widened, given)
        self._model, self._replicates, self._name = model, replicates, str(interest)
        self._key = key_argument(key)
        with float64():
            found = jax.tree.map(np.asarray, fit(model, y, x, init=init, weights=weights, key=key))
            self._is_infinite = found.status == Status.DIVERGED
            if not (found.converged or self._is_infinite):
                raise FitError(f"There is no maximum-likelihood estimate. {found.message}")
            self._data = (y, x, weights, init if self._is_infinite else found.params)
            self._on_boundary = found.status == Status.BOUNDARY
            self._mask = np.asarray(call_compiled(_mask, (model, as_keys(interest)), *self._data))
        if self._mask.sum() != 1:
            raise ValueError(
                f"`interest` must be one parameter, but {interest!r} is {self._mask.sum()}."
            )
        self._index, self._flat = int(self._mask.argmax()), trees.flat_on_host(found.params)
        self._se = float(trees.flat_on_host(found.se)[self._index])
        if self._is_infinite:  # the likelihood's supremum is then that at the last iterate
            with float64():
                self._se = max(abs(self._plain.maximum[self._index]), 1) / 8
        self._roots: dict[str, _Root] = {}

    def root(self, value: float, kind: str = "profile") -> float:
        """The signed root of the likelihood ratio: standard normal if `value` is the truth."""
        with float64():
            try:
                return self._root(kind).at(float(value))
            except NoFit:
                raise FitError(f"The fit with {self._name!r} held at {value:g} failed.") from None

    def test(self, value: float, kind: str = "profile") -> HypothesisTest:
        """A two-sided test, whose statistic is the square of `root`."""
        return chi_squared_test(kind, [self._name], self.root(value, kind) ** 2)

    def conf_int(self, alpha: float = 0.05, kind: str = "profile") -> tuple[float, float]:
        """The interval of level 1 − alpha. An end that cannot be reached is NaN, with a warning.

        If the estimate is infinite, so is that end.
        """
        if not 0 < alpha < 1:
            raise ValueError(f"`alpha` must lie between 0 and 1, not {alpha!r}.")
        level = float(ndtri(1 - alpha / 2))
        with float64():
            root = self._root(kind)
            lower, upper = self._end(root, level), self._end(root, -level)
        if np.isnan([lower, upper]).any():
            warn(f"The {kind} interval of {self._name!r} runs out of the parameter space: NaN.")
        return lower, upper

    def curves(self, values: Any = None, kinds: Sequence[str] = CURVES) -> Any:
        """A data frame of each log-likelihood minus its maximum; NaN where a fit fails."""
        import pandas as pd

        def height(root: _Root, value: float) -> float:
            try:
                return -(root.at(value) ** 2) / 2
            except NoFit:
                return np.nan

        with float64():
            roots = {kind: self._root(kind) for kind in kinds}
            if values is None:
                ends = [
                    solve_decreasing(root.at, z, root.centre, self._se)
                    for root in roots.values()
                    for z in (2.5, 0, -2.5)
                ]
                ends = [end for end in ends if np.isfinite(end)]
                values = np.linspace(min(ends), max(ends), 31)
            table = {kind: [height(root, float(v)) for v in values] for kind, root in roots.items()}
        return pd.DataFrame(table, pd.Index(values, name=self._name))

    def plot(self, kinds: Sequence[str] = CURVES, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot the curves, with the height that bounds their intervals. Returns the axes."""
        from brjax.inference.plots import plot_curves

        return plot_curves(self.curves(kinds=kinds), -(ndtri(alpha / 2) ** 2) / 2, ax)

    def _end(self, root: _Root, level: float) -> float:
        """Where the signed root has the level."""
        if self._is_infinite:
            with suppress(NoFit):
                if abs(root.at(root.centre - np.sign(level) * _FAR * self._se)) < abs(level):
                    return float(-np.sign(level) * np.inf)
        return solve_decreasing(root.at, level, root.centre, self._se)

    def _root(self, kind: str) -> _Root:
        if kind not in KINDS:
            raise ValueError(f"`kind` must be one of {KINDS}, not {kind!r}.")
        if kind != "profile" and (self._on_boundary or self._is_infinite):
            raise FitError(f"kind={kind!r} needs a finite estimate that is not on the boundary.")
        if kind not in self._roots:
            special = {"rstar": self._rstar, "adjusted_profile": self._adjusted}
            self._roots[kind] = special[kind]() if kind in special else self._ratio(kind)
        return self._roots[kind]

    @cached_property
    def _plain(self) -> LikelihoodRoot:
        return self._maximised(ML(), "profile")

    def _maximised(self, method: Any, kind: str) -> LikelihoodRoot:
        restrictor = Restrictor(self._model, method, self._data, self._flat)
        if not restrictor.full.found:
            raise FitError(
                f"The {kind} likelihood has no maximum. {explain(restrictor.full.status, ())}"
            )
        return LikelihoodRoot(restrictor, self._index)

    def _ratio(self, kind: str) -> _Root:
        modified = {"cox_reid": CoxReid, "modified_profile": ModifiedProfile}.get(kind)
        root = self._plain if modified is None else self._maximised(modified(self._mask), kind)
        return _Root(root.signed, float(root.maximum[self._index]))

    def _rstar(self) -> _Root:
        plain, centre = self._root("profile")
        model = self._model._specialise(self._data[1])
        ends = centre + _NEAR * self._se * np.array([-1, 1])

        def correction(value: float) -> float:
            arrays = (self._mask, self._plain.maximum, self._plain.fit(value).params)
            log_u = float(call_compiled(log_departure, (model,), self._data, *arrays))
            if not np.isfinite(log_u):
                raise NoFit
            return (log_u - np.log(abs(r := plain(value)))) / r

        def root(value: float) -> float:
            if ends[0] < value < ends[1]:
                return plain(value) + float(np.interp(value, ends, [*map(correction, ends)]))
            return plain(value) + correction(value)

        return _Root(root, centre)

    def _adjusted(self) -> _Root:
        def score(value: float) -> float:
            arrays = (self._mask, self._plain.fit(value).params, self._key)
            found, status, used = call_compiled(
                _adjusted_score, (self._model, self._replicates), self._data, *arrays
            )
            if status != Status.CONVERGED or not np.isfinite(found):
                raise NoFit
            failed.append(self._replicates - int(used))
            return float(found)

        failed: list[int] = []
        centre = solve_decreasing(score, 0, self._flat[self._index], self._se)
        if np.isnan(centre):
            raise FitError("The adjusted profile score has no root, or its replicates' fits fail.")
        if failed[-1]:
            warn(
                f"The adjusted profile leaves out {failed[-1]} of {self._replicates} failed "
                "replicates."
            )
        nodes, weights = np.polynomial.legendre.leggauss(6)

        def root(value: float) -> float:
            half = (value - centre) / 2
            rise = half * weights @ [score(centre + half * (1 + node)) for node in nodes]
            return float(np.sign(-half) * np.sqrt(np.maximum(-2 * rise, 0)))

        return _Root(root, centre)


def _widened(leaf: Any) -> Any:
    leaf = np.asarray(leaf)
    return leaf.astype(float) if trees.is_float(leaf) else leaf


def _bind(model: AbstractModel, data: Any) -> Any:
    y, x, weights, params = data
    return model._bind(y, x, params, weights, trees.length(y))


def _mask(model: AbstractModel, interest: Any, *data: Any) -> Array:
    return partition_of(_bind(model, data).geometry, interest).mask


def log_departure(
    model: AbstractModel, data: Any, mask: Array, estimate: Array, held: Array
) -> Array:
    likelihood = _bind(model, data)
    space = SampleSpace(likelihood, likelihood.geometry.position(estimate))
    log_u = space.log_departure(
        likelihood.geometry.position(held), Partition(likelihood.geometry, mask)
    )
    return jax.numpy.where(space.is_accurate, log_u, np.nan)


def _adjusted_score(
    model: AbstractModel, replicates: int, data: Any, mask: Array, held: Array, key: Any
) -> tuple[Array, Array, Array]:
    likelihood = _bind(model, data).replace(key=as_key(key))
    found = centred_score(
        likelihood,
        Partition(likelihood.geometry, mask),
        replicates,
        held,
        likelihood.geometry.position(held),
    )
    return found.adjusted @ mask, found.status, found.used
