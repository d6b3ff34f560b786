"""Models that users write."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from brjax.core import limits, offered
from brjax.core.density import (
    CONTINUOUS,
    EQUATION_COVARIANCES,
    NOISE_LIMIT,
    SUPPORTS,
    Density,
    is_whole,
)
from brjax.core.expectations import normal
from brjax.core.geometry.base import Geometry
from brjax.core.geometry.bounds import Bound, Bounds, read_bounds, within
from brjax.core.keys import as_key, checked_sampler
from brjax.core.likelihood import Likelihood
from brjax.core.messages.mistakes import guarded, returning_number
from brjax.core.messages.phrases import check_choice
from brjax.core.method import Method
from brjax.core.options import check_count
from brjax.core.point import Point
from brjax.core.runtime.traces import Recorded
from brjax.core.spaces import padding
from brjax.core.spaces.base import ParameterSpace
from brjax.core.spaces.predictor import PredictorSpace, in_predictors
from brjax.numerics import jaxprs, linalg, trees
from brjax.numerics.implicit import DENSE_LIMIT
from brjax.numerics.quadrature import BLOCK_NODES
from brjax.numerics.rewriting import as_written
from brjax.numerics.types import PyTree


@dataclass(frozen=True)
class WithAtoms:
    """The support of a continuous response that has point masses too."""

    on: str
    atoms: tuple[float, ...]

    def __repr__(self) -> str:
        return repr({"atoms": list(self.atoms), "on": self.on})


Support: TypeAlias = str | ArrayLike | set[float] | Mapping[str, Any] | WithAtoms | None
"""A kind of response by name, all the possible responses, or a continuous kind with atoms."""
CheckedSupport: TypeAlias = str | tuple[float, ...] | WithAtoms | None


def _without_atoms(support: CheckedSupport) -> Any:
    return getattr(support, "on", support)


MAX_NODES = 2**16
MAX_LISTED_NUMBERS = 2**20
_MORE_DRAWS = 16
_SHARING_UNITS = 16
"""The draws of so many give standard errors to within a hundredth."""


class AbstractModel(eqx.Module):
    """What can be bound to data."""

    finds_start: ClassVar[bool] = False
    f_kinds: ClassVar[tuple[str, ...]] = ()
    """The small-sample tests that its coefficients have."""

    # Equinox would make a pytree of each method that is looked up, which a small fit would feel.
    __getattribute__ = object.__getattribute__

    @property
    def is_users(self) -> bool:
        """Whether a user wrote its log-likelihood."""
        return not self.finds_start

    def bind(
        self,
        y: PyTree,
        x: PyTree,
        init: PyTree = None,
        weights: Array | None = None,
        count: int | None = None,
    ) -> Likelihood:
        """Attach the data. If they are only to be drawn, `y` is None and `count` has the units."""
        return self._bind(y, x, init, weights, count or trees.length(y))

    def _bind(
        self, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, count: int
    ) -> Likelihood:
        raise NotImplementedError

    def bind_plainly(
        self, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, count: int
    ) -> Likelihood:
        """As `bind`, but if possible with the parameters themselves as working coordinates."""
        return self.bind(y, x, init, weights, count)

    def specialise(self, x: PyTree) -> "AbstractModel":
        """The model with what the values of `x` tell about its expectations, if they are seen."""
        return self

    def refined(self, expects: bool) -> "AbstractModel | None":
        """With finer approximations, if brjax chose any. `expects` is whether K is needed."""
        return None

    def choices(self) -> dict[str, int]:
        """Return what brjax chose for its approximations, which work after a fit must keep."""
        return {}

    def with_choices(self, choices: dict[str, int]) -> "AbstractModel":
        """Return the model with the `choices` of the form of it that gave an estimate."""
        return self

    def with_simplest_approximation(self) -> "AbstractModel":
        """Return the model with an approximation that every model nested in it can share."""
        return self

    @property
    def refinement_cost(self) -> float:
        """How many times as long a fit of the `refined` model runs, roughly."""
        return _MORE_DRAWS

    def _for_rows(self, rows: np.ndarray) -> "AbstractModel | None":
        """The model of these rows of its data, repeats included. None if it takes no weights."""
        return self

    def padded(
        self, method: Method, y: PyTree, x: PyTree, weights: np.ndarray | None
    ) -> tuple[PyTree, ...]:
        """The model, `y`, `x` and weights of the same fit, in sizes that other data share."""
        return self, *padding.pad(y, x, weights)

    def objectives(self) -> dict[str, Method]:
        """By a method's name, another that maximises a penalised likelihood with the same root."""
        return {}

    def is_rescued(self, method: Method) -> bool:
        """Tell whether the plan's rescue could mend a failure of this method."""
        return True

    # As the response of a mixed model

    @property
    def is_normal(self) -> bool:
        """Whether the response is normal with a linear mean, which makes Laplace's method exact."""
        return False

    @property
    def bounded_link(self) -> str | None:
        """The name of a link under which normal effects would reach impossible values, if any."""
        return None

    @property
    def starts_near(self) -> bool:
        """Whether its start is near enough to the estimate to tell the size of random effects."""
        return True

    def binomial_trials(self, x: PyTree) -> Any:
        """Return each row's number of trials if the response is binomial, and otherwise None."""
        return None

    def cast_response(self, likelihood: Likelihood, y: PyTree) -> PyTree:
        """Further responses, given the type that `bind` gave the first."""
        return jax.tree.map(lambda a, b: a.astype(b.dtype), y, likelihood.y)


class UnitModel(AbstractModel):
    """A model given by functions of the parameters and one unit."""

    support: CheckedSupport = eqx.field(static=True)
    _bounds: tuple[Bound, ...] = eqx.field(static=True, default=(), kw_only=True, repr=False)

    _likelihood: ClassVar[type[Likelihood]] = Likelihood
    _takes_normal_vectors: ClassVar[bool] = True

    def density_in(self, unravel: Callable[[Array], PyTree]) -> Density:
        raise NotImplementedError

    def _bind(
        self, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, count: int
    ) -> Likelihood:
        likelihood = self.bind_plainly(y, x, init, weights, count)
        if y is None or likelihood.size > DENSE_LIMIT or likelihood.density.loglik is None:
            return likelihood
        likelihood = self._in_predictors(likelihood)
        return likelihood if likelihood.size == 1 else _conditioned(likelihood)

    def bind_plainly(
        self, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, count: int
    ) -> Likelihood:
        if init is None:
            raise ValueError(
                "`init` is required for this model: starting values, shaped as its function "
                "expects the parameters."
            )
        dtype = working_precision(y, x, init)
        init = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), init)
        flat, unravel = ravel_pytree(init)
        density = self.density_in(unravel)
        if density.noise_limit and not jax.tree.leaves(x):  # the units then share their draws
            density = replace(density, nodes=min(count, _SHARING_UNITS) * (density.nodes or 1))
        may_be_vector = self.support == "real" and self._takes_normal_vectors
        if may_be_vector and (shape := _response_shape(density, flat, init, y, x)):
            density, y = (
                normal.of_normal_vector(density, shape),
                y if y is None else y.astype(dtype),
            )
        elif y is not None and self.support is not None:
            y = _check_response(y, _without_atoms(self.support), dtype)
        return self._likelihood(
            model=self,
            density=density,
            geometry=within(self._bounds, Geometry(ParameterSpace(len(flat)), init), flat),
            y=y,
            x=x,
            weights=None if weights is None else weights.astype(dtype),
            count=count,
            find_start=lambda likelihood: likelihood.space.to_working(flat),
            given_x=x,
        )

    def _in_predictors(self, likelihood: Likelihood) -> Likelihood:
        data = (likelihood.start(), likelihood.y, likelihood.x, likelihood.weights)
        if (found := in_predictors(likelihood.density, *data)) is None:
            return likelihood
        density, space = found
        return likelihood.in_space(space).replace(density=density)


class Model(UnitModel):
    """A statistical model, given by the log-likelihood of one independent unit.

    Maximum likelihood and the empirical methods need `loglik` alone. Other methods take
    expectations or draw data, and need one of the extras. For expectations the order of
    preference is `expected_loglik`, `support`, `quantile`, `simulate`; for draws it is
    `quantile`, `simulate`, `support`.

    Args:
        loglik: `(theta, y, x) -> scalar`. It may be NaN outside the parameter space. None
            gives a model that can only be simulated, for `ib` and `indirect` with functions.
        support: A list of the possible responses, or `"counts"`, `"real"`, `"positive"` or
            `"unit"`. `loglik` must then keep all its constants. With `"real"`, a response that
            is a vector must be normal. A list may hold 2²⁰ numbers. A continuous response with
            point masses is like `{"atoms": [0], "on": "unit"}`.
        simulate: `(key, theta, x) -> y`, a draw of one unit.
        quantile: `(u, theta, x) -> y`, the inverse distribution function of a scalar response.
        expected_loglik: `(theta, theta0, x) -> scalar`, the mean of `loglik(theta, y, x)` when
            `y` is drawn at `theta0`.
        nodes: A fixed number of points or draws for each unit's expectations; rounded up to a
            multiple of 16, and at most 65,536. By default there are as many as are needed.
        bounds: Limits that an estimate may reach, with the status `BOUNDARY`, such as
            `{"tau2": (0, None)}`. A key is a parameter's, or a flat index. One pair alone is for
            all parameters.
    """

    loglik: Callable[..., Array] | None
    simulate: Callable[..., PyTree] | None
    quantile: Callable[..., Array] | None
    expected_loglik: Callable[..., Array] | None
    nodes: int | None = eqx.field(static=True)
    _is_refined: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)
    _first_draws: ClassVar[int | None] = 2048
    """None if their number never grows."""

    def __init__(
        self,
        loglik: Callable[..., Array] | None,
        *,
        support: Support = None,
        simulate: Callable[..., PyTree] | None = None,
        quantile: Callable[..., Array] | None = None,
        expected_loglik: Callable[..., Array] | None = None,
        nodes: int | None = None,
        bounds: Bounds = None,
    ) -> None:
        self._bounds = read_bounds(bounds)
        samples_only = loglik is None and support is None and (simulate or quantile) is not None
        self.loglik = None if samples_only else as_function("loglik", loglik)
        self.support = _check_support(support)
        self.simulate = simulate and as_function("simulate", simulate)
        self.quantile = quantile and as_function("quantile", quantile)
        self.expected_loglik = expected_loglik and as_function("expected_loglik", expected_loglik)
        if nodes is not None and (not isinstance(nodes, int | np.integer) or nodes < 1):
            raise ValueError(f"`nodes` must be a positive integer, not {nodes!r}.")
        check_count("nodes", nodes or 1, 1, MAX_NODES)
        self.nodes = None if nodes is None else -(-int(nodes) // BLOCK_NODES) * BLOCK_NODES

    @staticmethod
    def from_distribution(
        distribution: Callable[[PyTree, PyTree], object],
        *,
        support: Support = None,
        bounds: Bounds = None,
    ) -> "Model":
        """A model from an object with `log_prob` and `sample`, such as a NumPyro distribution.

        Its `support` and `icdf`, where it has them, give exact expectations and smooth draws.
        So does a multivariate normal. Otherwise expectations are means over draws.

        Args:
            distribution: `(theta, x) -> object`, the distribution of one unit's response.
            support: As in `Model`, in place of the object's own. So is `bounds`.
        """
        return FromDistribution(distribution, support=support, bounds=bounds)

    def refined(self, expects: bool) -> "Model | None":
        if self._is_refined or not self._approximates(expects):
            return None
        return trees.with_fields(self, _is_refined=True)

    def _approximates(self, expects: bool) -> bool:
        return expects and self._chosen_draws is not None

    @property
    def _chosen_draws(self) -> int | None:
        """For each unit's expectations, if they are means over draws and their number is open."""
        given = self.nodes, self.support, self.quantile, self.expected_loglik
        if not (self.simulate and self._first_draws) or any(way is not None for way in given):
            return None
        return self._first_draws * (_MORE_DRAWS if self._is_refined else 1)

    def _checked_loglik(self, loglik: Callable[..., Array]) -> Callable[..., Array]:
        return as_written(returning_number("loglik", loglik, "theta", "y", "x"), (0,))

    def density_in(self, unravel: Callable[[Array], PyTree]) -> Density:
        loglik = self.loglik and self._checked_loglik(self.loglik)
        expected = self.expected_loglik and as_written(
            returning_number("expected_loglik", self.expected_loglik, "theta", "theta0", "x"),
            (0, 1),
        )
        simulate = self.simulate and checked_sampler("simulate", self.simulate)
        quantile = self.quantile and checked_sampler("quantile", self.quantile)
        binary = self.support in ((0, 1), (1, 0))
        return Density(
            loglik=loglik
            and (lambda eta, y, x: as_scalar("loglik", loglik(unravel(eta), y, x), eta)),
            support=_without_atoms(self.support),
            atoms=getattr(self.support, "atoms", ()),
            simulate=simulate and (lambda key, eta, x: simulate(key, unravel(eta), x)),
            quantile=quantile
            and (lambda u, eta, x: as_scalar("quantile", quantile(u, unravel(eta), x))),
            expected_loglik=expected
            and (
                lambda eta, eta0, x: as_scalar(
                    "expected_loglik", expected(unravel(eta), unravel(eta0), x), eta
                )
            ),
            nodes=self.nodes or self._chosen_draws,
            noise_limit=self._chosen_draws and NOISE_LIMIT,
            opposite=(lambda y, x: (1 - y).astype(y.dtype)) if binary else None,
        )


class _Offered(Model):
    """With the functions and the support that a distribution proved to have."""

    _is_discrete: bool = eqx.field(static=True, default=False, kw_only=True)

    def __init__(self, loglik: Callable[..., Array], **options: Any) -> None:
        super().__init__(loglik, **options)

    def density_in(self, unravel: Callable[[Array], PyTree]) -> Density:
        density = super().density_in(unravel)
        if not self._is_discrete:
            return density
        return replace(density, in_range=lambda y, x: density.admits(y, x) & jnp.all(is_whole(y)))


class FromDistribution(Model):
    """What the distribution offers is known only once there are parameters to give it."""

    _methods: offered.Functions

    def __init__(self, make: Callable[[PyTree, PyTree], object], **options: Any) -> None:
        self._methods = offered.Functions(as_function("distribution", make))
        super().__init__(self._methods.loglik, **options)

    def _approximates(self, expects: bool) -> bool:
        """Its expectations may prove to be means over draws."""
        return expects and self.support is None

    def bind_plainly(
        self, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, count: int
    ) -> Likelihood:
        return self._plain(x, init).bind_plainly(y, x, init, weights, count)

    def _plain(self, x: PyTree, init: PyTree) -> Model:
        """Return the same model, with no function but those that `Model` takes."""
        options, discrete = dict[str, Any](), list[bool]()
        if init is not None:
            theta = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(float, leaf)), init)

            def inspect_at(theta: PyTree, one: PyTree) -> None:
                options.update(self._methods.offered(theta, one, self.support))
                discrete.append(offered.is_discrete(self._methods.distribution(theta, one)))

            jaxprs.traced(inspect_at, theta, trees.take(x, 0))
        plain = _Offered(
            Recorded(cast(Callable[..., Array], self.loglik)), nodes=self.nodes, **options
        )
        vars(plain).update(_bounds=self._bounds, _is_refined=self._is_refined)
        vars(plain).update(_is_discrete=any(discrete))
        return plain


class EstimatingEquations(UnitModel):
    """An M-estimator: the root of Σ psi(theta, y, x) over independent units.

    `method="ml"` gives the plain root, and `"irbm"` and `"erbm"` reduce its bias.

    Args:
        psi: `(theta, y, x) -> equations`, a pytree with as many numbers as `theta`.
        simulate: `(key, theta, x) -> y`, for the methods that draw data.
        mean: `(theta, x) -> y`, the mean of a unit's response. It says that `psi` is linear in
            `y`, and the equations then take `"mean"`, `"correction"` and `"jeffreys"` too. The
            last needs a `psi` with the sign and the scale of a score, as a quasi-score has.
        covariance: With j = −Σ∇psi, which is taken at the `mean` if there is one: `"sandwich"`;
            its small-sample form `"hc3"`, from one-step fits that each leave out a unit; or
            `"model"`, which is j⁻¹.
    """

    psi: Callable[..., PyTree]
    simulate: Callable[..., PyTree] | None
    mean: Callable[..., PyTree] | None = eqx.field(default=None, kw_only=True)
    covariance: str = eqx.field(static=True, default="sandwich", kw_only=True)

    def __init__(
        self,
        psi: Callable[..., PyTree],
        *,
        simulate: Callable[..., PyTree] | None = None,
        mean: Callable[..., PyTree] | None = None,
        covariance: str = "sandwich",
    ) -> None:
        check_choice("covariance", covariance, EQUATION_COVARIANCES)
        self.psi, self.covariance = as_function("psi", psi), covariance
        self.simulate = simulate and as_function("simulate", simulate)
        self.mean = mean and as_function("mean", mean)
        self.support = None

    def _bind(
        self, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, count: int
    ) -> Likelihood:
        if self.mean is None or y is None:
            return super()._bind(y, x, init, weights, count)
        y = jax.tree.map(lambda leaf: jnp.asarray(leaf, working_precision(y, x, init)), y)
        likelihood = super()._bind(y, x, init, weights, count)
        assert likelihood.density.mean is not None
        means = jax.eval_shape(
            jax.vmap(likelihood.density.mean, (None, 0), axis_size=count), likelihood.start(), x
        )
        shapes = [jax.tree.map(lambda leaf: leaf.shape[1:], tree) for tree in (means, y)]
        if shapes[0] != shapes[1]:
            raise ValueError(
                f"`mean` must return a unit's response, of shape {shapes[1]}, not {shapes[0]}."
            )
        return likelihood.with_density(
            has_assumed_form=partial(_is_linear_in_response, likelihood.density)
        )

    def density_in(self, unravel: Callable[[Array], PyTree]) -> Density:
        given = as_written(guarded("psi", self.psi, "theta", "y", "x"), (0,))

        def psi(eta: Array, y: PyTree, x: PyTree) -> Array:
            values = ravel_pytree(given(unravel(eta), y, x))[0]
            if len(values) != len(eta):
                raise ValueError(
                    f"`psi` returns {len(values)} equations for {len(eta)} parameters; "
                    "it must return one for each."
                )
            return values.astype(eta.dtype)

        simulate = self.simulate and checked_sampler("simulate", self.simulate)
        mean = self.mean and as_written(guarded("mean", self.mean, "theta", "x"), (0,))
        return Density(
            psi=psi,
            mean=mean and (lambda eta, x: mean(unravel(eta), x)),
            covariance=self.covariance,
            simulate=simulate and (lambda key, eta, x: simulate(key, unravel(eta), x)),
        )


def _is_linear_in_response(density: Density, eta: Array, y: PyTree, x: PyTree) -> Array:
    """Tell whether ψ is zero at the mean, and grows in proportion on the way from there to y."""
    psi, mean = cast(Any, density.psi), cast(Any, density.mean)(eta, x)

    def between(share: Array) -> Array:
        return psi(eta, jax.tree.map(lambda a, b: a + share * (b - a), mean, y), x)

    shares = jnp.array([0, 0.3, 1], eta.dtype)
    values = jax.vmap(between)(shares)
    # The slope in y times its size bounds the rounding error, where a residual is all but zero.
    _, size = jax.jvp(lambda y: psi(eta, y, x), (y,), (y,))
    slack = jnp.finfo(eta.dtype).eps ** 0.4 * (abs(values).max() + abs(size).max())
    return ~jnp.any(abs(values - shares[:, None] * values[-1]) > slack)


class BuiltInModel(AbstractModel):
    """A model that knows its parameters and finds its own start."""

    finds_start: ClassVar[bool] = True


def start_from(
    init: PyTree, template: PyTree, own: Callable[[PyTree], Array]
) -> Callable[[PyTree], Array]:
    """A built-in model's `find_start`: the user's `init`, or without one its own."""
    if init is None:
        return own
    checked = like_template(init, template)
    return lambda likelihood: likelihood.geometry.position(checked)


def like_template(init: PyTree, template: dict[str, PyTree]) -> PyTree:
    """A user's parameters, checked against a built-in model's and given their type."""
    shapes = [leaf.shape for leaf in jax.tree.leaves(template)]
    dtype = jax.tree.leaves(template)[0].dtype
    named = not isinstance(init, dict) or len(init) == 1 or init.keys() == template.keys()
    if not named or [jnp.shape(leaf) for leaf in jax.tree.leaves(init)] != shapes:
        expected = jax.tree.map(jnp.shape, template)
        raise ValueError(f"This model's parameters must have the keys and shapes {expected}.")
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), init)


def working_precision(*inputs: PyTree) -> DTypeLike:
    """The widest floating type among the inputs, and at least float32."""
    floats = [leaf for leaf in map(jnp.asarray, jax.tree.leaves(inputs)) if trees.is_float(leaf)]
    return jnp.promote_types(jnp.result_type(float, *floats), jnp.float32)


def _conditioned(likelihood: Likelihood) -> Likelihood:
    """Whiten the parameters if they are nearly confounded, as a year is with its square.

    Otherwise leave them: the information at a poor start can be a worse guide than none.
    """
    init = likelihood.start()
    information = jax.lax.stop_gradient(Point(likelihood, init).observed_information)
    identity, free = jnp.eye(len(init), dtype=init.dtype), likelihood.geometry.unbounded
    white = linalg.whiten_gram(jnp.where(free & free[:, None], information, identity))
    eps = jnp.finfo(init.dtype).eps
    helps = (white.smallest_pivot < eps**0.25) & (white.smallest_pivot > 256 * eps)
    plain = white._replace(basis=identity, inverse=identity)
    space = cast(ParameterSpace | PredictorSpace, likelihood.space)
    return likelihood.in_space(space.whitened(trees.select(helps, white, plain)))


def as_function(name: str, function: object) -> Any:
    if not callable(function):
        raise TypeError(f"`{name}` must be a function, not {type(function).__name__}.")
    return function


def as_scalar(name: str, value: PyTree, like: PyTree = None) -> Array:
    if jnp.size(value) != 1:
        raise ValueError(
            f"`{name}` must return one number for one unit, but returned shape {jnp.shape(value)}."
        )
    return jnp.asarray(
        value, None if like is None else jnp.result_type(*jax.tree.leaves(like))
    ).reshape(())


def _count_listed(support: Any) -> int:
    """Return how many numbers a listed support holds, without making an array of them."""
    if isinstance(support, range):  # it may be too long for `len`
        return -((support.start - support.stop) // support.step)
    if isinstance(support, list | tuple | set):
        return len(support) * int(np.size(next(iter(support), 0)))
    return int(np.size(support))


def _with_atoms(support: Mapping[str, Any]) -> WithAtoms:
    atoms, on = np.atleast_1d(support.get("atoms", ())), support.get("on")
    is_listed = (
        atoms.ndim == 1 and atoms.size and atoms.dtype.kind in "iuf" and np.isfinite(atoms).all()
    )
    if support.keys() != {"atoms", "on"} or on not in CONTINUOUS or not is_listed:
        raise ValueError(
            "A `support` with point masses is like {'atoms': [0], 'on': 'unit'}, with one or more "
            f"numbers and one of {CONTINUOUS}, not {support!r}."
        )
    return WithAtoms(on, tuple(np.unique(atoms).astype(float).tolist()))


def _check_support(support: Support) -> CheckedSupport:
    if isinstance(support, WithAtoms | None) or (isinstance(support, str) and support in SUPPORTS):
        return support
    if isinstance(support, Mapping):
        return _with_atoms(support)
    if (count := _count_listed(support)) > MAX_LISTED_NUMBERS and limits.are_enforced():
        raise ValueError(
            f"`support` lists {count:,} numbers, and the limit is {MAX_LISTED_NUMBERS:,}. For "
            "counts give support='counts', and for anything else `quantile` or `simulate`."
        )
    values = np.asarray(list(support) if isinstance(support, set | range) else support)
    if values.ndim == 0 or values.dtype.kind not in "biuf" or len(values) < 2:
        raise ValueError(
            f"`support` must be one of {SUPPORTS} or a list of two or more responses, "
            f"not {support!r}."
        )
    if len(np.unique(values, axis=0)) < len(values):
        raise ValueError("`support` lists a response twice.")

    def hashable(array: np.ndarray) -> Any:
        return tuple(map(hashable, array)) if array.ndim else array.item()

    return hashable(values)


def _response_shape(
    density: Density, flat: Array, init: PyTree, y: PyTree, x: PyTree
) -> tuple[int, ...]:
    """Of one unit, if expectations are to follow from a quadratic log-likelihood."""
    if density.expected_loglik is not None or density.quantile is not None:
        return ()
    if y is not None:
        return y.shape[1:] if eqx.is_array(y) else ()
    one = trees.take(x, 0)
    if density.simulate is not None:
        return getattr(jax.eval_shape(density.simulate, as_key(), flat, one), "shape", ())
    return normal.response_shape(lambda y: density.log_density(flat, y, one), (init, one))


def _check_response(y: PyTree, support: str | tuple[float, ...], dtype: DTypeLike) -> Array:
    shape = () if isinstance(support, str) else np.shape(support[0])
    if not eqx.is_array(y) or y.shape[1:] != shape:
        raise ValueError(
            f"With this `support`, `y` must be an array with one response of shape {shape} a unit. "
            "Put other columns in `x`, or give `simulate` or `expected_loglik` instead."
        )
    if support in CONTINUOUS or trees.is_float(y):
        return y.astype(dtype)
    # Narrow integers could not hold every count in the support.
    return y if y.dtype == bool and support != "counts" else y.astype(int)
