"""What the formula layer's models with a few linear predictors share."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, TypeVar

import jax
import numpy as np
import pandas as pd
from jax import Array
from jax.flatten_util import ravel_pytree

from brjax.core.errors import warn
from brjax.core.estimate import Estimate
from brjax.core.method import Method, resolve
from brjax.frontend import fitting, padding, saved
from brjax.frontend.reading.design import Design
from brjax.frontend.reading.formula import Formulas
from brjax.frontend.reading.rows import Rows, select_rows
from brjax.frontend.reading.table import Table
from brjax.frontend.results.standard_result import StandardResult, fit_of
from brjax.numerics.settings import float64

R = TypeVar("R", bound="RegressionResult")


class RegressionData:
    """A model's formulas and rows as arrays. `call` holds plain values, and is saved."""

    pad: ClassVar[bool] = True
    model: Any
    y: Any
    x: Any
    design: Any
    """Of the coefficients."""
    designs: dict[str, Design]
    """By their keys in `x`."""
    auxiliary_names: list[str]
    title: str
    fits_few_rows = False
    """Whether a penalty gives an estimate from fewer rows than parameters."""

    def __init__(self, call: dict[str, Any], formulas: Formulas, rows: Rows) -> None:
        self.call, self.rows, self.formulas = call, rows, formulas
        self.response_name = formulas.first.response_name
        self.weights = rows.extras.get("weights")
        self.frequencies = rows.frequencies
        self.build()

    def build(self) -> None:
        raise NotImplementedError

    def facts(self) -> dict[str, str]:
        """For the summary."""
        return {name.capitalize(): text for name, text in list(self.call["formulas"].items())[1:]}

    def explain(self, method: Method, estimate: Estimate) -> str:
        """Why a fit failed."""
        return estimate.message

    def second_try(self, method: Method) -> dict[str, Any]:
        """After a failure, changes to `call` that may mend it."""
        return {}

    def notes(self, method: Method, estimate: Estimate, llf: float) -> list[str]:
        return []

    def new(self, data: Any) -> tuple[dict[str, np.ndarray], pd.Index]:
        """The designs of new data, or of the fitted rows."""
        if data is None:
            return {key: design.matrix for key, design in self.designs.items()}, self.rows.labels
        table = Table(data)
        return {key: design.apply(table) for key, design in self.designs.items()}, table.index


class RegressionResult(StandardResult):
    _data: Any
    _data_class: ClassVar[type[RegressionData]]

    @classmethod
    def _fit(
        cls: type[R],
        formulas: Mapping[str, Any],
        data: Any,
        method: Any,
        seed: int,
        extras: dict[str, Any],
        groups: Sequence[str] = (),
        **options: Any,
    ) -> R:
        """`extras` are numeric columns beside the formulas, and `groups` columns of labels."""
        method = resolve(method)
        table = data if isinstance(data, Table) else Table(data)
        extras = {key: value for key, value in extras.items() if value is not None}
        texts = {
            name: text
            for k, (name, text) in enumerate(formulas.items())
            if k == 0 or text is not None
        }
        call = {
            "formula": next(iter(texts.values())),
            "formulas": texts,
            "columns": {key: value for key, value in extras.items() if isinstance(value, str)},
            "groups": list(groups),
            "seed": fitting.as_seed(seed),
            **options,
        }
        parsed = _parse(call, table.names)
        own = cls._data_class(call, parsed, select_rows(table, parsed, extras))
        needed = len(own.design.names) + len(own.auxiliary_names)
        if own.frequencies.sum() < needed and not own.fits_few_rows:
            raise ValueError(
                f"{len(own.frequencies)} usable row(s) are too few for the "
                f"model's {needed} parameters."
            )
        weights = own.weights if own.pad else None
        estimate, loglik = fitting.run(own.model, method, own.y, own.x, weights, seed, own.pad)
        if not estimate.converged and (changes := own.second_try(method)):
            own = cls._data_class({**call, **changes}, parsed, own.rows)
            estimate, loglik = fitting.run(own.model, method, own.y, own.x, weights, seed, own.pad)
        if not estimate.converged:
            for design in own.designs.values():
                design.check_rank(own.frequencies)
            reason = own.explain(method, estimate)
            raise fitting.no_estimate(method, reason)
        notes = [
            *fitting.simulation_notes(estimate, method),
            *own.notes(method, estimate, float(loglik)),
        ]
        for note in notes:
            warn(note)
        return cls(own, method, estimate, float(loglik), notes)

    @classmethod
    def _restore(cls: type[R], state: dict[str, Any]) -> R:
        call, rows = state["call"], saved.decode_rows(state["rows"])
        return cls(cls._data_class(call, _parse(call, list(rows.columns)), rows), *fit_of(state))

    def _arrays(self) -> tuple[Any, ...]:
        if not self._data.pad:
            return self.y, self.x, None
        return padding.pad(self.y, self.x, self.weights)

    def _describe(self) -> tuple[str, dict[str, str]]:
        facts = self._facts()
        return self._data.title, {"Formula": facts.pop("Formula"), **self._data.facts(), **facts}

    def _with_error(self, function: Callable[[Any], Array]) -> tuple[np.ndarray, np.ndarray]:
        """A function of the parameters, and its standard errors by the delta method."""
        with float64():
            flat, unravel = ravel_pytree(self.estimate.params)
            both = jax.jacfwd(lambda at: (function(unravel(at)),) * 2, has_aux=True)
            slopes, values = map(np.asarray, both(flat))
        return values, np.sqrt(np.sum(slopes @ self._covariance(None) * slopes, -1))


def _parse(call: dict[str, Any], columns: list[str]) -> Formulas:
    return Formulas(call["formulas"], columns, list(call["columns"].values()), call["groups"])
