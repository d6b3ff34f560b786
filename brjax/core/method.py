"""The contract of an estimator, and the table of the built-in ones' names."""

import dataclasses
import difflib
from functools import cache
from numbers import Real
from operator import itemgetter
from typing import Any, ClassVar, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.checks import Demands, check_answer, check_form
from brjax.core.estimates.estimate import Estimate, Fit
from brjax.core.likelihood import Likelihood
from brjax.core.messages import advice
from brjax.core.options import Options
from brjax.core.point import Point
from brjax.core.signs import oriented
from brjax.numerics.chunks import map_chunks
from brjax.numerics.implicit import DENSE_LIMIT, isolate_failure
from brjax.numerics.status import Status, code, succeeded
from brjax.numerics.types import PyTree

M = TypeVar("M", bound=type["Method"])
BUILT_IN: dict[str, type["Method"]] = {}


class HasObjectives(Protocol):
    """All that a method may ask of a model."""

    def objectives(self) -> dict[str, "Method"]: ...


class Method(Options):
    """An estimator. Its options are its fields, and `name` labels its results."""

    name: ClassVar[str]
    is_consistent: ClassVar[bool] = True
    gives_parameters: ClassVar[bool] = True
    is_finite_under_separation: ClassVar[bool] = False
    _removes_mean_bias: ClassVar[bool] = False
    shares_sandwich: ClassVar[bool] = True
    """Whether it is so near a root of the score that the score's sandwich is its covariance."""
    profiles_nuisance: ClassVar[bool] = False
    """Whether it adjusts only the interest, and leaves the rest at their maximum given that."""
    _uses_score: ClassVar[bool] = True
    """Whether an error in the log-likelihood's gradient would move the estimate."""

    # The stages of a fit. A subclass gives `_solve`, and any others that it needs.

    def fit_unchecked(self, likelihood: Likelihood, start: Array) -> Fit:
        likelihood = self.prepare_likelihood(likelihood)
        first = self._start(likelihood, start)
        fit = self._rescue(likelihood, first, self._solve(likelihood, first.position))
        return self._report(likelihood, fit)

    def prepare_likelihood(self, likelihood: Likelihood) -> Likelihood:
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

    def _loglik(self, likelihood: Likelihood, position: Array) -> Array:
        """Return the log-likelihood that is reported beside an estimate. It has no penalty."""
        return likelihood.loglik_if_any(position)

    # What the method declares

    def expectation_order(self) -> int:
        """The highest order of K's derivatives in its equation, or 0 if that has no expectation."""
        return 3

    def count_copies(self) -> int:
        """How many data sets one fit draws. Zero for a method that draws none."""
        return 0

    def objective_for(self, model: HasObjectives) -> Any:
        """The method that maximises the penalised likelihood that goes with this one, if any."""
        return None

    def _score_equation(self, model: HasObjectives) -> Any:
        return self.objective_for(model)

    def equation_for_test(self, kind: str, model: HasObjectives) -> Any:
        """The method whose fits give this one's score test, or its likelihood ratio, if any."""
        return self._score_equation(model) if kind == "score" else self.objective_for(model)

    def covariance_at(self, point: Point) -> Array:
        """The estimator's asymptotic covariance, were the truth at this point."""
        return point.covariance

    def first_order_bias(self, likelihood: Likelihood, position: Array, cov: Array) -> Array:
        """To first order, were the truth at this position. `cov` is the estimate's, as reported."""
        if not (self._removes_mean_bias and self.is_built_in):
            raise advice.Refusal(f"The bias of {self.name_in_messages} is not known.", "mean")
        return likelihood.geometry.bias_from_scale(position, cov)

    def name_covariance(self, likelihood: Likelihood) -> str:
        """What the reported covariance is, in words."""
        return likelihood.density.covariance_name

    @property
    def uses_loglik_alone(self) -> bool:
        """Whether it needs only the whole data's log-likelihood and its derivatives."""
        return False

    @property
    def allows_padding(self) -> bool:
        """Whether weightless units may be added. A user's own function or vector would see them."""
        return all(np.ndim(leaf) == 0 and not callable(leaf) for leaf in jax.tree.leaves(self))

    def _is_empirical(self, likelihood: Likelihood) -> bool:
        """Whether the estimate or its covariance rests on the spread of the units' scores."""
        return False

    def _is_steered_blindly(self, likelihood: Likelihood) -> bool:
        """Whether its steps use a matrix that is definite at a minimum or a saddle too."""
        return False

    def _follows_reflections(self) -> bool:
        """Whether the mirror image of its estimate is one too, if the likelihood is symmetric."""
        return False

    @property
    def is_built_in(self) -> bool:
        return BUILT_IN.get(self.name) is type(self)

    @property
    def name_in_messages(self) -> str:
        return f"method={self.name!r}"

    def name_with_options(self) -> str:
        """The name, and the options that differ from their defaults. Checkpoints hold this text."""
        options = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, Method):
                value = value.name_with_options()
            elif not isinstance(value, str | Real | tuple | None):
                value = value.item() if eqx.is_array(value) and value.ndim == 0 else "<given>"
            if value != field.default:
                options.append(f"{field.name}={value}")
        name = self.name
        if name in BUILT_IN and not self.is_built_in:
            name = f"{name} [{type(self).__name__}]"
        return f"{name}({', '.join(options)})" if options else name

    # One fit and many

    def check_size(self, likelihood: Likelihood) -> None:
        if likelihood.geometry.shared > DENSE_LIMIT:
            raise ValueError(
                f"{self.name_in_messages} inverts the information and takes at most {DENSE_LIMIT} "
                f"parameters; this model has {likelihood.size}. Only method='ml' goes further."
            )

    def fit_checked(self, likelihood: Likelihood, start: Array | None = None) -> Fit:
        """One fit, from the model's own start unless another is given."""
        self.check_size(likelihood)
        if self.count_copies():  # a replicate whose rule fails is not fitted again
            likelihood = likelihood.replace(searches_for_mass=True)

        def compute() -> Fit:
            first = likelihood.start() if start is None else start
            first = likelihood.geometry.usable_start(first)
            fit = self.fit_unchecked(likelihood, first)
            if self._follows_reflections():
                fit = oriented(likelihood, fit, first)
            return self.checked(likelihood, fit).unless(
                likelihood.data_status(), check_form(likelihood, first)
            )

        with advice.on_refusal(likelihood.accepted_methods):
            return isolate_failure(compute, lambda fit: succeeded(fit.status))

    def checked(self, likelihood: Likelihood, fit: Fit) -> Fit:
        """Return the fit with the status that `check_answer` gives it."""
        is_empirical = self._is_empirical(likelihood)
        demands = Demands(
            accurate_score=self._uses_score and not self.count_copies(),
            regular_covariance=not is_empirical,
            curvature=self._is_steered_blindly(likelihood),
        )
        fit = fit._replace(status=check_answer(likelihood, fit, demands), root=None)
        if is_empirical:
            fit = fit.unless(likelihood.replication_status(self.name_in_messages))
        return fit

    def remedies_for(self, likelihood: Likelihood) -> set[str]:
        """What may be suggested if this method fails."""
        others = likelihood.accepted_methods() - {self.name}
        if not self.is_finite_under_separation:
            return others
        return others - {"mean", "median", "jeffreys"} | (
            {"adjusted"} if self.is_built_in else set()
        )

    def publish_fit(self, likelihood: Likelihood, fit: Fit, *remedies: str) -> Estimate:
        """`remedies` are the caller's own."""
        diagnostics = (fit.diagnostics or {}) | likelihood.findings(fit.position)
        estimate = likelihood.geometry.report(fit._replace(diagnostics=diagnostics))
        loglik, _ = isolate_failure(
            lambda: (self._loglik(likelihood, fit.position), estimate.converged), itemgetter(1)
        )
        estimate = dataclasses.replace(
            estimate, loglik=jnp.where(estimate.converged, loglik, jnp.nan)
        )
        bits = advice.encode({*self.remedies_for(likelihood), *remedies})
        return dataclasses.replace(estimate, _remedies=jnp.asarray(bits, jnp.int32))

    def fit_responses(
        self, likelihood: Likelihood, ys: PyTree, keys: Array, starts: Array | None = None
    ) -> Fit:
        """A fit to each of many responses."""
        shared = likelihood.for_batches()

        def fit(item: tuple[PyTree, Array, Array | None]) -> Fit:
            y, key, start = item
            return self.fit_checked(shared.replace(y=y, key=key), start)

        return map_chunks(fit, (ys, keys, starts), self.fits_together(likelihood))

    def shared_form(self) -> "Method | None":
        """Return an equal method whose compiled program serves some others too, if there is one."""
        return None

    def for_replicates(self, likelihood: Likelihood) -> "Method":
        """This method, for fits of which only the estimates are used."""
        return self

    def fits_together(self, likelihood: Likelihood) -> int:
        """How many data sets to fit together."""
        expected = likelihood.expectation_copies if self.expectation_order() else 1
        return likelihood.chunk(max(self.count_copies(), 1) * expected)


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
