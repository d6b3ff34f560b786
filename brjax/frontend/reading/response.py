"""Reading the response and holding it to its family's range."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from brjax.core.messages.phrases import listing
from brjax.frontend.reading import columns
from brjax.frontend.reading.columns import Labels, Tidy
from brjax.frontend.reading.design import evaluate, new_spec
from brjax.frontend.reading.formula import Formula
from brjax.frontend.reading.rows import Rows

_SUCCESSES = {"yes", "y", "true", "t", "success", "1", "1.0"}
_FAILURES = {"no", "n", "false", "f", "failure", "0", "0.0"}


def read(formula: Formula, values: Mapping[str, Tidy]) -> Tidy:
    factor, name = formula.response_factor, formula.response_name
    if factor.plain is not None:
        return values[factor.plain]
    used = {column: values[column] for column in factor.columns}
    first = next(iter(values.values()))
    frame = columns.as_frame(used, len(first.codes if isinstance(first, Labels) else first))
    whole = {column: float for column in frame if frame[column].dtype == np.int64}
    found = np.asarray(evaluate(formula, new_spec(formula.response), frame.astype(whole)), float)
    if found.shape[1] != 1 or not np.all(np.isfinite(found)):
        raise ValueError(f"The response {name!r} must give one finite number for each row.")
    return found[:, 0]


def numbers(formula: Formula, values: Mapping[str, Tidy]) -> np.ndarray:
    return columns.as_numbers(formula.response_name, read(formula, values))


def binary(
    formula: Formula, values: Mapping[str, Tidy], success: Hashable = None, remedy: str = ""
) -> tuple[np.ndarray, Any]:
    """Ones and zeros, and the label that counts as success."""
    name = formula.response_name
    y, success = _code_binary(name, read(formula, values), success)
    check_range(name, y, (y == 0) | (y == 1), f"a binary response is 0 or 1{remedy}")
    return y, success


def events(call: dict[str, Any], rows: Rows) -> np.ndarray:
    """The event indicators. Without a column of them, no time is censored."""
    name, values = call["columns"].get("event", "event"), rows.extras.get("event")
    values = np.ones(len(rows)) if values is None else values
    requirement = "an event is 1 or true, and a censored time 0 or false"
    check_range(name, values, (values == 0) | (values == 1), requirement)
    if not values.any():
        raise ValueError(f"There are no events: column {name!r} marks every time as censored.")
    return values


def _code_binary(name: str, response: Tidy, success: Hashable) -> tuple[np.ndarray, Hashable]:
    if success is None and not isinstance(response, Labels):
        return response.astype(float), True if response.dtype == bool else 1
    codes, labels, _ = Labels.of(response)
    success = success if success in labels else columns.clean(success)
    folded = [columns.fold(label) for label in labels]
    if success is None and set(folded) <= _SUCCESSES | _FAILURES:
        chosen = [label for label, key in zip(labels, folded, strict=True) if key in _SUCCESSES]
        # "f" beside "m" or "n" beside "f" is not a no beside a yes.
        if len(set(folded) & _SUCCESSES) <= 1 and len(set(folded) & _FAILURES) <= 1:
            y = np.array([label in chosen for label in labels], float)[codes]
            return y, chosen[0] if chosen else "yes"
    if len(set(folded)) < len(labels):
        raise ValueError(
            f"The response {name!r} has labels that differ only in case or spaces: "
            f"{listing(labels)}. Recode them to two."
        )
    if len(labels) > 2 or (len(labels) == 1 and success is None):
        raise ValueError(
            f"The binomial response {name!r} must have two levels, but has {listing(labels)}."
        )
    if success is not None and success not in labels:
        raise ValueError(f"`success` is {success!r}, but {name!r} has {listing(labels)}.")
    success = labels[1] if success is None else success
    return 1.0 * (codes == labels.index(success)), success


def check_range(name: str, values: np.ndarray, allowed: np.ndarray, requirement: str) -> None:
    if not allowed.all():
        raise ValueError(
            f"Column {name!r} is out of range in {(~allowed).sum()} row(s), with "
            f"{listing(np.unique(values[~allowed]), 3)}: {requirement}."
        )


def is_count(values: np.ndarray) -> np.ndarray:
    """Up to rounding, as when a proportion is multiplied by its total."""
    return (values > -1e-9) & (abs(values - np.round(values)) < 1e-9 * np.maximum(values, 1))


def check_support(name: str, y: np.ndarray, support: Any) -> None:
    """`support` is as in `brjax.Model`."""
    ranges = {"counts": is_count(y), "positive": y > 0, "unit": (y > 0) & (y < 1)}
    kind, atoms = getattr(support, "on", support), getattr(support, "atoms", ())
    allowed = (
        np.isin(y, kind)
        if isinstance(kind, tuple)
        else ranges.get(kind, y == y) | np.isin(y, atoms)
    )
    check_range(name, y, allowed, f"the support is {support!r}")
