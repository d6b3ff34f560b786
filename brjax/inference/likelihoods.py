"""`Profile`: tests, intervals and curves for one parameter, in the presence of the others."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from numpy.typing import ArrayLike
from scipy.special import ndtri

from brjax.core import inputs
from brjax.core.fit import fit
from brjax.core.inputs import FitData
from brjax.core.keys import as_key, key_argument
from brjax.core.likelihood import Likelihood
from brjax.core.messages.errors import FitError, warn
from brjax.core.messages.mistakes import returning_number
from brjax.core.method import Method, resolve
from brjax.core.model import AbstractModel, as_scalar
from brjax.core.options import as_keys, check_alpha, check_count, is_traced
from brjax.core.runtime.compiled import call_compiled, is_tracing
from brjax.core.spaces.partition import Partition
from brjax.inference.departure import NEAR, log_departure
from brjax.inference.hypothesis import HypothesisTest, chi_squared_test
from brjax.inference.profile import LikelihoodRoot, NoFit, solve_decreasing
from brjax.inference.profile_search import ProfilePoint, search_profile
from brjax.inference.restrictor import Restrictor
from brjax.methods import ML, CoxReid, ModifiedProfile
from brjax.methods.adjusted_profile import centred_score
from brjax.methods.modified import partition_of
from brjax.methods.score import ScoreMethod
from brjax.numerics import trees
from brjax.numerics.implicit import close
from brjax.numerics.rewriting import detached
from brjax.numerics.settings import float64
from brjax.numerics.status import Status, explain
from brjax.numerics.types import Key, PyTree

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

CURVES = ("profile", "cox_reid", "modified_profile", "adjusted_profile")
KINDS = (*CURVES, "rstar")


class _Root(NamedTuple):
    """A signed root, which falls as the value grows, and a value near its zero."""

    at: Callable[[float], float]
    centre: float


class Profile:
    """Likelihood inference on one quantity, with all else as nuisance.

    `kind` is `"profile"`, `"cox_reid"`, `"modified_profile"` or `"adjusted_profile"` (see the
    methods of those names), or for tests and intervals `"rstar"`: the modified likelihood root
    r + log(u/r)/r of Barndorff-Nielsen (1986), with u from `brjax.derivatives.sample_space`.

    It computes in float64. Under `jit` and `vmap` it has the kind `"profile"`, in its inputs'
    precision, and a failure gives NaN in place of an error or a warning.

    Args:
        interest: A parameter's key, flat index or name in a summary, such as `"beta[0]"`. Or a
            function `params -> scalar`, which has the kinds `"profile"` and `"rstar"`. The
            arguments not listed are those of `fit`.
        method: One that maximises a penalised likelihood, such as `"jeffreys"`. That likelihood is
            then profiled, and `"profile"` is the only kind.
        replicates: For the adjusted profile.
    """

    def __init__(
        self,
        model: AbstractModel,
        y: PyTree,
        x: PyTree = None,
        *,
        interest: str | int | Callable[[PyTree], Array],
        init: PyTree = None,
        weights: ArrayLike | None = None,
        key: Key | None = None,
        replicates: int = 2000,
        method: str | Method = "ml",
    ) -> None:
        check_count("replicates", replicates, 20)
        inputs.check_model(model)
        self._method = _with_objective(resolve(method), model)
        self._function = interest if callable(interest) else None
        self._name = getattr(interest, "__name__", str(interest)).replace("<lambda>", "interest")
        self._replicates, self._key, self._is_traced = replicates, key_argument(key), is_tracing()
        given = inputs.as_arrays((y, x, weights, init), "the data")
        y, x, weights, init = given if self._is_traced else jax.tree.map(_widened, given)
        self._model = inputs.specialised(model, self._method, x)
        self._roots: dict[str, _Root] = {}
        with self._precision():
            found = fit(model, y, x, init=init, method=self._method, weights=weights, key=key)
            self._data = inputs.FitData(y, x, weights, init)
            self._near: Any = ravel_pytree(found.params)[0]
            self._is_infinite = found.status == Status.DIVERGED.value
            self._has_maximum = found.converged | self._is_infinite
            keys = None if callable(interest) else as_keys(interest)
            self._mask: Any = call_compiled(_mask, (model, keys), *self._data)
            if self._is_traced:
                return
            if not self._has_maximum:
                raise FitError(f"The likelihood has no maximum. {found.message}")
            self._is_interior = found.status == Status.CONVERGED.value
            self._mask, self._near = np.asarray(self._mask), np.asarray(self._near)
            self._top = self._search(0.0, is_root=True)
        if np.isnan(self._top.value):
            raise FitError(f"{self._name!r} is not finite at the estimate, or has no derivative.")
        self._se = float(self._top.scale)

    def root(self, value: float, kind: str = "profile") -> float:
        """The signed root of the likelihood ratio: standard normal if `value` is the truth."""
        self._check_kind(kind)
        if self._is_traced:
            return self._search(value, is_root=False).root  # type: ignore[return-value]
        with float64():
            try:
                return self._root(kind).at(float(value))
            except NoFit:
                raise FitError(f"The fit with {self._name!r} held at {value:g} failed.") from None

    def test(self, value: float, kind: str = "profile") -> HypothesisTest:
        """A two-sided test, whose statistic is the square of `root`."""
        root = self.root(value, kind)
        if self._is_traced:
            pvalue: Any = 2 * jax.scipy.special.ndtr(-abs(root))
            return HypothesisTest(kind, (self._name,), root**2, 1, pvalue)
        return chi_squared_test(kind, [self._name], root**2)

    def conf_int(self, alpha: float = 0.05, kind: str = "profile") -> tuple[float, float]:
        """The interval of level 1 − alpha.

        Where the likelihood never falls far enough, the end is infinite, or is a limit of the
        model. An end that cannot be found is NaN, with a warning.
        """
        check_alpha(alpha)
        self._check_kind(kind)
        if self._is_traced:
            levels = jax.scipy.special.ndtri(alpha / 2) * np.array([-1, 1], self._near.dtype)
            return tuple(jax.lax.map(lambda z: self._search(z, is_root=True).value, levels))
        level = float(ndtri(1 - alpha / 2))
        with float64():
            lower, upper = self._end(kind, level), self._end(kind, -level)
        if np.isnan([lower, upper]).any():
            warn(f"The {kind} interval of {self._name!r} runs out of the parameter space: NaN.")
        return lower, upper

    def curves(
        self, values: Sequence[float] | np.ndarray | None = None, kinds: Sequence[str] = CURVES
    ) -> "pd.DataFrame":
        """A data frame of each log-likelihood minus its maximum; NaN where a fit fails."""
        import pandas as pd

        def height(root: _Root, value: float) -> float:
            try:
                return -(root.at(value) ** 2) / 2
            except NoFit:
                return np.nan

        if self._is_traced:
            raise TypeError("`curves` returns a data frame. Under `jit` or `vmap`, use `root`.")
        if kinds is CURVES:
            kinds = [kind for kind in CURVES if kind in self._kinds]
        with float64():
            roots = {kind: self._root(kind) for kind in kinds}
            if values is None:
                ends = [self._end(kind, z) for kind in roots for z in (2.5, 0, -2.5)]
                ends = [end for end in ends if np.isfinite(end)]
                values = np.linspace(min(ends), max(ends), 31)
            table = {kind: [height(root, float(v)) for v in values] for kind, root in roots.items()}
        return pd.DataFrame(table, pd.Index(values, name=self._name))

    def plot(
        self, kinds: Sequence[str] = CURVES, *, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot the curves, with the height that bounds their intervals. Returns the axes."""
        from brjax.inference.plots import plot_curves

        return plot_curves(self.curves(kinds=kinds), -(ndtri(alpha / 2) ** 2) / 2, ax)

    def _precision(self) -> AbstractContextManager[object]:
        return nullcontext() if self._is_traced else float64()

    @property
    def _kinds(self) -> tuple[str, ...]:
        if self._is_traced or not isinstance(self._method, ML):
            return ("profile",)
        return KINDS if self._function is None else ("profile", "rstar")

    def _check_kind(self, kind: str) -> None:
        if kind not in self._kinds:
            limited = (
                " A function of the parameters, a penalised method, `jit` and `vmap` have fewer."
            )
            raise ValueError(
                f"`kind` must be one of {self._kinds}, not {kind!r}." + limited * (kind in KINDS)
            )

    def _search(self, target: Any, is_root: bool) -> ProfilePoint:
        settings = (self._model, self._method, self._function)
        target = target if is_traced(target) else np.asarray(target, float)
        arrays = (self._data, self._mask, self._near, self._key, target, np.asarray(is_root))
        found = call_compiled(_profile_point, settings, *arrays)
        if not self._is_traced:
            return jax.tree.map(np.asarray, found)
        return jax.tree.map(lambda a: jnp.where(self._has_maximum, a, jnp.nan), found)

    def _held(self, value: float) -> ProfilePoint:
        if np.isnan((found := self._search(value, is_root=False)).root):
            raise NoFit
        return found

    def _end(self, kind: str, level: float) -> float:
        """Where the signed root has the level."""
        if kind == "profile":
            return float(self._search(level, is_root=True).value)
        root = self._root(kind)
        return solve_decreasing(root.at, level, root.centre, self._se)

    def _root(self, kind: str) -> _Root:
        self._check_kind(kind)
        if kind == "profile":
            return _Root(lambda value: float(self._held(value).root), float(self._top.estimate))
        if not self._is_interior:
            raise FitError(f"kind={kind!r} needs a finite estimate that is not on the boundary.")
        if kind not in self._roots:
            special = {"rstar": self._rstar, "adjusted_profile": self._adjusted}
            self._roots[kind] = special[kind]() if kind in special else self._modified(kind)
        return self._roots[kind]

    def _modified(self, kind: str) -> _Root:
        method = {"cox_reid": CoxReid, "modified_profile": ModifiedProfile}[kind](self._mask)
        restrictor = Restrictor(self._model, method, self._data, self._near)
        if not restrictor.full.found:
            raise FitError(
                f"The {kind} likelihood has no maximum. {explain(restrictor.full.status, ())}"
            )
        root = LikelihoodRoot(restrictor, index := int(self._mask.argmax()))
        return _Root(root.signed, float(root.maximum[index]))

    def _rstar(self) -> _Root:
        centre, model = float(self._top.estimate), self._model.specialise(self._data.x)
        ends = centre + NEAR * self._se * np.array([-1, 1])

        def correction(held: ProfilePoint) -> float:
            arrays = (self._data, self._mask, self._near, held.params)
            log_u = call_compiled(_log_departure, (model, self._function), *arrays)
            if not np.isfinite(log_u):
                raise NoFit
            return float((log_u - np.log(abs(held.root))) / held.root)

        def root(value: float) -> float:
            held = self._held(value)
            if ends[0] < value < ends[1]:
                at_ends = [correction(self._held(end)) for end in ends]
                return float(held.root + np.interp(value, ends, at_ends))
            return float(held.root) + correction(held)

        return _Root(root, centre)

    def _adjusted(self) -> _Root:
        def score(value: float) -> float:
            arrays = (self._mask, self._held(value).params, self._key)
            found, status, used = call_compiled(
                _adjusted_score, (self._model, self._replicates), self._data, *arrays
            )
            if status != Status.CONVERGED or not np.isfinite(found):
                raise NoFit
            failed.append(self._replicates - int(used))
            return float(found)

        failed: list[int] = []
        centre = solve_decreasing(score, 0, float(self._top.estimate), self._se)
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


def named(profile: Profile, name: str) -> Profile:
    """The profile, with this name for its parameter in tables and messages."""
    profile._name = name
    return profile


def _widened(leaf: ArrayLike) -> np.ndarray:
    leaf = np.asarray(leaf)
    return leaf.astype(float) if trees.is_float(leaf) else leaf


def _bind(model: AbstractModel, data: tuple[PyTree, ...]) -> Any:
    y, x, weights, params = data
    return model.bind(y, x, params, weights)


def _with_objective(method: Method, model: AbstractModel) -> ScoreMethod:
    found = method.objective_for(model)
    if found is None or found.name in KINDS:
        subject = method.name_in_messages
        raise ValueError(
            f"{subject} maximises no penalised likelihood for this model. Use 'ml', "
            "'jeffreys' or `methods.Penalised`; modified likelihoods are chosen by `kind`."
        )
    return found


def _mask(model: AbstractModel, interest: tuple[str | int, ...] | None, *data: PyTree) -> Array:
    """For a function of the parameters, it marks the first."""
    geometry = _bind(model, data).geometry
    if interest is not None and (count := geometry.select(interest, "interest").sum()) != 1:
        raise ValueError(
            f"`interest` must be one parameter, but {', '.join(map(repr, interest))} is {count}."
        )
    return partition_of(geometry, interest or (0,)).mask


def _of_position(
    likelihood: Likelihood, function: Callable[..., Array] | None, mask: Array
) -> Callable[[Array], Array]:
    if function is None:
        return lambda at: jnp.where(mask, likelihood.space.to_reported(at)[: len(mask)], 0).sum()
    function = detached(returning_number("interest", function, "params"))
    return lambda at: as_scalar("interest", function(likelihood.geometry.params(at)), at)


def _profile_point(
    model: AbstractModel,
    method: ScoreMethod,
    function: Callable[..., Array] | None,
    *arrays: PyTree,
) -> ProfilePoint:
    def search(
        data: FitData, mask: Array, near: Array, key: Key | None, *goal: Array
    ) -> ProfilePoint:
        likelihood = method.prepare_likelihood(_bind(model, data).replace(key=as_key(key)))
        # An infinite estimate is NaN.
        near = jnp.where(
            jnp.isnan(near).any(), likelihood.start(), likelihood.geometry.position(near)
        )
        interest = _of_position(likelihood, function, mask)
        return search_profile(
            likelihood, method.given_likelihood(likelihood, near), interest, near, *goal
        )

    return _without_derivatives(close(search, *arrays), *arrays)


@eqx.filter_custom_jvp
def _without_derivatives(search: Callable[..., ProfilePoint], *arrays: PyTree) -> ProfilePoint:
    return search(*arrays)


@_without_derivatives.def_jvp
def _refuse_derivatives(primals: object, tangents: object) -> NoReturn:
    raise TypeError("A `Profile` has no derivatives. `Estimate.conf_int` has.")


def _log_departure(
    model: AbstractModel,
    function: Callable[..., PyTree],
    data: FitData,
    mask: Array,
    estimate: Array,
    held: Array,
) -> Array:
    likelihood = _bind(model, data)
    interest = None if function is None else _of_position(likelihood, function, mask)
    positions = map(likelihood.geometry.position, (estimate, held))
    return log_departure(likelihood, interest, mask, *positions)


def _adjusted_score(
    model: AbstractModel, replicates: int, data: FitData, mask: Array, held: Array, key: Key | None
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
