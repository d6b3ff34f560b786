"""For estimators and formula models of your own."""

from typing import TYPE_CHECKING

from brjax.methods.adjusted_score import AdjustedScore

if TYPE_CHECKING:
    from brjax.frontend.fits.own import FormulaModel
else:

    def __getattr__(name: str) -> object:
        if name != "FormulaModel":
            raise AttributeError(f"module 'brjax.extend' has no attribute {name!r}")
        from brjax.frontend.fits.own import FormulaModel  # which brings in pandas

        return FormulaModel


__all__ = ["AdjustedScore", "FormulaModel"]
