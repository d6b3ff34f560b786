"""The contract of an estimator, and the table of the built-in ones' names."""

import dataclasses
import difflib
from functools import cache
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from brjax.core import advice
from brjax.core.estimate import Estimate, Fit
from brjax.core.likelihood import Likelihood
from brjax.core.options import Options
from brjax.core.point import Point
from brjax.core.smoothness import diagnosed
from brjax.numerics.chunks import map_chunks
from brjax.numerics.gathering import map_gathering
from brjax.numerics.implicit import DENSE_LIMIT, isolate_failure
from brjax.numerics.status import Status, code, first_failure, succeeded
from brjax.numerics.types import PyTree

if TYPE_CHECKING:
    from brjax.core.model import AbstractModel

M = TypeVar("M", bound=type["Method"])
BUILT_IN: dict[str, type["Method"]] = {}


class Method(Options):
    """An estimator. Its options are its fields, and `name` labels its results."""

    name: ClassVar[str]
    _consistent: ClassVar[bool] = True
    _gives_parameters: ClassVar[bool] = True
    _finite_under_separation: ClassVar[bool] = False
    _removes_mean_bias: ClassVar[bool] = False
    _shares_sandwich: ClassVar[bool] = True
    """Whether it is so near a root of the score that the score's sandwich is its covariance."""
    _is_interruptible: ClassVar[bool] = False
    """Whether its `iterations` count every solve that `Likelihood.may_interrupt` can stop."""

    # The stages of a fit. A subclass gives `_solve`, and any others that it needs.

    def _estimate(self, likelihood: Likelihood, start: Array) -> Fit:
        likelihood = self._prepare(likelihood)
        first = self._start(likelihood, start)
        fit = self._rescue(likelihood, first, self._solve(likelihood, first.position))
        return self._report(likelihood, fit)

    def _prepare(self, likelihood: Likelihood) -> Likelihood:
        """Refuse a model that the method does not serve, and give the likelihood to work on."""
        return likelihood

    def _start(self, likelihood: Likelihood, start: Array) -> Fit:
        """A preliminary fit to start from."""
        return Fit(start, None, code(Status.CONVERGED), jnp.zeros((), jnp.int32))

    def _solve(self, likelihood: Likelihood, start: Array) -> Fit:
        raise NotImplementedError

    def _rescue(self, likelihood: Likelihood, first: Fit, fit: Fit) -> Fit:
        """What stands in for a fit that failed, given the preliminary one."""
        return fit

    def _report(self, likelihood: Likelihood, fit: Fit) -> Fit:
        """Add what is worked out only at the estimate."""
        return fit

    # What the method declares

    def _expected_order(self) -> int:
        """The highest order of K's derivatives in its equation, or 0 if that has no expectation."""
        return 3

    def _copies(self) -> int:
        """How many data sets one fit draws. Zero for a method that draws none."""
        return 0

    def _objective(self, model: "AbstractModel") -> "Method | None":
        """The method that maximises the penalised likelihood that goes with this one, if any."""
        return None

    def _score_equation(self, model: "AbstractModel") -> "Method | None":
        """The method whose equation gives this one's score test, if any."""
        return self._objective(model)

    def _covariance(self, point: Point) -> Array:
        """The estimator's asymptotic covariance, were the truth at this point."""
        return point.covariance

    def _bias(self, likelihood: Likelihood, position: Array, cov: Array) -> Array:
        """To first order, were the truth at this position. `cov` is the estimate's, as reported."""
        if not (self._removes_mean_bias and self._is_built_in):
            raise advice.Refusal(f"The bias of {self._subject} is not known.", "mean")
        return likelihood.geometry.bias_from_scale(position, cov)

    def _covariance_name(self, likelihood: Likelihood) -> str:
        """What the reported covariance is, in words."""
        return likelihood.density.covariance_name

    @property
    def _uses_loglik_alone(self) -> bool:
        """Whether it needs only the whole data's log-likelihood and its derivatives."""
        return False

    def _is_empirical(self, likelihood: Likelihood) -> bool:
        """Whether the estimate or its covariance rests on the spread of the units' scores."""
        return False

    @property
    def _is_built_in(self) -> bool:
        return BUILT_IN.get(self.name) is type(self)

    @property
    def _subject(self) -> str:
        return f"method={self.name!r}"

    def _describe(self) -> str:
        """The name, and the options that differ from their defaults. Checkpoints hold this text."""
        options = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, Method):
                value = value._describe()
            elif not isinstance(value, str | Real | tuple | None):
                value = value.item() if eqx.is_array(value) and value.ndim == 0 else "<given>"
            if value != field.default:
                options.append(f"{field.name}={value}")
        name = self.name
        if name in BUILT_IN and not self._is_built_in:
            name = f"{name} [{type(self).__name__}]"
        return f"{name}({', '.join(options)})" if options else name

    # One fit and many

    def _check_size(self, likelihood: Likelihood) -> None:
        if likelihood.geometry.shared > DENSE_LIMIT:
            raise ValueError(
                f"{self._subject} inverts the information and takes at most {DENSE_LIMIT} "
                f"parameters; this model has {likelihood.size}. Only method='ml' goes further."
            )

    def _fit(self, likelihood: Likelihood, start: Array | None = None) -> Fit:
        """One fit, from the model's own start unless another is given."""
        self._check_size(likelihood)

        def compute() -> Fit:
            first = likelihood.start() if start is None else start
            fit = self._estimate(likelihood, likelihood.geometry.usable_start(first))
            status = first_failure(
                diagnosed(likelihood, fit), likelihood.estimate_status(fit.position)
            )
            if self._is_empirical(likelihood):
                status = first_failure(likelihood.replication_status(self._subject), status)
            return fit._replace(status=status).unless(likelihood.data_status())

        with advice.on_refusal(likelihood.accepted_methods):
            return isolate_failure(compute, lambda fit: succeeded(fit.status))

    def _remedies(self, likelihood: Likelihood) -> set[str]:
        """What may be suggested if this method fails."""
        alike = {"mean", "median", "jeffreys"} if self._finite_under_separation else set()
        return likelihood.accepted_methods() - alike - {self.name}

    def _published(self, likelihood: Likelihood, fit: Fit, *remedies: str) -> Estimate:
        """`remedies` are the caller's own."""
        estimate = likelihood.geometry.report(fit)
        bits = advice.encode({*self._remedies(likelihood), *remedies})
        return dataclasses.replace(estimate, _remedies=jnp.asarray(bits, jnp.int32))

    def _fit_many(
        self, likelihood: Likelihood, ys: PyTree, keys: Array, starts: Array | None = None
    ) -> Fit:
        """A fit to each of many responses."""
        shared = likelihood.for_batches().replace(expects_failures=True)

        def fit(item: tuple[Any, Array, Array | None], may_interrupt: Array | None = None) -> Fit:
            y, key, start = item
            return self._fit(shared.replace(y=y, key=key, may_interrupt=may_interrupt), start)

        each = map_chunks if likelihood.may_interrupt is None else map_gathering
        return each(fit, (ys, keys, starts), self._chunk(likelihood))

    def _for_replicates(self, likelihood: Likelihood) -> "Method":
        """This method, for fits of which only the estimates are used."""
        return self

    def _chunk(self, likelihood: Likelihood) -> int:
        """How many data sets to fit together."""
        expected = likelihood.expectation_copies if self._expected_order() else 1
        return likelihood.chunk(max(self._copies(), 1) * expected)


def built_in(kind: M) -> M:
    """Let the method's name stand for it."""
    BUILT_IN[kind.name] = kind
    return kind


def resolve(method: object, argument: str = "method") -> Method:
    """The method that a name stands for, with its default options."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(
            f"`{argument}` must be a name, or an instance of a class from `brjax.methods` or of a "
            f"subclass of `brjax.extend.AdjustedScore`, not {method!r}."
        )
    if method not in BUILT_IN:
        near = difflib.get_close_matches(method.lower(), BUILT_IN, 1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        raise ValueError(f"Unknown {argument} {method!r}.{hint} Choose from {sorted(BUILT_IN)}.")
    return _with_defaults(method)


@cache
def _with_defaults(name: str) -> Method:
    return BUILT_IN[name]()
