"""What the formula layers of the models with a GLM's family share."""

from typing import Any

import jax
import numpy as np

from brjax.core.errors import warn
from brjax.frontend.reading import response
from brjax.frontend.reading.design import Design
from brjax.frontend.reading.formula import Formula
from brjax.frontend.reading.rows import Rows
from brjax.frontend.reading.table import Table
from brjax.frontend.spec import Spec
from brjax.models import GLM
from brjax.numerics.settings import float64

_OTHER_CODINGS = ". Give `trials` for counts of successes, or `success` for another coding"


def check_extras(model: GLM, given: dict[str, Any], success: Any) -> dict[str, Any]:
    """The columns beside the formula that were given, if the family takes them."""
    extras = {key: value for key, value in given.items() if value is not None}
    for key in extras.keys() - {"weights", *model._family.columns}:
        raise ValueError(f"`{key}` does not apply to the {model.family} family.")
    if success is not None and (model.family != "binomial" or "trials" in extras):
        raise ValueError(
            "`success` is for a binary response: the binomial family without `trials`."
        )
    return extras


def new_offset(call: dict[str, Any], rows: Rows, table: Table) -> Any:
    return new_column(call, "offset", table) if "offset" in rows.extras else 0.0


def new_column(call: dict[str, Any], key: str, table: Table) -> np.ndarray:
    name = call["columns"].get(key, key)
    if name not in table.names:
        used = "an offset" if key == "offset" else repr(key)
        raise ValueError(f"The fit has {used}, so new data need it in a column {name!r}.")
    column = table.column(name)
    if count := column.missing.sum():
        warn(f"{count} row(s) have no {key} {name!r}; their predictions are NaN.")
    return column.numbers()


class FamilySpec(Spec):
    def build(self) -> None:
        call, formula, rows = self.call, self.formulas.first, self.rows
        self.model = self.glm = GLM(call["family"], call["link"])
        self.success = None
        self.auxiliary_names = ["dispersion"] if self.glm._family.has_dispersion else []
        extras = {key: values for key, values in rows.extras.items() if key != "weights"}
        if "trials" in extras:
            trials = extras["trials"]
            self._check("trials", trials, response.is_count(trials), "totals are whole numbers ≥ 0")
            extras["trials"] = np.round(trials)
        if "var_weights" in extras:
            precisions = extras["var_weights"]
            self._check("var_weights", precisions, precisions > 0, "precisions must be positive")
        self.y = self._read_response(formula, extras.get("trials"))
        self.design = Design(formula, rows, intercept="strata" not in call)
        self.x = {"design": self.design.matrix, **extras} if extras else self.design.matrix
        self.trials, self.offset = extras.get("trials", 1.0), extras.get("offset", 0.0)
        self.frequencies = (self.trials > 0) * rows.frequencies  # of the rows with information

    def mean(self, linear: np.ndarray) -> np.ndarray:
        link, family = self.glm._family.link, self.glm.family
        with float64():
            mean = np.asarray(link.mean(jax.numpy.asarray(linear)))
            positive = family not in ("binomial", "gaussian")
            invalid = np.isnan(link.log_mean(linear)) & ~np.isnan(linear) if positive else False
        if np.any(invalid):
            warn(f"{np.sum(invalid)} prediction(s) are outside the {family} family's range: NaN.")
        limits = np.where(linear > 0, 1 if family == "binomial" else np.inf, 0)
        return np.where(invalid, np.nan, np.where(np.isinf(linear), limits, mean))

    def new_offset(self, table: Table) -> Any:
        return new_offset(self.call, self.rows, table)

    def facts(self) -> dict[str, str]:
        facts: dict[str, str] = (
            {} if self.success is None else {"Success": f"{self.response_name} = {self.success}"}
        )
        columns = self.call["columns"]
        return facts | {
            k.capitalize(): columns.get(k, "given as a vector") for k in self.rows.extras
        }

    def _check(self, key: str, values: np.ndarray, allowed: np.ndarray, requirement: str) -> None:
        response.check_range(self.call["columns"].get(key, key), values, allowed, requirement)

    def _read_response(self, formula: Formula, trials: np.ndarray | None) -> np.ndarray:
        name, family = self.response_name, self.glm.family
        if family == "binomial" and trials is None:
            y, self.success = response.binary(
                formula, self.rows.columns, self.call["success"], _OTHER_CODINGS
            )
            return y
        y = response.numbers(formula, self.rows.columns)
        if family == "binomial":
            allowed = response.is_count(y) & (np.round(y) <= trials)
            response.check_range(name, y, allowed, "successes are whole numbers up to `trials`")
        elif family == "poisson":
            response.check_range(name, y, response.is_count(y), "counts are whole numbers ≥ 0")
        elif family != "gaussian":
            response.check_range(name, y, y > 0, f"a response of the {family} family is positive")
        return np.round(y) if family in ("binomial", "poisson") else y
