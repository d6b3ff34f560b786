"""From formulas and a table to a result, for every model."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from brjax.core.messages.errors import warn
from brjax.core.method import Method, resolve
from brjax.frontend import fitting
from brjax.frontend.reading.columns import Column, Labels, check_labels
from brjax.frontend.reading.rows import select_rows
from brjax.frontend.reading.user_data import ColumnLike, TableLike, UserData
from brjax.frontend.results.result import Result
from brjax.frontend.results.sandwich import check_request, check_whole
from brjax.frontend.spec import Spec

R = TypeVar("R", bound=Result)
S = TypeVar("S", bound=Spec)

_CLUSTERS = "_clusters"


def read(
    kind: type[S],
    formulas: Mapping[str, str | None],
    data: TableLike,
    method: str | Method,
    seed: int,
    extras: dict[str, Any],
    covariance: str = "model",
    groups: ColumnLike | None = None,
    **options: Any,
) -> S:
    """`extras` are numeric columns beside the formulas, by name or as vectors. None is left out."""
    method, table = resolve(method), UserData.of(data)
    if extras.get("sampling_weights") is not None and covariance == "model":
        covariance = "sandwich"
    check_request(covariance, groups is not None, method, kind.covariances)
    extras = {**extras, _CLUSTERS: groups}
    extras = {key: value for key, value in extras.items() if value is not None}
    first, *_ = formulas
    texts = {name: text for name, text in formulas.items() if name == first or text is not None}
    call = {
        "formula": texts[first],
        "formulas": texts,
        "columns": {key: value for key, value in extras.items() if isinstance(value, str)},
        "seed": fitting.as_seed(seed),
        "covariance": covariance,
        **options,
    }
    if groups is not None:
        extras[_CLUSTERS] = _numbered(table.argument(groups, "groups"))
    parsed = kind.parse(call, table.names)
    rows = select_rows(table, parsed, extras)
    if covariance != "model":
        check_whole(rows.frequencies)
    if "weights" in rows.extras:
        fitting.check_frequencies(rows.frequencies, "give them as `sampling_weights`")
    if (sampling := rows.extras.get("sampling_weights")) is not None:
        rows.extras["sampling_weights"] = sampling / np.average(sampling, weights=rows.frequencies)
        if kind.takes_weights:
            call["sampling_weights"] = rows.extras.pop("sampling_weights")
            rows.extras["weights"] = rows.frequencies * call["sampling_weights"]
    if groups is not None:
        call["clusters"] = Labels.of(rows.extras.pop(_CLUSTERS)).codes
        if not call["clusters"].any():
            raise ValueError("`groups` has only one level in the rows used.")
    return kind(call, parsed, rows, method)


def fit(result: type[R], *arguments: Any, **options: Any) -> R:
    """The arguments are those of `read`."""
    spec = read(result._spec_class, *arguments, **options)
    while True:
        spec.check()
        fitted = spec.fit()
        if fitted.estimate.converged or not (changes := spec.second_try(fitted.estimate)):
            break
        spec = type(spec)(spec.call | changes, spec.formulas, spec.rows, spec.method)
    spec.keep_choices(dict(fitted.settings.choices))
    spec.check_estimate(fitted.estimate)
    if fitted.estimate.converged:
        notes = fitting.simulation_notes(fitted.estimate, spec.method)
        notes += spec.notes(fitted.estimate, float(fitted.loglik))
    else:
        spec.check_rank()
        fitted, notes = spec.limit(fitted.estimate)
    for note in notes:
        warn(note)
    found = result(spec, fitted.estimate, float(fitted.loglik), notes)
    found._fitted_cov_type = fitted.settings.cov_type
    return found


def _numbered(column: Column) -> Column:
    """With a number for each label."""
    codes = np.full(len(column.missing), np.nan)
    if not column.missing.all():
        labels = Labels.of(column.tidy(~column.missing))
        check_labels(column.name, labels.levels)
        codes[~column.missing] = labels.codes
    return Column(column.name, pd.Series(codes))
