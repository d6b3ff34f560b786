"""What the formula layers of `lmm` and `glmm` share."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from brjax.core.model import AbstractModel
from brjax.frontend.reading.blocks import Blocks
from brjax.frontend.reading.design import Design
from brjax.frontend.reading.formula import Formula
from brjax.frontend.reading.mixed_formula import MixedFormula
from brjax.frontend.spec import Spec


class MixedSpec(Spec):
    """Reads a formula with random-effects terms."""

    takes_weights: ClassVar[bool] = False
    most_repeats: ClassVar[int] = 2**22
    has_sandwich: ClassVar[bool] = False
    blocks: Blocks

    @classmethod
    def parse(cls, call: dict[str, Any], columns: list[str]) -> MixedFormula:
        return MixedFormula(call["formula"], columns, list(call["columns"].values()))

    def arrange(self) -> None:
        super().arrange()
        self.model = self._model_of(slice(None) if self.units is None else self.units)

    def _model_of(self, units: np.ndarray | slice) -> AbstractModel:
        raise NotImplementedError

    def check(self) -> None:
        others = len(self.auxiliary_names) - len(self.blocks.parameters)
        self.blocks.check_identified(self.design, others, self.rows.frequencies.sum())

    def with_designs(
        self, inputs: dict[str, Any], matrix: Callable[[Design], np.ndarray]
    ) -> dict[str, Any]:
        inputs = super().with_designs(inputs, matrix)
        if "random" not in inputs:
            return inputs
        return inputs | {
            "random": [matrix(block.design)[:, block.columns] for block in self.blocks]
        }

    @property
    def fixed_formulas(self) -> list[Formula]:
        return [self.formulas.first]

    @property
    def random_slopes(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each one's levels and variable."""
        return [
            (block.codes, own) for block in self.blocks for own in block.matrix.T if np.ptp(own)
        ]

    @property
    def groupings(self) -> list[np.ndarray]:
        """Each row's level in each."""
        return list({block.label: block.codes for block in self.blocks}.values())
