"""The contract of an estimator, and the table of their names."""

import dataclasses
import difflib
from collections.abc import Callable
from functools import cache
from numbers import Real
from typing import Any, ClassVar

import equinox as eqx
import jax
from jax import Array

from brjax.core.estimate import Fit
from brjax.core.likelihood import Likelihood
from brjax.core.point import Point
from brjax.numerics.chunks import map_chunks
from brjax.numerics.implicit import DENSE_LIMIT, isolate_failure
from brjax.numerics.status import first_failure, succeeded

_BY_NAME: dict[str, Callable[[], "Method"]] = {}


class Method(eqx.Module):
    """An estimator. Its options are its fields."""

    _name: ClassVar[str]
    _consistent: ClassVar[bool] = True

    # Equinox would make a pytree of each method that is looked up, which a small fit would feel.
    __getattribute__ = object.__getattribute__

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "_name" in vars(cls):
            _BY_NAME[cls._name] = cls

    def _estimate(self, likelihood: Likelihood, start: Array) -> Fit:
        raise NotImplementedError

    def _covariance(self, point: Point) -> Array:
        """The estimator's asymptotic covariance, were the truth at this point."""
        return point.covariance

    def _describe(self) -> str:
        """The name, and the options that differ from their defaults. Checkpoints hold this text."""
        options = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, Method):
                value = value._describe()
            elif not isinstance(value, str | Real | tuple | None):
                value = "<given>"
            if value != field.default:
                options.append(f"{field.name}={value}")
        return f"{self._name}({', '.join(options)})" if options else self._name

    def _copies(self) -> int:
        """How many data sets one fit draws. Zero for a method that draws none."""
        return 0

    def _uses_expectations(self) -> bool:
        return True

    def _for_replicates(self, likelihood: Likelihood) -> "Method":
        """This method, for fits of which only the estimates are used."""
        return self

    def _chunk(self, likelihood: Likelihood) -> int:
        """How many data sets to fit together."""
        expected = likelihood.expectation_copies if self._uses_expectations() else 1
        return likelihood.chunk(max(self._copies(), 1) * expected)

    def _check_size(self, likelihood: Likelihood) -> None:
        if likelihood.leading > DENSE_LIMIT:
            raise ValueError(
                f"method={self._name!r} inverts the information and takes at most {DENSE_LIMIT} "
                f"parameters; this model has {likelihood.size}. Only method='ml' goes further."
            )

    def _fit(self, likelihood: Likelihood, start: Array | None = None) -> Fit:
        """One fit, from the model's own start unless another is given."""
        self._check_size(likelihood)

        def compute() -> Fit:
            fit = self._estimate(likelihood, likelihood.start() if start is None else start)
            fit = fit._replace(status=first_failure(fit.status, likelihood.accuracy(fit.position)))
            return fit.unless(likelihood.data_status())

        return isolate_failure(compute, lambda fit: succeeded(fit.status))

    def _fit_many(
        self, likelihood: Likelihood, ys: Any, keys: Array, starts: Array | None = None
    ) -> Fit:
        """A fit to each of many responses."""
        shared = likelihood.for_batches()
        return map_chunks(
            lambda item: self._fit(shared.replace(y=item[0], key=item[1]), item[2]),
            (ys, keys, starts),
            self._chunk(likelihood),
        )


def resolve(method: Any, argument: str = "method") -> Method:
    """The method that a name stands for, with its default options."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(
            f"`{argument}` must be a name or an instance from `brjax.methods`, not {method!r}."
        )
    if method not in _BY_NAME:
        near = difflib.get_close_matches(method.lower(), _BY_NAME, 1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        raise ValueError(f"Unknown {argument} {method!r}.{hint} Choose from {sorted(_BY_NAME)}.")
    return _with_defaults(_BY_NAME[method])


@cache
def _with_defaults(kind: Callable[[], Method]) -> Method:
    return kind()


def only_for(name: str, models: str, alternative: str = "method='mean'") -> ValueError:
    """The refusal of a method that belongs to one kind of model."""
    return ValueError(f"method={name!r} is for {models}. Use {alternative} for other models.")


def replicate_keys(key: Array, indices: Array) -> Array:
    """A key for each replicate that does not depend on how many there are."""
    return jax.vmap(lambda index: jax.random.fold_in(key, index))(indices)
