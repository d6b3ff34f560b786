"""The state that a pickled result holds.

It is built-in values and NumPy arrays under a version number, and names no class, so results
outlive changes to brjax, JAX, pandas and formulaic. Pickles refer to `restore` by this module's
name: neither may move.
"""

import dataclasses
import pkgutil
from typing import Any

import jax
import numpy as np
import pandas as pd

from brjax.core import limits
from brjax.core.estimates.estimate import Estimate
from brjax.core.method import Method, resolve
from brjax.frontend.reading.columns import Labels
from brjax.frontend.reading.formula import AS_IN_FORMAT_1
from brjax.frontend.reading.rows import Rows, whole_frequencies
from brjax.frontend.results.fitted import FittedModel
from brjax.methods.initial import Statistics
from brjax.models import GLM
from brjax.numerics.types import PyTree

VERSION = 3
"""All formats have the same state. Format 1's formulas are evaluated as formulaic does it."""
_RESULTS = {
    "aft": "aft_result.AFTResult",
    "categorical": "categorical.CategoricalResult",
    "cox": "cox.CoxResult",
    "dispersed": "dispersed.DispersedResult",
    "gee": "gee_result.GEEResult",
    "glm": "glm_result.GLMResult",
    "glmm": "glmm_result.GLMMResult",
    "heckit": "heckit_result.HeckitResult",
    "lmm": "lmm_result.LMMResult",
    "mixed aft": "aft_result.MixedAFTResult",
    "mixed dispersed": "dispersed.MixedDispersedResult",
    "mixed ordinal": "categorical.MixedOrdinalResult",
    "mixed regress": "regress.MixedDistributionResult",
    "meta": "meta_result.MetaResult",
    "own": "own.OwnResult",
    "quasi": "quasi.QuasiResult",
    "regress": "regress.DistributionResult",
    "repeated": "repeated.RepeatedResult",
    "strata": "strata_result.StrataResult",
}


def state_of(result: FittedModel) -> dict[str, object]:
    spec = result._spec
    return {
        "kind": result._kind,
        "call": spec.call,
        "rows": encode_rows(spec.rows),
        "method": encode_option(spec.method),
        "estimate": encode_estimate(result.estimate),
        "llf": result.llf,
        "notes": result._notes,
        "choices": spec.model.choices(),
        **spec.state(),
    }


def restore(version: int, state: dict[str, Any]) -> FittedModel:
    if version > VERSION:
        raise ValueError(f"This result was saved by a newer brjax (format {version}). Upgrade.")
    # Format 1 has no `columns` for a model that takes none.
    call, rows = {"columns": {}, **state["call"]}, decode_rows(state["rows"])
    if version < 3:
        call = _from_format_2(call, rows)
    token = AS_IN_FORMAT_1.set(version == 1)
    try:
        kind = pkgutil.resolve_name(f"brjax.frontend.fits.{_RESULTS[state['kind']]}")
        formulas = kind._spec_class.parse(call, list(rows.columns))
        with limits.lifted():
            spec = kind._spec_class(call, formulas, rows, decode_option(state["method"]))
    finally:
        AS_IN_FORMAT_1.reset(token)
    spec.restore(state)
    spec.keep_choices(state.get("choices", {}))
    result = kind(spec, Estimate(**state["estimate"]), state["llf"], state["notes"])
    result._format = version
    return result


def _from_format_2(call: dict[str, Any], rows: Rows) -> dict[str, object]:
    """It counted a row of binomial trials once, and took fractional weights with a sandwich."""
    call = {"counts_trials": False, **call}
    if call.get("covariance", "model") != "model" and whole_frequencies(rows) is None:
        call["sampling_weights"] = rows.frequencies
    return call


def encode_rows(rows: Rows) -> dict[str, object]:
    index = rows.labels
    plain = isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufmM"
    return {
        "columns": {n: tuple(c) if isinstance(c, Labels) else c for n, c in rows.columns.items()},
        "extras": rows.extras,
        "labels": index.to_numpy() if plain else index.tolist(),
        "label_names": list(index.names),
        "dropped": rows.dropped,
    }


def decode_rows(state: dict[str, Any]) -> Rows:
    columns = {
        name: Labels(*values) if isinstance(values, tuple) else values
        for name, values in state["columns"].items()
    }
    names = state["label_names"]
    labels = pd.Index(state["labels"], tupleize_cols=len(names) > 1).set_names(names)
    return Rows(columns, state["extras"], labels, state["dropped"])


def encode_estimate(estimate: Estimate) -> dict[str, PyTree]:
    names = [field.name for field in dataclasses.fields(estimate)]
    return {name: getattr(estimate, name) for name in names if not name.startswith("_")}


def encode_option(value: Any) -> object:
    """A method as its name and options. A user's own method, function or model stays as it is."""
    if isinstance(value, Statistics):
        return value.function
    if isinstance(value, GLM):
        return {"glm": (value.family, value.link)}
    if isinstance(value, Method) and not value.is_built_in:
        return value
    if not isinstance(value, Method):
        return jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, value)
    options = {f.name: encode_option(getattr(value, f.name)) for f in dataclasses.fields(value)}
    return {"method": value.name, "options": options}


def decode_option(value: Any) -> Any:
    if isinstance(value, dict) and value.keys() == {"glm"}:
        return GLM(*value["glm"])
    if not isinstance(value, dict) or value.keys() != {"method", "options"}:
        return value
    options = {name: decode_option(option) for name, option in value["options"].items()}
    return type(resolve(value["method"]))(**options)
