"""A GLM's formula and rows, as the arrays that the array layer takes."""

from typing import Any

import numpy as np

from brjax.frontend import response
from brjax.frontend.columns import as_numbers
from brjax.frontend.design import Design
from brjax.frontend.formula import Formula
from brjax.frontend.rows import Rows
from brjax.models import GLM


class GLMData:
    """`call` holds the arguments of `glm`; its `columns` are those given as column names."""

    def __init__(self, call: dict[str, Any], formula: Formula, rows: Rows) -> None:
        self.call, self.rows, self.response_name = call, rows, formula.response_name
        self.model = GLM(call["family"], call["link"])
        self.weights = rows.extras.get("weights")
        self.success = None
        extras = {key: values for key, values in rows.extras.items() if key != "weights"}
        if "trials" in extras:
            trials = extras["trials"]
            self._check("trials", trials, response.is_count(trials), "totals are whole numbers ≥ 0")
            extras["trials"] = np.round(trials)
        if "var_weights" in extras:
            precisions = extras["var_weights"]
            self._check("var_weights", precisions, precisions > 0, "precisions must be positive")
        self.y = self._read_response(formula, extras.get("trials"))
        self.design = Design(formula, rows)
        self.x = {"design": self.design.matrix, **extras} if extras else self.design.matrix
        self.trials, self.offset = extras.get("trials", 1.0), extras.get("offset", 0.0)

    @property
    def frequencies(self) -> np.ndarray:
        """Of the rows that carry information."""
        return (self.trials > 0) * (np.ones(len(self.y)) if self.weights is None else self.weights)

    def _check(self, key: str, values: np.ndarray, allowed: np.ndarray, requirement: str) -> None:
        response.check_range(self.call["columns"].get(key, key), values, allowed, requirement)

    def _read_response(self, formula: Formula, trials: np.ndarray | None) -> np.ndarray:
        name, family = self.response_name, self.model.family
        column = response.read_response(formula, self.rows.frame)
        if family == "binomial" and trials is None:
            y, self.success = response.code_binary(name, column, self.call["success"])
            requirement = (
                "a binomial response is 0 or 1. Give `trials` for counts of successes, "
                "or `success` for another coding"
            )
            response.check_range(name, y, (y == 0) | (y == 1), requirement)
            return y
        y = as_numbers(name, column)
        if family == "binomial":
            allowed = response.is_count(y) & (np.round(y) <= trials)
            response.check_range(name, y, allowed, "successes are whole numbers up to `trials`")
        elif family == "poisson":
            response.check_range(name, y, response.is_count(y), "counts are whole numbers ≥ 0")
        elif family != "gaussian":
            response.check_range(name, y, y > 0, f"a response of the {family} family is positive")
        return np.round(y) if family in ("binomial", "poisson") else y
