"""The base classes for estimators of your own."""

from brjax.methods.adjusted_score import AdjustedScore

__all__ = ["AdjustedScore"]
