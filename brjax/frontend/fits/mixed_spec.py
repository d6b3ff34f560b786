"""What the formula layers of `lmm` and `glmm` share."""

from typing import Any, ClassVar

import numpy as np

from brjax.frontend.reading.blocks import Blocks
from brjax.frontend.reading.formula import Formula
from brjax.frontend.reading.mixed_formula import MixedFormula
from brjax.frontend.spec import Spec


class MixedSpec(Spec):
    """Reads a formula with random-effects terms."""

    takes_weights: ClassVar[bool] = False
    blocks: Blocks

    @classmethod
    def parse(cls, call: dict[str, Any], columns: list[str]) -> MixedFormula:
        return MixedFormula(call["formula"], columns, list(call["columns"].values()))

    def arrange(self) -> None:
        super().arrange()
        self.model = self._model_of(slice(None) if self.units is None else self.units)

    def _model_of(self, units: np.ndarray | slice) -> Any:
        raise NotImplementedError

    def check(self) -> None:
        others = len(self.auxiliary_names) - len(self.blocks.parameters)
        self.blocks.check_identified(self.design, others, self.rows.frequencies.sum())

    @property
    def fixed_formulas(self) -> list[Formula]:
        return [self.formulas.first]

    @property
    def groupings(self) -> list[np.ndarray]:
        """Each row's level in each."""
        return list({block.label: block.codes for block in self.blocks}.values())
