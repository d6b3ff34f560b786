"""The F tests of `lmm` and `glmm`, which allow for the number of groups."""

import numpy as np

from brjax.frontend.fits.mixed_result import MixedResult
from brjax.frontend.fits.normal_tests import NormalTests
from brjax.frontend.results.hypotheses import FReference
from brjax.frontend.results.references import Reference
from brjax.frontend.results.restrictions import Hypothesis
from brjax.inference.between_within import degrees_of_freedom, slope_degrees_of_freedom


class WithGroupTests(MixedResult):
    """A `MixedResult` with `kind="between_within"`, and Satterthwaite's if the model is normal."""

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

    @property
    def _groupings(self) -> list[np.ndarray]:
        """Each row's level in each distinct grouping."""
        return list({block.label: block.codes for block in self._spec.random}.values())

    def _f_reference(self, kind: str, tested: Hypothesis) -> FReference:
        spec, contrasts = self._spec, tested.matrix[:, : len(self.params)]
        if (tests := self._normal_tests) is not None and kind == "kenward_roger":
            return tests.kenward_roger(contrasts)
        if tests is not None and kind == "satterthwaite":
            return FReference(*self._combinations(tested), 1.0, tests.joint_df(contrasts))
        if spec.formulas.series is not None:
            raise ValueError("A latent process has no between-within df. Use kind='bootstrap'.")
        design = spec.design.matrix
        df = degrees_of_freedom(design, self._groupings, self.nobs, contrasts)
        for block in spec.random:
            for variable in (column for column in block.matrix.T if np.ptp(column)):
                df = min(df, slope_degrees_of_freedom(design, block.codes, variable, contrasts))
        return FReference(*self._combinations(tested), 1.0, df)
