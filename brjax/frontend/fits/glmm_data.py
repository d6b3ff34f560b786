"""A GLMM's formula and rows, as the array layer's model and arrays."""

from typing import Any

import numpy as np

from brjax.frontend.fits.glm_data import GLMData
from brjax.frontend.reading.blocks import Blocks, level_index
from brjax.frontend.reading.columns import as_numbers
from brjax.frontend.reading.mixed_formula import MixedFormula
from brjax.frontend.reading.rows import Rows
from brjax.models import AR1, GLMM


class GLMMData(GLMData):
    def __init__(self, call: dict[str, Any], formula: MixedFormula, rows: Rows) -> None:
        super().__init__(call, formula.fixed, rows)
        self.series, dispersed = formula.series, self.glm._family.has_dispersion
        binary = call["family"] == "binomial" and np.max(self.trials) <= 1
        self.blocks = Blocks(formula, rows, dispersed or bool(binary))
        approximation = "laplace" if call["approximation"] == "pirls" else call["approximation"]
        options = {"link": call["link"], "approximation": approximation, "nodes": call["nodes"]}
        if self.series is None:
            self.auxiliary_names = ["dispersion"] * dispersed + self.blocks.parameters
            options["parameterisation"] = call["parameterisation"]
            self.model = GLMM(call["family"], self.blocks.random, **options)
            return
        if call["parameterisation"] != "covariance":
            raise ValueError("With ar1(...), bias is reduced on ρ and the variance only.")
        self.auxiliary_names, (time, groups) = ["ar1:rho", "ar1:var"], self.series
        self.times = as_numbers(time, rows.columns[time])
        self.codes, self.levels, labels = np.zeros(len(self.y), int), None, None
        if groups:
            self.codes, self.levels = level_index(rows.frame, groups).factorize(sort=True)
            labels = np.array([str(level) for level in self.levels])[self.codes]
        try:
            self.model = AR1(call["family"], self.times, labels, **options)
        except ValueError as error:
            raise ValueError(f"In ar1 over {time!r}: {error}") from None
