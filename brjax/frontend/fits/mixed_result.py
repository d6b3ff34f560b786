"""What the results of `lmm` and `glmm` share."""

from typing import Any

import numpy as np
import pandas as pd

from brjax.frontend.fits.mixed_spec import MixedSpec
from brjax.frontend.fits.normal_tests import NormalTests
from brjax.frontend.reading.user_data import TableLike, UserData
from brjax.frontend.results.hypotheses import FReference
from brjax.frontend.results.predictions import Inputs, linear_predictor, predictions
from brjax.frontend.results.references import Reference
from brjax.frontend.results.restrictions import Hypothesis
from brjax.frontend.results.result import Result
from brjax.inference.between_within import degrees_of_freedom, slope_degrees_of_freedom
from brjax.numerics.types import AnyArray, PyTree

_MAX_SOLVED_CELLS = 2**31
_CELLS_TOGETHER = 2**22


class MixedResult(Result):
    """A `Result` with predicted random effects, and with `kind="between_within"`.

    Residuals are given those effects, but for the quantile residuals. Marginal effects are the
    population's.
    """

    _spec: MixedSpec
    _effects: Any
    _informations: Any
    """Each row's about its predictor."""

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each grouping, the effects' conditional modes, with a row for each level."""
        return self._spec.blocks.frames(self._effects)

    def predict(
        self,
        data: TableLike | None = None,
        *,
        which: str = "mean",
        random: bool = True,
        interval: float | None = None,
        correct: bool | str = False,
    ) -> pd.Series | pd.DataFrame:
        """Predictions given the groups' own effects, or with `random=False` given effects of zero.

        A group that the fit has not seen has the effect zero, with a warning. In a GLMM,
        `which="marginal"` is the mean over the effects' distribution: that of the population. An
        `interval` has the error of the predicted effects too, but takes their variances as known.
        `correct` is as in `derive`, and takes the predicted effects as known.
        """
        predictor, beta = self._predictor(which), self.params.to_numpy()

        def read(data: TableLike | None) -> tuple[Inputs, pd.Index]:
            table = None if data is None else UserData.of(data)
            inputs, index = self._spec.new(table)
            inputs["offset"] = inputs.get("offset", 0) + self._effects_in(table)
            return inputs | ({} if interval is None else self._errors_of_effects(table)), index

        def linear(params: PyTree, inputs: Inputs) -> AnyArray:
            moved = 0 if interval is None else inputs["shift"] @ (params["beta"] - beta)
            return linear_predictor(params, inputs) + moved

        if random and which != "marginal":
            predictor = predictor._replace(read=read, linear=linear)
        return predictions(self, predictor, data, interval, correct)

    def _effects_in(self, table: UserData | None) -> np.ndarray:
        return self._spec.blocks.in_rows(self._effects, table)

    def _errors_of_effects(self, table: UserData | None) -> Inputs:
        """How the rows' effects move with the coefficients, and their variance given the data."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        spec, blocks = self._spec, self._spec.blocks
        fitted, rows = (blocks.standardised(self.estimate, own) for own in (None, table))
        count, effects = rows.shape
        if count * effects > _MAX_SOLVED_CELLS:
            raise ValueError(
                f"Intervals take at most {_MAX_SOLVED_CELLS:,} rows × random effects. Predict for "
                "fewer rows at a time, or with random=False."
            )
        weighted = fitted.T @ sparse.diags_array(spec.rows.frequencies * self._informations)
        solve = splu(sparse.csc_array(weighted @ fitted + sparse.eye_array(effects))).solve
        variances = blocks.variances(self.estimate.params, table)
        for part in np.array_split(np.arange(count), 1 + count * effects // _CELLS_TOGETHER):
            dense = rows[part].toarray().T
            variances[part] -= np.sum(dense * (dense - solve(dense)), 0)
        shift = -(rows @ solve(weighted @ spec.design.matrix))
        return {"shift": shift, "variance": np.maximum(variances, 0)}

    @property
    def _normal_tests(self) -> NormalTests | None:
        """None unless the model is a linear mixed model."""
        raise NotImplementedError

    @property
    def _usual_kind(self) -> str:
        return "wald" if self._normal_tests is None else "satterthwaite"

    @property
    def _usual_kind_in_words(self) -> str:
        if self._normal_tests is None:
            return super()._usual_kind_in_words
        return "Student's t, on Satterthwaite's df"

    def _usual_references(self, contrasts: np.ndarray) -> list[Reference]:
        if self._normal_tests is None:
            return super()._usual_references(contrasts)
        return [Reference(1.0, self._normal_tests.each_df(contrasts))]

    @property
    def _f_kinds(self) -> tuple[str, ...]:
        return *super()._f_kinds, "between_within"

    def _f_reference(self, kind: str, tested: Hypothesis) -> FReference:
        spec, contrasts = self._spec, tested.matrix[:, : len(self.params)]
        if (tests := self._normal_tests) is not None and kind == "kenward_roger":
            return tests.kenward_roger(contrasts)
        if tests is not None and kind == "satterthwaite":
            return FReference(*self._combinations(tested), 1.0, tests.joint_df(contrasts))
        df = degrees_of_freedom(spec.design.matrix, spec.groupings, self.nobs, contrasts)
        for codes, variable in spec.random_slopes:
            df = min(df, slope_degrees_of_freedom(spec.design.matrix, codes, variable, contrasts))
        return FReference(*self._combinations(tested), 1.0, df)
